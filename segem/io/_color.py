"""Converting stored colours to sRGB. Each function takes a strip of (h, w, C) samples."""

from collections.abc import Callable
from dataclasses import dataclass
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
# The (x, y) of white, red, green and blue.
_SRGB_CHROMATICITIES = (0.3127, 0.3290, 0.64, 0.33, 0.30, 0.60, 0.15, 0.06)
# Writers give a gamma of 2.2 to mean sRGB, and browsers take it so.
_SRGB_GAMMA, _GAMMA_TOLERANCE = 2.2, 0.05
_BT601_LUMA = (0.299, 0.587, 0.114)


@lru_cache(maxsize=8)
def rgb_profile(
    chromaticities: tuple[float, ...] | None, gamma: float | None = None
) -> bytes | None:
    """An ICC profile for the (x, y) of white, red, green and blue, and a display's gamma.

    What is not given is as in sRGB. None if that is all of it, or if the numbers make no sense.
    """
    points = chromaticities or _SRGB_CHROMATICITIES
    if len(points) != len(_SRGB_CHROMATICITIES) or min(points[1::2]) <= 0:
        return None
    is_usual = gamma is None or abs(gamma - _SRGB_GAMMA) < _GAMMA_TOLERANCE
    if is_usual and np.allclose(points, _SRGB_CHROMATICITIES, atol=1e-3):
        return None

    import imagecodecs

    curve = srgb_to_light(np.linspace(0, 1, 1024))
    tone = {"gamma": gamma} if gamma else {"transferfunction": _quantize(curve, np.dtype("u2"))}
    white, *primaries = ((x, y, 1.0) for x, y in zip(points[::2], points[1::2], strict=True))
    try:
        return imagecodecs.cms_profile(
            "rgb", whitepoint=white, primaries=sum(primaries, ()), **tone
        )
    except imagecodecs.CmsError:
        return None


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


def srgb_to_light(signal: np.ndarray) -> np.ndarray:
    return np.where(signal > 0.04045, ((signal + 0.055) / 1.055) ** 2.4, signal / 12.92)


def light_to_srgb(light: np.ndarray) -> np.ndarray:
    return np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)


def from_bgr(strip: np.ndarray) -> np.ndarray:
    """NumPy is slow to copy a reversed last axis, so other types go a plane at a time."""
    if strip.dtype in (np.uint8, np.uint16):
        import cv2

        return cv2.cvtColor(strip, cv2.COLOR_BGR2RGB)
    return np.stack([strip[..., n] for n in reversed(range(strip.shape[-1]))], -1)


def from_cmyk(strip: np.ndarray) -> np.ndarray:
    """Convert inks that come without a profile."""
    light = 1 - strip / white_level(strip.dtype)
    return _quantize(light[..., :3] * light[..., 3:], strip.dtype)


@dataclass(frozen=True)
class YCbCr:
    """How luma and chroma are coded, as TIFF's tags give it. What is None is as in JPEG.

    Attributes
    ----------
    luma : (red, green, blue)
        The share of each in the luma.
    reference : six numbers
        The codes of black and white; then, for each chroma, those of none and of the most.
    """

    luma: tuple[float, ...] | None = None
    reference: tuple[float, ...] | None = None

    def to_rgb(self, strip: np.ndarray) -> np.ndarray:
        white = white_level(strip.dtype)
        middle = (white + 1) / 2 if white > 1 else 128 / 255
        codes = np.array(self.reference or (0, white, middle, white, middle, white))
        if strip.dtype != np.uint8 and self.reference and codes.max() <= 255:
            codes = codes * white / 255  # some writers give the codes of 8 bits at any depth
        spans = np.maximum(codes[1::2] - codes[::2], 1e-6)
        most = (white - middle) / white
        luma, cb, cr = np.moveaxis((strip - codes[::2]) / spans * (1, most, most), 2, 0)
        of_red, of_green, of_blue = self.luma or _BT601_LUMA
        red, blue = luma + cr * (2 - 2 * of_red), luma + cb * (2 - 2 * of_blue)
        green = (luma - of_red * red - of_blue * blue) / of_green
        return _quantize(np.dstack([red, green, blue]), strip.dtype)


JPEG_YCBCR = YCbCr()


def from_narrow_range(strip: np.ndarray) -> np.ndarray:
    """Stretch video's levels, 16 to 235 in the top 8 bits, over the full range."""
    return _quantize((strip / 256 ** (strip.itemsize - 1) - 16) / 219, strip.dtype)


def from_icc_lab(strip: np.ndarray) -> np.ndarray:
    """Convert CIELAB whose a and b are unsigned, with grey in the middle of their range."""
    sign = 1 << 8 * strip.itemsize - 1
    return from_lab(strip ^ np.array([0, sign, sign], strip.dtype))


def from_lab(strip: np.ndarray) -> np.ndarray:
    """Convert CIELAB as TIFF stores it: floats, or unsigned L beside signed a and b."""
    lightness, chroma = strip[..., 0], strip[..., 1:]
    if strip.dtype.kind == "u":
        lightness = lightness * (100 / white_level(strip.dtype))
        chroma = chroma.astype(f"i{strip.itemsize}") / 256 ** (strip.itemsize - 1)
    y = (lightness + 16) / 116
    f = np.dstack([y + chroma[..., 0] / 500, y, y - chroma[..., 1] / 200])
    xyz = np.where(f > 6 / 29, f**3, 3 * (6 / 29) ** 2 * (f - 4 / 29))
    return _quantize(light_to_srgb(np.clip(xyz @ _XYZ_TO_SRGB.T, 0, 1)), strip.dtype)


def unpremultiply(strip: np.ndarray) -> np.ndarray:
    """Divide the colours by the last channel, their alpha, and leave that out."""
    alpha = strip[..., -1:]
    return _quantize(strip[..., :-1] / np.where(alpha > 0, alpha, 1), strip.dtype)


def _quantize(shares: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "f":
        return shares.astype(dtype)
    return np.rint(np.clip(shares, 0, 1) * white_level(dtype)).astype(dtype)
