"""Colour as CIELAB, the view of an image that every extractor is given, and position."""

from dataclasses import dataclass
from typing import Any, Self

import cv2
import numpy as np

from segem._ops import white
from segem.errors import InputError


def color(image: Any) -> np.ndarray:
    """Each pixel's colour in CIELAB, where equal distances look about equally different.

    Parameters
    ----------
    image : (H, W) or (H, W, C) array
        3 channels are sRGB, and 4 are sRGB with an alpha that is ignored. White is 255 in uint8
        and 65535 in uint16; in other types it is the first of 1, 255 and 65535 that fits.

    Returns
    -------
    (H, W, d) float32
        L, a and b for a colour image. Grey, or each of other bands, gives its own L.

    Examples
    --------
    >>> color(np.uint8([[[255, 0, 0]]])).round()
    array([[[53., 80., 67.]]], dtype=float32)
    """
    pixels = as_pixels(image)
    is_rgb = pixels.shape[2] in (3, 4)
    if is_rgb:
        pixels = pixels[..., :3]
    unit = pixels.astype(np.float32, order="C") / np.float32(white(pixels))
    if is_rgb:
        return cv2.cvtColor(unit, cv2.COLOR_RGB2Lab)
    bands = [color(np.dstack([band] * 3))[..., 0] for band in np.moveaxis(unit.clip(0, 1), 2, 0)]
    return np.dstack(bands)


def as_pixels(image: Any) -> np.ndarray:
    """An image as (H, W, C)."""
    pixels = np.asarray(image)
    if pixels.ndim not in (2, 3) or pixels.size == 0 or pixels.dtype.kind not in "buif":
        got = f"{pixels.dtype} of shape {pixels.shape}"
        raise InputError(f"an image is an (H, W) or (H, W, C) array of numbers; got {got}")
    return np.atleast_3d(pixels)


@dataclass(frozen=True)
class View:
    """An image at one size: its (h, w, c) colour and (h, w) lightness, from about 0 to 100."""

    color: np.ndarray
    lightness: np.ndarray

    @classmethod
    def of(cls, image: Any) -> Self:
        """An array as it is: at its own size, and with no scaling learnt from it."""
        lab = np.nan_to_num(color(image))
        return cls(lab, np.ascontiguousarray(lab[..., 0]) if lab.shape[2] == 3 else lab.mean(2))


def position(image: Any) -> np.ndarray:
    """(H, W, 2) float32: each pixel's x and y, as shares of the image's longer side.

    As a feature it favours compact segments, and cuts large ones into blobs.
    """
    return coordinates(View.of(image))


def coordinates(view: View) -> np.ndarray:
    y, x = np.indices(view.lightness.shape, np.float32)
    return np.dstack([x, y]) / max(x.shape)
