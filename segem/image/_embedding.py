"""The learnt way from an image to feature vectors. A model keeps it unchanged."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from segem._storage import Arrays, Header
from segem.errors import InputError
from segem.features._color import white
from segem.features._projection import Projection
from segem.features._scaling import Scaling, extremes
from segem.features._table import EXTRACTORS
from segem.image._extra import learn_extra, project_extra, sample_extra
from segem.image._picture import Picture
from segem.image._sampling import pixels_at, some_places, valid_places
from segem.image._scene import QUICK_CELLS, Scene
from segem.image._settings import Settings
from segem.image._vectors import Vectors
from segem.io._raster import Raster
from segem.mixture._inputs import shaped

_SAMPLE = 2**15  # rows, over all images, that the scaling or a projection is learnt from
_SAMPLE_VALUES = 2**21
_EXTRA = "extra"
_SCALING_ARRAYS = ("low", "span", "mean", "covariance", "mix")


@dataclass(frozen=True)
class Kind:
    """What images must have in common for one model to serve them."""

    bands: int
    is_rgb: bool
    bits: int  # of grey or bands that are stored as integers; else 0, which goes with any

    @classmethod
    def of(cls, raster: Raster) -> Self:
        dtype = raster.pixels.dtype
        counted = dtype.kind in "ui" and dtype.itemsize <= 2 and not raster.is_rgb
        return cls(raster.pixels.shape[2], raster.is_rgb, 8 * dtype.itemsize * counted)

    def require_of(self, picture: Picture) -> None:
        other = self.of(picture.raster)
        same_depth = self.bits == other.bits or 0 in (self.bits, other.bits)
        if (self.bands, self.is_rgb) != (other.bands, other.is_rgb) or not same_depth:
            raise InputError(f"{picture.name}: has {other}, but the model is made for {self}")

    def __str__(self) -> str:
        depth = f" of {self.bits} bits" if self.bits else ""
        return (
            "3 bands (RGB)" if self.is_rgb else f"{self.bands} band{'s' * (self.bands > 1)}{depth}"
        )


@dataclass(frozen=True)
class Embedding:
    """The scaling of tone, in which RGB white is 1, and a projection for each other feature."""

    settings: Settings
    kind: Kind
    scaling: Scaling
    projections: dict[str, Projection]

    @classmethod
    def for_tone(cls, pictures: Sequence[Picture], settings: Settings) -> Self:
        """Learn all but the extractors' projections, which need scenes: see `completed`."""
        rng, first = settings.rng(), pictures[0]
        kind, width = Kind.of(first.raster), _width(first.extra)
        if not settings.features and not width:
            raise InputError("there is nothing to segment by; name a feature, or give extra")
        quota = 1 + min(_SAMPLE, _SAMPLE_VALUES // max(kind.bands, width)) // len(pictures)
        del first
        samples, ends, extras = [], [], []
        for picture in pictures:
            kind.require_of(picture)
            _require_extra(picture, width)
            raster, unit = picture.raster, _unit(picture.raster)
            samples.append(pixels_at(raster, valid_places(raster, quota, rng)) / np.float64(unit))
            ends.append(extremes(raster.pixels, raster.valid) / unit)
            if picture.extra is not None:
                extras.append(sample_extra(picture.extra, quota, rng))
        if not any(map(len, samples)):
            raise InputError("the images have no valid pixel")
        lows, highs = np.moveaxis(np.array(ends), 1, 0)
        reach = np.array([np.fmin.reduce(lows), np.fmax.reduce(highs)])
        projections = {_EXTRA: learn_extra(np.vstack(extras))} if extras else {}
        return cls(
            settings, kind, Scaling.learn(np.vstack(samples), reach, kind.is_rgb), projections
        )

    def completed(self, scenes: Iterable[Scene], count: int) -> Self:
        """With the extractors' projections, learnt from `count` scenes."""
        rng = self.settings.rng()
        rows: dict[str, list[np.ndarray]] = {name: [] for name in self._extracted}
        for scene in scenes if rows else ():
            cells = np.divmod(some_places(scene.area, _SAMPLE // (4 * count), rng), scene.grid[1])
            for name, gathered in rows.items():
                gathered.append(scene.raw(name)[cells])
        learnt = {
            name: Projection.learn(np.vstack(rows[name]), extractor.dimensions, extractor.spread)
            for name, extractor in EXTRACTORS.items()
            if name in rows
        }
        return replace(self, projections=self.projections | learnt)

    def scaling_for(self, picture: Picture) -> Scaling:
        self.kind.require_of(picture)
        return self.scaling.times(_unit(picture.raster))

    def scene(self, picture: Picture, quick: bool = False) -> Scene:
        """Prepare a picture. A `quick` scene, for video, has no details and fewer sizes."""
        scaling = self.scaling_for(picture)
        if quick:
            return Scene(
                picture.raster, scaling, details=False, base_pixels=QUICK_CELLS, is_quick=True
            )
        return Scene(
            picture.raster, scaling, self.settings.sees_color, specks=self.settings.smooth == 0
        )

    def vectors(self, scene: Scene, picture: Picture) -> Vectors:
        own = self.projections.get(_EXTRA)
        _require_extra(picture, len(own.centre) if own else 0)
        parts = [scene.tone(scene.grid)] if self.settings.sees_color else []
        colors = sum(part.shape[2] for part in parts)
        if own and picture.extra is not None:
            parts.append(project_extra(picture.extra, own, scene.grid))
        if picture.flow is not None:
            parts.append(picture.flow)
        guides = sum(part.shape[2] for part in parts)
        parts += [self.projections[name](scene.raw(name)) for name in self._extracted]
        return Vectors(scene, np.dstack(parts), colors, guides)

    @property
    def _extracted(self) -> list[str]:
        return [name for name in EXTRACTORS if name in self.settings.features]

    def to_stored(self) -> tuple[Header, Arrays]:
        arrays = {f"scaling.{name}": getattr(self.scaling, name) for name in _SCALING_ARRAYS}
        for name, projection in self.projections.items():
            arrays |= {f"{name}.centre": projection.centre, f"{name}.matrix": projection.matrix}
        header = {
            "settings": self.settings.as_options(),
            "images": vars(self.kind),
            "projections": list(self.projections),
            "lab": self.scaling.mix is None,
        }
        return header, {name: array for name, array in arrays.items() if array is not None}

    @classmethod
    def from_stored(cls, header: Header, arrays: Arrays) -> Self:
        kind = Kind(**header["images"])
        low, span, mean = (
            shaped(n, arrays[f"scaling.{n}"], (kind.bands,)) for n in _SCALING_ARRAYS[:3]
        )
        mix = None if header["lab"] else arrays["scaling.mix"]
        scaling = Scaling(low, span, mean, arrays["scaling.covariance"], mix)
        projections = {
            name: Projection(arrays[f"{name}.centre"], arrays[f"{name}.matrix"])
            for name in header["projections"]
        }
        return cls(Settings.checked(**header["settings"]), kind, scaling, projections)


def embed(picture: Picture, settings: Settings) -> Vectors:
    """Learn an embedding from one picture, and apply it to that picture."""
    embedding = Embedding.for_tone([picture], settings)
    scene = embedding.scene(picture)
    return embedding.completed([scene], 1).vectors(scene, picture)


def _unit(raster: Raster) -> float:
    """Colour means the same at any depth. Grey and bands are measurements, and stay as they are."""
    return white(raster.pixels) if raster.is_rgb else 1.0


def _width(extra: np.ndarray | None) -> int:
    return 0 if extra is None else extra.shape[2]


def _require_extra(picture: Picture, width: int) -> None:
    if _width(picture.extra) != width:
        raise InputError(
            f"{picture.name}: comes with {_width(picture.extra)} extra channel(s), "
            f"but the model is made for {width}"
        )
