"""A model as a file's header and arrays. docs/formats.md describes each format."""

import math
from dataclasses import fields
from typing import Any

import numpy as np

from segem._core import Bands, Model, Transform, Weights
from segem._ops import Lighting, Projection, Scaling, Standard
from segem._pipeline._format_1 import migrated, migrated_header
from segem._pipeline._settings import checked_settings
from segem._util import Arrays, Header
from segem.mixture import FAMILIES, shaped, stored_parameters

# Plain values. One that a file lacks has its default.
_VALUES = ("temperature", "inference_pixels", "learnt_sizes", "flattens", "is_color_modes")
_TRANSFORM_VALUES = ("unshading", "trims_margins")


def to_stored(model: Model) -> tuple[Header, Arrays]:
    transform = model.transform
    header = {
        "settings": model.settings.as_options(),
        "images": vars(transform.bands),
        "by": transform.by,
        "features": transform.features,
        "projections": list(transform.projections),
        "thin_length": transform.thin_length,
        "denoises": transform.denoises,
        **{name: getattr(transform, name) for name in _TRANSFORM_VALUES},
        "k": model.k,
        "owners": model.labels - 1,
        "evidence_cap": None if math.isinf(model.evidence_cap) else model.evidence_cap,
    }
    if transform.weights:
        header["weights"] = transform.weights.digest
    parts: dict[str, Any] = {
        "": model.gaussians,
        "color.": model.color_gaussians,
        "scaling.": transform.scaling,
        "standard.": transform.standard,
        "lighting.": model.lighting,
        "readout.": model.readout,
        **{f"{name}.": projection for name, projection in transform.projections.items()},
    }
    arrays = {"noise": transform.noise} | {
        prefix + field.name: getattr(part, field.name)
        for prefix, part in parts.items()
        if part is not None
        for field in fields(part)
    }
    return (
        header | {name: getattr(model, name) for name in _VALUES},
        {name: np.asarray(array) for name, array in arrays.items() if array is not None},
    )


def from_stored(header: Header, arrays: Arrays) -> Model:
    if header["format"] == 1:
        return migrated(_model(migrated_header(header), arrays))
    return _model(header, arrays)


def _model(header: Header, arrays: Arrays) -> Model:
    def part(prefix: str) -> dict[str, Any]:
        return {
            name.removeprefix(prefix): array if array.ndim else array.item()
            for name, array in arrays.items()
            if name.startswith(prefix)
        }

    # A model that does not say has learnt a raster's samples without their scale and offset.
    options = {"unscale": False} | header["settings"]
    bands, settings = Bands(**header["images"]), checked_settings(**options)
    scaling: dict[str, Any] = {"mix": None} | part("scaling.")
    for name in ("low", "span", "mean"):
        scaling[name] = shaped(name, scaling[name], (bands.bands,))
    transform = Transform(
        header["by"],
        tuple(header["features"]),
        bands,
        Scaling(**scaling),
        {name: Projection(**part(f"{name}.")) for name in header["projections"]},
        header["thin_length"],
        noise=arrays.get("noise", np.zeros(0)),
        denoises=header["denoises"],
        standard=Standard(**standard) if (standard := part("standard.")) else None,
        weights=Weights(settings.deep, str(header["weights"])) if settings.deep else None,
        **{name: header[name] for name in _TRANSFORM_VALUES if name in header},
    )
    color, lighting, readout = part("color."), part("lighting."), part("readout.")
    return Model(
        settings,
        transform,
        stored_parameters(arrays, FAMILIES["full"]),
        np.array(header["owners"]) + 1,
        header["k"],
        evidence_cap=header.get("evidence_cap") or math.inf,
        color_gaussians=stored_parameters(color, FAMILIES["full"]) if color else None,
        lighting=Lighting(**lighting) if lighting else None,
        readout=Projection(**readout) if readout else None,
        **{name: header[name] for name in _VALUES if name in header},
    )
