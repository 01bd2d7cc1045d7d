"""A model as a file's header and arrays. docs/formats.md describes each format."""

import math
from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

import numpy as np

from segem._core import PIXELS, REGIONS, Weights
from segem._inference import Model
from segem._methods._format_1 import frozen, mark_of, migrated_header
from segem._methods._settings import checked_settings
from segem._ops import Projection, Scaling
from segem._pixels import FOR_MARKS, IntensityTransform, PixelModel, PixelTransform, Standard
from segem._regions import RegionModel, RegionTransform
from segem._util import Arrays, Header
from segem.features import Bands
from segem.mixture import FAMILIES, shaped, stored_parameters

# What a file holds of a model and of its transform, beyond what both methods have. A plain value
# that it lacks has its default.
_VALUES = {
    REGIONS: (("temperature", "inference_pixels", "learnt_sizes"), ("thin_length",)),
    PIXELS: (("temperature", "flattens"), ("denoises", "unshading", "trims_margins", "axes")),
}


def to_stored(model: Model) -> tuple[Header, Arrays]:
    transform, (own, of_transform) = model.transform, _VALUES[model.by]
    header = {
        "settings": model.settings.as_options(),
        "images": vars(transform.bands),
        "by": model.by,
        "features": transform.features,
        "projections": list(transform.projections),
        "k": model.k,
        "owners": model.labels - 1,
        "evidence_cap": None if math.isinf(model.evidence_cap) else model.evidence_cap,
        **{name: getattr(model, name) for name in own},
        **{name: getattr(transform, name) for name in of_transform},
        **({"weights": model.weights.digest} if model.weights else {}),
        **mark_of(model),
    }
    parts: dict[str, Any] = {"": model.gaussians, "scaling.": transform.scaling}
    parts |= {f"{name}.": projection for name, projection in transform.projections.items()}
    arrays = {}
    if isinstance(model, PixelModel):
        arrays["noise"], parts["standard."] = model.transform.noise, model.transform.standard
        parts |= {"color.": model.color_gaussians, "lighting.": model.intensity}
    elif isinstance(model, RegionModel):
        parts["readout."] = model.readout
    for prefix, part in parts.items():
        arrays |= {prefix + f.name: getattr(part, f.name) for f in (fields(part) if part else ())}
    return header, {name: np.asarray(array) for name, array in arrays.items() if array is not None}


def from_stored(header: Header, arrays: Arrays) -> Model:
    header = migrated_header(header) if header["format"] == 1 else header

    def part(prefix: str) -> dict[str, Any]:
        return {
            name.removeprefix(prefix): array if array.ndim else array.item()
            for name, array in arrays.items()
            if name.startswith(prefix)
        }

    def optional(make: Callable[..., Any], prefix: str) -> Any:
        return make(**values) if (values := part(prefix)) else None

    # A model that does not say has learnt a raster's samples without their scale and offset.
    options = {"unscale": False} | header["settings"]
    bands, settings = Bands(**header["images"]), checked_settings(**options)
    scaling: dict[str, Any] = {"mix": None} | part("scaling.")
    for name in ("low", "span", "mean"):
        scaling[name] = shaped(name, scaling[name], (bands.bands,))
    projections = {name: Projection(**part(f"{name}.")) for name in header["projections"]}
    scaled = tuple(header["features"]), bands, Scaling(**scaling), projections
    gaussians, full = stored_parameters(arrays, FAMILIES["full"]), FAMILIES["full"]
    classes = gaussians, np.array(header["owners"]) + 1, header["k"]
    own, of_transform = (
        {n: header[n] for n in names if n in header} for names in _VALUES[header["by"]]
    )
    own["evidence_cap"] = header.get("evidence_cap") or math.inf

    if header["by"] == REGIONS:
        weights = Weights(settings.deep, str(header["weights"])) if settings.deep else None
        by_regions = RegionTransform(*scaled, weights=weights, **of_transform)
        readout = optional(Projection, "readout.")
        return frozen(RegionModel(settings, by_regions, *classes, readout=readout, **own), header)
    standard = optional(Standard, "standard.")
    by_pixels = PixelTransform(*scaled, arrays["noise"], standard=standard, **of_transform)
    is_typical = by_pixels.scaling.is_typical  # which implies these two, where a file does not say
    if is_typical and by_pixels.features[-1:] == FOR_MARKS[:1]:
        by_pixels = replace(by_pixels, features=(*by_pixels.features[:-1], *FOR_MARKS))
    own["color_gaussians"] = optional(lambda **values: stored_parameters(values, full), "color.")
    own["intensity"] = optional(partial(IntensityTransform, is_pinned=not is_typical), "lighting.")
    return frozen(PixelModel(settings, by_pixels, *classes, **own), header)
