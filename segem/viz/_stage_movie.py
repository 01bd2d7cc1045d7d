"""An image's fit in motion."""

import cv2
import numpy as np
from PIL import Image, ImageDraw, ImageFont

from segem._core import Result, Stage
from segem._util import PathLike, counted
from segem.viz._movies import at_most, movie_path, write_movie
from segem.viz._preview import Preview

_SIDE, _NARROWEST, _CAPTION = 512, 160, 30  # pixels
_MOST_STAGES = 24
_SECONDS = 0.5


def animate_segmentation(seg: Result, path: PathLike) -> None:
    """Write a GIF or an MP4 of the steps from the image to its segments.

    These are the fit's own steps: regions merging, and then each iteration of EM. A result that
    took no steps, such as a saved model's, goes straight from the image to the segments.
    """
    target, small = movie_path(path), Preview(seg, _SIDE)
    frames = [
        _captioned(small.photo, "image"),
        *(_captioned(_drawn(s, small), s.caption) for s in at_most(_MOST_STAGES, seg._stages)),
        _captioned(small.overlay(), counted(len(seg._codes), "segment")),
    ]
    write_movie(target, frames, _SECONDS)


def _drawn(stage: Stage, small: Preview) -> np.ndarray:
    size, coarse = (small.width, small.height), stage.labels()
    if stage.regions:
        regions = cv2.resize(coarse.astype(np.int32), size, interpolation=cv2.INTER_NEAREST)
        return _in_mean_colors(small.photo, np.where(small.labels > 0, regions + 1, 0))
    labels = _upsampled(small.seg._codes[coarse].astype(np.uint8), size)
    return small.overlay(labels * (small.labels > 0))


def _upsampled(labels: np.ndarray, size: tuple[int, int]) -> np.ndarray:
    """With smooth borders, in place of the grid's staircases."""
    large, best = np.zeros(size[::-1], np.uint8), np.zeros(size[::-1], np.float32)
    for label in np.unique(labels):
        share = cv2.resize((labels == label).astype(np.float32), size)
        large[share > best], best = label, np.maximum(best, share)
    return large


def _in_mean_colors(photo: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """Regions have no label yet, and so no colour from the palette."""
    flat = regions.ravel()
    sums = np.column_stack([np.bincount(flat, band) for band in photo.reshape(-1, 3).T])
    picture = (sums / np.maximum(np.bincount(flat), 1)[:, None])[regions]
    border = np.diff(regions, axis=0, prepend=regions[:1]) != 0
    border |= np.diff(regions, axis=1, prepend=regions[:, :1]) != 0
    picture[border] = 0.5 * picture[border] + 127
    return picture.astype(np.uint8)


def _captioned(picture: np.ndarray, caption: str) -> np.ndarray:
    height, width = picture.shape[:2]
    frame = Image.new("RGB", (max(width, _NARROWEST), height + _CAPTION), "#22272e")
    frame.paste(Image.fromarray(picture), ((frame.width - width) // 2, 0))
    ImageDraw.Draw(frame).text((10, height + 5), caption, "white", ImageFont.load_default(16))
    return np.asarray(frame)
