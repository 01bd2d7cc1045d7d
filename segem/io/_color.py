"""Converting stored colours to sRGB: by an ICC profile, by the tags of ITU-T H.273, or by formula.

A conversion takes a strip of (h, w, C) samples.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from io import BytesIO

import cv2
import numpy as np
from PIL import Image

Conversion = Callable[[np.ndarray], np.ndarray]


def white_level(dtype: np.dtype) -> float:
    """The value of full intensity."""
    return 1.0 if dtype.kind == "f" else float(np.iinfo(dtype).max)


def srgb_to_light(signal: np.ndarray) -> np.ndarray:
    return np.where(signal > 0.04045, ((signal + 0.055) / 1.055) ** 2.4, signal / 12.92)


def light_to_srgb(light: np.ndarray) -> np.ndarray:
    return np.where(light > 0.0031308, 1.055 * light ** (1 / 2.4) - 0.055, 12.92 * light)


def _quantize(shares: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if dtype.kind == "f":
        return shares.astype(dtype)
    return np.rint(np.clip(shares, 0, 1) * white_level(dtype)).astype(dtype)


# The (x, y) of white, red, green and blue.
_SRGB_CHROMATICITIES = (0.3127, 0.3290, 0.64, 0.33, 0.30, 0.60, 0.15, 0.06)
# Writers give a gamma of 2.2 to mean sRGB, and browsers take it so.
_SRGB_GAMMA, _GAMMA_TOLERANCE = 2.2, 0.05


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


# The many sRGB profiles in use differ from each other by up to this many 8-bit levels.
_SRGB_TOLERANCE = 2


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


_BT709, _BT2020 = 1, 9
_PQ, _HLG = 16, 18

_D65 = (0.3127, 0.3290)
_P3 = (0.680, 0.320), (0.265, 0.690), (0.150, 0.060)
# The (x, y) of red, green, blue and white. Those of standard definition are left out: they are
# close to BT.709's, and players take them for those.
_PRIMARIES = {
    _BT709: ((0.640, 0.330), (0.300, 0.600), (0.150, 0.060), _D65),
    4: ((0.670, 0.330), (0.210, 0.710), (0.140, 0.080), (0.310, 0.316)),  # NTSC of 1953
    8: ((0.681, 0.319), (0.243, 0.692), (0.145, 0.049), (0.310, 0.316)),  # film
    _BT2020: ((0.708, 0.292), (0.170, 0.797), (0.131, 0.046), _D65),
    11: (*_P3, (0.314, 0.351)),  # DCI-P3
    12: (*_P3, _D65),  # Display P3
}
_BRADFORD = np.array(
    [[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]]
)

_WHITE_NITS = 203  # HDR's paper white, by BT.2408
_HLG_PEAK_NITS, _HLG_GAMMA = 1000, 1.2  # the reference display of BT.2100
_HLG_LUMA = np.array([0.2627, 0.6780, 0.0593], np.float32)
# Light up to this share of paper white stays as it is. The rest of the range goes to highlights,
# since clipping would merge a cloud with its sky.
_KNEE = 0.75
_LEVELS = 65535  # of linear light, in the table that encodes it


@lru_cache(maxsize=8)
def cicp_conversion(primaries: int, transfer: int, dtype: np.dtype) -> Conversion | None:
    """The conversion of uint8 or uint16 RGB to sRGB; None if it can pass for sRGB as it is."""
    is_hdr = transfer in (_PQ, _HLG)
    if primaries not in _PRIMARIES:
        primaries = _BT2020 if is_hdr else _BT709
    if primaries == _BT709 and transfer not in _TO_LIGHT:
        return None
    full = round(white_level(dtype))
    decoded = _TO_LIGHT.get(transfer, srgb_to_light)(np.linspace(0, 1, full + 1)).astype(np.float32)
    encoded = np.rint(light_to_srgb(np.linspace(0, 1, _LEVELS + 1)) * full).astype(dtype)
    matrix = np.linalg.solve(_to_xyz(_BT709), _to_xyz(primaries))

    def convert(strip: np.ndarray) -> np.ndarray:
        light = decoded[strip]
        if transfer == _HLG:  # it holds the scene's light, to which the display adds contrast
            gain = (light @ _HLG_LUMA) ** (_HLG_GAMMA - 1) * (_HLG_PEAK_NITS / _WHITE_NITS)
            light *= gain[..., None]
        light = cv2.transform(light, matrix)
        if is_hdr:
            light *= _highlight_gain(light)[..., None]
        return encoded[(light.clip(0, 1) * _LEVELS + 0.5).astype(np.uint16)]

    return convert


def _to_xyz(primaries: int) -> np.ndarray:
    """(3, 3): from linear RGB to XYZ, with its white adapted to D65."""
    *colors, white, d65 = (
        np.array([x, y, 1 - x - y]) / y for x, y in (*_PRIMARIES[primaries], _D65)
    )
    columns = np.transpose(colors)
    adapted = np.diag((_BRADFORD @ d65) / (_BRADFORD @ white)) @ _BRADFORD
    return np.linalg.solve(_BRADFORD, adapted) @ (columns * np.linalg.solve(columns, white))


def _highlight_gain(light: np.ndarray) -> np.ndarray:
    """Reinhard's curve above the knee. One gain for all three channels keeps the hue."""
    over = np.maximum(np.maximum.reduce(cv2.split(light)) - _KNEE, 0)
    return (_KNEE + over / (1 + over / (1 - _KNEE))) / (_KNEE + over)


def _from_pq(signal: np.ndarray) -> np.ndarray:
    power = signal ** (1 / 78.84375)
    share = np.maximum(power - 0.8359375, 0) / (18.8515625 - 18.6875 * power)
    return share ** (1 / 0.1593017578125) * (10_000 / _WHITE_NITS)


def _from_hlg(signal: np.ndarray) -> np.ndarray:
    bright = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
    return np.where(signal > 0.5, bright, signal**2 / 3)


# The usual curves of SDR are all shown as sRGB's, so that greys keep their values.
_TO_LIGHT: dict[int, Callable[[np.ndarray], np.ndarray]] = {
    8: lambda signal: signal,
    _PQ: _from_pq,
    _HLG: _from_hlg,
}


def from_bgr(strip: np.ndarray) -> np.ndarray:
    """NumPy is slow to copy a reversed last axis, so other types go a plane at a time."""
    if strip.dtype in (np.uint8, np.uint16):
        return cv2.cvtColor(strip, cv2.COLOR_BGR2RGB)
    return np.stack([strip[..., n] for n in reversed(range(strip.shape[-1]))], -1)


def from_cmyk(strip: np.ndarray) -> np.ndarray:
    """Convert inks that come without a profile."""
    light = 1 - strip / white_level(strip.dtype)
    return _quantize(light[..., :3] * light[..., 3:], strip.dtype)


_BT601_LUMA = (0.299, 0.587, 0.114)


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


# From XYZ, as a share of the D50 white, to linear sRGB; with Bradford's adaptation to D65.
_XYZ_TO_SRGB = np.array(
    [
        [3.1338561, -1.6168667, -0.4906146],
        [-0.9787684, 1.9161415, 0.0334540],
        [0.0719453, -0.2289914, 1.4052427],
    ]
) * [0.96422, 1.0, 0.82521]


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
