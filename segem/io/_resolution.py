"""TIFF's resolution tags: telling a calibration from a size for printing, and writing either."""

import math
import re
from typing import Any

from segem._core import Resolution, Spacing
from segem._util import METRES, length_unit
from segem.io._layout import swaps_axes

_X_RESOLUTION, _Y_RESOLUTION, _RESOLUTION_UNIT = 282, 283, 296
_NO_UNIT, _INCH, _CENTIMETRE = 1, 2, 3
_CODES = {"in": _INCH, "cm": _CENTIMETRE}
_MAX_RATIONAL = 2**32 - 1
# In metres. This is 1,270 dpi: bare tags that say less are what a camera or an editor left there.
_MICROSCOPIC = 20e-6
# What screens, cameras, printers and film scanners claim.
_STOCK_DPI = (
    *(72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 360, 400, 600, 720, 1200),
    *(1440, 1600, 2400, 2880, 3200, 3600, 4000, 4800, 6400, 7200, 9600),
)
#: Of those, what a photo claims though nobody has chosen it, and no round size would be.
DEFAULT_DPI = 72, 96, 150, 180, 240, 300, 350
_DPI_TOLERANCE = 2e-4  # 72 dpi is often stored as 28.35 a centimetre
_ESCAPE = re.compile(r"\\u([0-9a-fA-F]{4})")


def read_resolution(file: Any, page: Any, orientation: int) -> Resolution:
    """The tags of a page of an open TIFF, with the unit that ImageJ or `write_maps` has named."""
    described = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    name = described.get("unit") or described.get("xunit")
    name = unescaped(name) if name else None
    x, y = (_ratio(page.tags.valueof(code)) for code in (_X_RESOLUTION, _Y_RESOLUTION))
    if not x or not y:
        return Resolution()
    x_unit, y_unit = length_unit(name or ""), length_unit(unescaped(described.get("yunit", "")))
    if x_unit and y_unit:
        y *= METRES[x_unit] / METRES[y_unit]
    unit = page.tags.valueof(_RESOLUTION_UNIT, _INCH)
    density = (y, x) if swaps_axes(orientation) else (x, y)
    return Resolution(density, int(unit) if unit in _CODES.values() else _NO_UNIT, name)


def unescaped(text: object) -> str:
    """Text from ImageJ, which writes what is not ASCII as Java does."""
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), str(text))


def spacing_of(resolution: Resolution) -> Spacing | None:
    """The size of a pixel, if the tags are a calibration."""
    if resolution.density is None:
        return None
    x, y = resolution.density
    if resolution.unit_name:
        unit = length_unit(resolution.unit_name)
        # ImageJ keeps the dpi of a photo that passes through it.
        if unit is None or (unit in _CODES and is_stock_size(METRES[unit] / x)):
            return None
        return Spacing(1 / x, 1 / y, unit)
    unit = next((name for name, code in _CODES.items() if code == resolution.unit), None)
    if unit is None or METRES[unit] / min(x, y) > _MICROSCOPIC or is_stock_size(METRES[unit] / x):
        return None
    microns = round(METRES[unit] / METRES["µm"])
    return Spacing(microns / x, microns / y, "µm")


def is_stock_size(metres: float, stocks: tuple[int, ...] = _STOCK_DPI) -> bool:
    """Whether a pixel's size is merely that of a common dpi."""
    dpi = METRES["in"] / metres
    return any(math.isclose(dpi, stock, rel_tol=_DPI_TOLERANCE) for stock in stocks)


def resolution_for(spacing: Spacing | None, tags: Resolution | None) -> Resolution:
    """The tags that record a spacing: the source's own, if they say just that."""
    if tags is not None and spacing_of(tags) == spacing:
        return tags
    if spacing is None:
        return Resolution()
    metric = in_centimetres(spacing)
    if metric is not None and spacing_of(metric) is not None:
        return metric
    unit = _CODES.get(spacing.unit, _NO_UNIT)
    name = "inch" if unit == _INCH else spacing.unit
    return Resolution((1 / spacing.x, 1 / spacing.y), unit, name)


def in_centimetres(spacing: Spacing) -> Resolution | None:
    """The tags that every reader understands; None if TIFF's fractions cannot hold them."""
    per_centimetre = METRES["cm"] / METRES[spacing.unit]
    density = (per_centimetre / spacing.x, per_centimetre / spacing.y)
    # The smallest fractions have few significant digits.
    fits = all(_MAX_RATIONAL**-0.5 < value < _MAX_RATIONAL for value in density)
    return Resolution(density, _CENTIMETRE) if fits else None


def imagej_description(resolution: Resolution) -> str | None:
    """The description that tells ImageJ the unit, if that has a name."""
    if not resolution.unit_name:
        return None
    name = resolution.unit_name.replace("µ", "u")
    name = "".join(c if c.isascii() and c.isprintable() else f"\\u{ord(c):04X}" for c in name)
    return f"ImageJ=1.11a\nunit={name}\n"


def stored_density(resolution: Resolution, orientation: int) -> tuple[float, float] | None:
    """The density along the rows and columns of a file with this orientation."""
    density = resolution.density
    return (density[1], density[0]) if density and swaps_axes(orientation) else density


def _ratio(value: object) -> float | None:
    is_usable = isinstance(value, tuple) and len(value) == 2 and min(value) > 0
    return value[0] / value[1] if is_usable else None  # type: ignore[index]
