"""Choosing the scale: by what is certain first, and else by how the picture looks."""

import json
from collections.abc import Iterable
from functools import cache
from pathlib import Path
from typing import Any

import cv2
import numpy as np

from segem._core import COLOR, GRID_PIXELS, PIXELS, REGIONS, KMeans, Settings, Source, Transform
from segem._ops import coverage, shape_within
from segem._util import DEFAULT_FEATURES
from segem.features import commonest_share, specimen_statistics

#: `scripts/fit_scale_chooser.py` writes it.
CHOOSER_FILE = Path(__file__).with_name("scale_chooser.json")

_PLAIN_SHARE, _PLAIN_LEVELS = 0.9, 6  # a plain picture has more than this share in so few levels
_SUREST = 4.0  # log odds; among many images, none counts for more


def choose_scale(sources: Iterable[Source], settings: Settings, transform: Transform) -> str:
    """One scale for all the images, given their scaling."""
    if settings.by:
        return settings.by
    if settings.deep:
        return REGIONS
    if settings.flatten or (settings.smooth == 0 and settings.features == (COLOR,)):
        return PIXELS
    asks_for_texture = set(settings.features) not in ({COLOR}, set(DEFAULT_FEATURES))
    if asks_for_texture or settings.method not in (None, KMeans()):
        return REGIONS
    odds = [np.clip(specimen_odds(source, transform), -_SUREST, _SUREST) for source in sources]
    return PIXELS if sum(odds) > 0 else REGIONS


def scale_for_object(source: Source, settings: Settings) -> str:
    """A box or a click asks for one thing, so how the picture looks does not count."""
    if settings.by:
        return settings.by
    needs_regions = settings.deep or "position" in settings.features
    return PIXELS if settings.flatten or (_is_measured(source) and not needs_regions) else REGIONS


def thumbnail(source: Source, transform: Transform) -> tuple[np.ndarray, np.ndarray]:
    """The colour on the grid, and the stored values that it comes from."""
    pixels = source.reduced(shape := shape_within(source.shape, GRID_PIXELS))
    if source.valid is not None:  # what fills in a margin would pass for stripes
        x, y, width, height = cv2.boundingRect((coverage(source.valid, shape) > 0).view(np.uint8))
        pixels = np.ascontiguousarray(pixels[y : y + height, x : x + width])
    return transform.scaling_for(source)(pixels), pixels


def is_plain(color: np.ndarray) -> bool:
    """Whether a thumbnail is a drawing, or things on a bare background."""
    return commonest_share(color[..., 0], _PLAIN_LEVELS) > _PLAIN_SHARE


def specimen_odds(source: Source, transform: Transform) -> float:
    """The log odds that an image is a specimen."""
    if _is_measured(source):
        return np.inf
    if source.extra is not None:
        return -np.inf
    color, pixels = thumbnail(source, transform)
    if is_plain(color):
        return np.inf
    chooser, statistics = _chooser(), specimen_statistics(color, pixels)
    return chooser["bias"] + sum(chooser["weights"][name] * x for name, x in statistics.items())


def _is_measured(source: Source) -> bool:
    """Whether it has bands, a place or a scale, as what comes from an instrument does."""
    has_bands = source.pixels.shape[2] > 1 and not source.is_rgb
    return bool(has_bands or source.place or source.spacing)


@cache
def _chooser() -> dict[str, Any]:
    return json.loads(CHOOSER_FILE.read_bytes())
