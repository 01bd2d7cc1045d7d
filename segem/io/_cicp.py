"""HDR and wide gamuts to sRGB, by the colour tags of ITU-T H.273 that video carries."""

from collections.abc import Callable
from functools import lru_cache

import cv2
import numpy as np

from segem.io._color import Conversion, light_to_srgb, srgb_to_light, white_level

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
