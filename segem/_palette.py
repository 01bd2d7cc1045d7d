"""The one palette: a label has the same colour in every file, frame and plot."""

import colorsys

import numpy as np

_NAMED = (
    "000000",  # void
    # Okabe & Ito's colours, which readers with any common colour blindness can tell apart.
    *("0072b2", "e69f00", "009e73", "cc79a7", "f0e442", "d55e00", "56b4e9"),
    # Each of these lies far, in CIELAB, from all before it.
    *("5e2ca5", "9be39b", "8c1d40", "f5d0c5", "5c7a12", "ff4fd8", "19e3d6"),
    *("7a4b1e", "b8a6ff", "ff5c6c", "274b5a", "6fd421", "3d5cff"),
)
_GOLDEN = (5**0.5 - 1) / 2


def _further(n: int) -> list[int]:
    shade = (0.9, 0.65, 0.8)[n % 3], (0.95, 0.8, 0.6, 0.7)[n % 4]
    return [round(255 * value) for value in colorsys.hsv_to_rgb(n * _GOLDEN % 1, *shade)]


#: (256, 3) uint8: the colour of each label.
PALETTE = np.array(
    [*(list(bytes.fromhex(name)) for name in _NAMED), *map(_further, range(len(_NAMED), 256))],
    np.uint8,
)
PALETTE.flags.writeable = False


def hex_color(label: int) -> str:
    return "#" + PALETTE[label].tobytes().hex()
