"""Features by pixels: at full size, with lengths in pixels, and made a window at a time."""

import math
from functools import cached_property

import numpy as np

from segem._core import COLOR, CONTEXT, EXTRA, FLOW, FeatureMap, Grid, Pyramid, Source, Transform
from segem._ops import (
    CLEANING_MARGIN,
    SHADING_MARGIN,
    Window,
    cleaned,
    filled_in,
    jittered_indices,
    padded,
    resize_window,
    shading,
    stacked,
)
from segem._util import thread_map, tiles
from segem.features._context import CONTEXT_MARGIN, context, surround
from segem.features._extra import project_extra
from segem.features._table import EXTRACTORS
from segem.features._view import View

# A lattice has this many points, so that a class of 0.1 % still has 40.
_LATTICE_POINTS = 40_000
#: On a large image it has more, this far apart, to sample uneven light closely enough.
LATTICE_STRIDE = 9
_MOST_POINTS = 2**20
_MOST_VALUES = 3 * 2**19  # of colour; with many bands, the lattice would take most of the memory
_EXTRACTOR_MARGIN = 64
_MOST_KEPT = 2**25  # values
_NOISE_SAMPLE = 2**14


class FullSize:
    """An image's features wherever they are wanted. None depends on what lies far away."""

    def __init__(
        self, source: Source, transform: Transform, kept: dict[str, np.ndarray] | None = None
    ) -> None:
        self._source, self._transform, self._kept = source, transform, kept
        self._scaling = transform.scaling_for(source)
        self._extractors = {n: e for n, e in EXTRACTORS.items() if n in transform.features}
        self._reach = max(
            CLEANING_MARGIN,
            CONTEXT_MARGIN * (CONTEXT in transform.features),
            _EXTRACTOR_MARGIN * bool(self._extractors),
        )
        # The context of a model of format 2 has neither the shading nor the smoothed colour.
        self._has_surround = CONTEXT in transform.features and transform.scaling.is_typical
        self._needs_shading = bool(transform.unshading) or self._has_surround
        self.margin = self._reach + SHADING_MARGIN * self._needs_shading

    def read(self, window: Window) -> dict[str, np.ndarray]:
        """The (h, w, d) blocks in a window. One that has no projection yet is as extracted."""
        source, transform = self._source, self._transform
        if self._kept:
            unused = () if CONTEXT in transform.features else (CONTEXT,)
            return {name: block[window] for name, block in self._kept.items() if name not in unused}
        around, inner = padded(window, self._reach, source.shape)
        color, light = self._shaded(around) if self._needs_shading else (self._color(around), None)
        if light is not None and transform.unshading:
            color = color - light * np.float32(transform.unshading * self._scaling.light_axis())

        blocks = {}
        if COLOR in transform.features:
            noise = float(np.linalg.norm(transform.noise))
            # Borders are settled first, so that a very bright thing does not grow.
            blocks[COLOR] = self._scaling.tamed(
                cleaned(color, noise)[inner] if transform.denoises else color[inner].copy()
            )
        if CONTEXT in transform.features or self._extractors:
            color = self._scaling.tamed(color)
        blocks |= {
            name: resize_window(block, source.shape, window) for name, block in self._given.items()
        }
        if CONTEXT in transform.features:
            parts = [context(self._scaling.lightness(color))]
            if light is not None and self._has_surround:
                parts += [light, surround(color)]
            blocks[CONTEXT] = stacked(parts)[inner]
        for name, extractor in self._extractors.items():
            raw = extractor.load()(View(color, self._scaling.lightness(color)))[inner]
            blocks[name] = transform.projections.get(name, np.asarray)(raw)
        return blocks

    def at(self, indices: np.ndarray) -> dict[str, np.ndarray]:
        """The (..., d) blocks at some flat indices."""
        if self._kept:
            return {
                name: block.reshape(-1, block.shape[2]).take(indices, axis=0)
                for name, block in self._kept.items()
            }
        return self._source.gathered(self.read, indices)

    def whole(self) -> dict[str, np.ndarray] | None:
        """All the blocks of an image that is small enough to keep them."""
        corner, shape = self.read((slice(0, 1), slice(0, 1))), self._source.shape
        if math.prod(shape) * sum(block.shape[2] for block in corner.values()) > _MOST_KEPT:
            return None
        whole = {name: np.empty((*shape, x.shape[2]), np.float32) for name, x in corner.items()}

        def fill(window: Window) -> None:
            for name, block in self.read(window).items():
                whole[name][window] = block

        thread_map(fill, tiles(shape, self._source.tile))
        return whole

    def _color(self, window: Window) -> np.ndarray:
        pixels, valid = self._source.read(window)
        color = self._scaling(pixels)
        if valid is None:
            return color
        return filled_in(color, valid) if valid.any() else np.zeros_like(color)

    def _shaded(self, window: Window) -> tuple[np.ndarray, np.ndarray]:
        """The colour, and its (h, w, 1) shading."""
        rows, columns = (slice(part.start // 2 * 2, part.stop) for part in window)
        around, _ = padded((rows, columns), SHADING_MARGIN, self._source.shape)
        inner = tuple(
            slice(a.start - b.start, a.stop - b.start) for a, b in zip(window, around, strict=True)
        )
        color, scaling = self._color(around), self._scaling
        light = shading(scaling.along_light(scaling.tamed(color.copy())))[inner]
        return np.ascontiguousarray(color[inner]), np.ascontiguousarray(light[..., None])

    @cached_property
    def _given(self) -> dict[str, np.ndarray]:
        """The blocks that come with the image, at their own sizes."""
        extra, flow, given = self._source.extra, self._source.flow, {}
        if extra is not None:
            given[EXTRA] = project_extra(extra, self._transform.projections[EXTRA], extra.shape[:2])
        return given if flow is None else given | {FLOW: flow}


def on_lattice(source: Source, transform: Transform, sampled: bool = True) -> FeatureMap:
    """One full-size pixel from under each pixel of a grid; or, if not `sampled`, none."""
    size = source.shape[0] * source.shape[1]
    most = min(_MOST_POINTS, _MOST_VALUES / len(transform.scaling.light_axis()))
    points = np.clip(size / LATTICE_STRIDE**2, _LATTICE_POINTS, most)
    grid, pyramid = (
        Grid.within(source.shape, points),
        Pyramid(source, transform.scaling_for(source), source.shape),
    )
    if not sampled:
        return FeatureMap(transform, pyramid, grid, {})
    kept = FullSize(source, transform).whole()
    blocks = FullSize(source, transform, kept).at(jittered_indices(source.shape, grid.shape))
    return FeatureMap(transform, pyramid, grid, blocks, kept)


def with_neighbours(source: Source, indices: np.ndarray) -> np.ndarray:
    """(5, n, C): the pixels at flat indices, and left of, right of, above and below them."""
    height, width = source.shape
    y, x = np.divmod(indices, width)
    steps = (0, 0), (0, -1), (0, 1), (-1, 0), (1, 0)
    around = [
        (y + dy).clip(0, height - 1) * width + (x + dx).clip(0, width - 1) for dy, dx in steps
    ]
    return source.at(np.array(around))


def measure_noise(source: Source, transform: Transform, rng: np.random.Generator) -> np.ndarray:
    """(c,): the deviation of white noise in each channel, from the median size of the Laplacian."""
    around = with_neighbours(source, source.sample_indices(_NOISE_SAMPLE, rng))
    own, *others = transform.scaling_for(source)(around)
    return 1.48 * np.median(np.abs(sum(others) - 4 * own), 0) / 20**0.5
