"""Converting stored colours to sRGB. Each function takes a strip of (h, w, C) samples."""

from collections.abc import Callable
from functools import lru_cache
from io import BytesIO

import numpy as np
from PIL import Image

Conversion = Callable[[np.ndarray], np.ndarray]

# From XYZ, as a share of the D50 white, to linear sRGB; with Bradford's adaptation to D65.
_XYZ_TO_SRGB = np.array(
    [
        [3.1338561, -1.6168667, -0.4906146],
        [-0.9787684, 1.9161415, 0.0334540],
        [0.0719453, -0.2289914, 1.4052427],
    ]
) * [0.96422, 1.0, 0.82521]
# The many sRGB profiles in use differ from each other by up to this many 8-bit levels.
_SRGB_TOLERANCE = 2


def profile_conversion(profile: bytes | None, mode: str, dtype: np.dtype) -> Conversion | None:
    """The conversion from an "RGB" or "CMYK" ICC profile to sRGB.

    None where the profile is sRGB already, or unusable, which viewers also pass over.
    """
    if not profile or dtype not in (np.uint8, np.uint16):
        return None
    convert = _conversion_8_bit(profile, mode)
    if convert is None or dtype == np.uint8:
        return convert

    import imagecodecs  # Pillow has no 16-bit colour

    srgb = imagecodecs.cms_profile("srgb")
    return lambda strip: imagecodecs.cms_transform(
        np.ascontiguousarray(strip), profile, srgb, colorspace=mode.lower(), outcolorspace="rgb"
    )


@lru_cache(maxsize=8)
def _conversion_8_bit(profile: bytes, mode: str) -> Conversion | None:
    from PIL import ImageCms

    try:
        transform = ImageCms.buildTransform(
            BytesIO(profile), ImageCms.createProfile("sRGB"), mode, "RGB"
        )
    except ImageCms.PyCMSError:
        return None

    def convert(strip: np.ndarray) -> np.ndarray:
        image = Image.frombytes(mode, (strip.shape[1], strip.shape[0]), strip.tobytes())
        return np.asarray(transform.apply(image))

    if mode == "RGB":
        # Names mislead: "sRGB EOTF with DCI-P3 Color Gamut" is not sRGB, and "c2" is.
        probe = (np.indices((6, 6, 6)).reshape(3, 1, -1).T * 51).astype(np.uint8)
        if np.abs(convert(probe).astype(int) - probe).max() <= _SRGB_TOLERANCE:
            return None
    return convert


def white_level(dtype: np.dtype) -> float:
    """The value of full intensity."""
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max)


def from_cmyk(strip: np.ndarray) -> np.ndarray:
    """Convert inks that come without a profile."""
    light = 1 - strip / white_level(strip.dtype)
    return _quantize(light[..., :3] * light[..., 3:], strip.dtype)


def from_ycbcr(strip: np.ndarray) -> np.ndarray:
    """Convert full-range BT.601 luma and chroma."""
    luma, blue, red = np.moveaxis(
        strip / white_level(strip.dtype) - [0, 128 / 255, 128 / 255], 2, 0
    )
    rgb = [luma + 1.402 * red, luma - 0.344136 * blue - 0.714136 * red, luma + 1.772 * blue]
    return _quantize(np.dstack(rgb), strip.dtype)


def from_lab(strip: np.ndarray) -> np.ndarray:
    """Convert CIELAB as TIFF stores it: floats, or unsigned L beside signed a and b."""
    lightness, chroma = strip[..., 0], strip[..., 1:]
    if strip.dtype.kind == "u":
        lightness = lightness * (100 / white_level(strip.dtype))
        chroma = chroma.astype(f"i{strip.itemsize}") / 256 ** (strip.itemsize - 1)
    y = (lightness + 16) / 116
    f = np.dstack([y + chroma[..., 0] / 500, y, y - chroma[..., 1] / 200])
    xyz = np.where(f > 6 / 29, f**3, 3 * (6 / 29) ** 2 * (f - 4 / 29))
    linear = np.clip(xyz @ _XYZ_TO_SRGB.T, 0, 1)
    rgb = np.where(linear > 0.0031308, 1.055 * linear ** (1 / 2.4) - 0.055, 12.92 * linear)
    return _quantize(rgb, strip.dtype)


def unpremultiply(strip: np.ndarray) -> np.ndarray:
    """Divide the colours by the last channel, their alpha, and leave that out."""
    alpha = strip[..., -1:]
    return _quantize(strip[..., :-1] / np.where(alpha > 0, alpha, 1), strip.dtype)


def _quantize(shares: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "f":
        return shares.astype(dtype)
    return np.rint(np.clip(shares, 0, 1) * white_level(dtype)).astype(dtype)
