"""A TIFF's calibration: pixel size, channel names and time step, as microscopes and scanners say.

The plain resolution tags may instead hold a size for printing. Both kinds are read and written.
"""

import math
import re
from contextlib import suppress
from functools import lru_cache
from itertools import pairwise
from typing import Any
from xml.etree import ElementTree

from segem._core import Resolution, Spacing
from segem._util import METRES, length_unit
from segem.io._layout import swaps_axes


def spacing(file: Any, series: Any, resolution: Resolution, orientation: int) -> Spacing | None:
    """The size of a pixel of one series. A maker's own word outranks the resolution tags."""
    found = _ome_spacing(file, series) or _slide_spacing(series.keyframe) or _makers_spacing(file)
    if found is None:
        return _spacing_of(resolution)
    return Spacing(found.y, found.x, found.unit) if swaps_axes(orientation) else found


def band_names(file: Any, planes: list[tuple[Any, int]]) -> tuple[str, ...]:
    """The name of each channel of a frame, given its series and the numbers of its pages."""
    series = planes[0][0]
    if (pixels := _ome_pixels(file, series)) is not None:
        channels = pixels.findall("{*}Channel")
        return tuple(c.get("Name") or c.get("Fluor") or "" for c in channels)
    labels = (file.imagej_metadata or {}).get("Labels") or []
    labels = [labels] if isinstance(labels, str) else labels
    if len(planes) > 1 and all(number < len(labels) for _, number in planes):
        # After its first line, a label holds the header of the file that the slice came from.
        return tuple(_unescaped(labels[number]).partition("\n")[0].strip() for _, number in planes)
    if file.is_qpi:
        found = (re.search("<Name>(.*?)</Name>", s[n].aspage().description) for s, n in planes)
        return tuple(match[1] if match else "" for match in found)
    return ()


def times(file: Any, series: Any, count: int) -> list[float] | None:
    """The seconds from the first of a time series' `count` frames to each, if the file tells."""
    if (pixels := _ome_pixels(file, series)) is not None:
        if measured := _plane_times(pixels, count):
            return measured
        step, unit = pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")
    else:
        imagej = file.imagej_metadata or {}
        step, unit = imagej.get("finterval"), imagej.get("tunit", "s")
    size, seconds = _positive(step), _seconds_in(unit)
    return [index * size * seconds for index in range(count)] if size and seconds else None


def declared_pages(file: Any) -> int:
    """How many pages an OME or ImageJ header asks for; 0 if there is no sound one."""
    with suppress(ElementTree.ParseError, TypeError, ValueError):
        if not file.ome_metadata:
            return int((file.imagej_metadata or {}).get("images", 0))
        images, count = _ome_images(file.ome_metadata), 0
        for pixels in images:
            x, y, *others = (abs(int(pixels.get(f"Size{axis}", 1))) for axis in "XYZCT")
            each = x * y // max(1, file.pages.first.size) if len(images) == 1 else 1
            listed = (int(data.get("PlaneCount", 0)) for data in pixels.findall("{*}TiffData"))
            count += max([math.prod(others) * max(1, each), *listed])
        return count
    return 0


def _plane_times(pixels: ElementTree.Element, count: int) -> list[float] | None:
    """When each frame's first plane was really taken, which need not be evenly."""
    taken: dict[str | None, float] = {}
    with suppress(KeyError, TypeError, ValueError):
        for plane in pixels.findall("{*}Plane"):
            seconds = _seconds_in(plane.get("DeltaTUnit", "s")) or math.nan
            taken.setdefault(plane.get("TheT"), float(plane.attrib["DeltaT"]) * seconds)
        measured = [round(taken[str(index)] - taken["0"], 9) for index in range(count)]
        if all(before < after < math.inf for before, after in pairwise(measured)):
            return measured
    return None


_SECONDS = {
    **dict.fromkeys(("ps", "psec", "picosecond"), 1e-12),
    **dict.fromkeys(("ns", "nsec", "nanosecond"), 1e-9),
    **dict.fromkeys(("µs", "us", "µsec", "usec", "microsecond"), 1e-6),
    **dict.fromkeys(("ms", "msec", "millisecond"), 1e-3),
    **{"cs": 1e-2, "ds": 0.1, "das": 10.0, "hs": 100.0, "ks": 1e3},
    **dict.fromkeys(("s", "sec", "second"), 1.0),
    **dict.fromkeys(("m", "min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), 86_400.0),
    "week": 604_800.0,
}


def _seconds_in(unit: str) -> float | None:
    unit = _unescaped(unit).strip(" .").replace("\N{GREEK SMALL LETTER MU}", "µ").lower()
    return _SECONDS.get(unit) or _SECONDS.get(unit.removesuffix("s"))


def _ome_pixels(file: Any, series: Any) -> ElementTree.Element | None:
    """The element that describes a series."""
    if series.kind != "ome":
        return None
    images = _ome_images(file.ome_metadata)
    if len(images) != len(file.series):  # some are in other files
        here = [pixels for pixels in images if _is_in(file, pixels)]
        images = here if len(here) == len(file.series) else []
    return next((p for p, other in zip(images, file.series, strict=False) if other is series), None)


@lru_cache(maxsize=1)  # each frame of a stack asks
def _ome_images(description: str) -> list[ElementTree.Element]:
    return ElementTree.fromstring(description).findall("{*}Image/{*}Pixels")


def _is_in(file: Any, pixels: ElementTree.Element) -> bool:
    homes = pixels.findall("{*}TiffData/{*}UUID")
    if not homes:
        return pixels.find("{*}TiffData") is not None
    own = re.search(r'\bUUID="([^"]*)"', file.ome_metadata)
    return any(h.get("FileName") == file.filename or (own and h.text == own[1]) for h in homes)


def _ome_spacing(file: Any, series: Any) -> Spacing | None:
    if (pixels := _ome_pixels(file, series)) is None:
        return None
    sizes = [
        _length(pixels.get(f"PhysicalSize{axis}"), pixels.get(f"PhysicalSize{axis}Unit", "µm"))
        for axis in "XY"
    ]
    given = [size for size in sizes if size]  # one alone stands for both
    if not given:
        return None
    (x, unit), (y, y_unit) = given[0], given[-1]
    if _is_stock_size(x * METRES[unit], _DEFAULT_DPI):  # a converter took a photo's at its word
        return None
    return Spacing(x, y * (METRES[y_unit] / METRES[unit]), unit)


_NUMBER = r"(\d*[.,]?\d+(?:[eE][-+]?\d+)?)"
# Where the descriptions of Aperio's and Ventana's slides give the microns in a pixel.
_SLIDE_MICRONS = re.compile(rf'(?:\|\s*MPP\s*=\s*|\bScanRes="){_NUMBER}')
_XMP_TAG = 700


def _slide_spacing(page: Any) -> Spacing | None:
    xmp = page.tags.valueof(_XMP_TAG, b"")
    text = page.description + (xmp.decode("latin-1") if isinstance(xmp, bytes) else "")
    match = _SLIDE_MICRONS.search(text)
    return _spacing(match[1], match[1], "µm") if match else None


def _makers_spacing(file: Any) -> Spacing | None:
    """From Zeiss's confocal and FEI's electron microscopes, which give metres."""
    if file.is_lsm:
        x, y = (file.lsm_metadata[f"VoxelSize{axis}"] * 1e6 for axis in "XY")
        return _spacing(x, y, "µm")
    if file.is_fei:
        scan = file.fei_metadata.get("Scan", {})
        found = _spacing(scan.get("PixelWidth"), scan.get("PixelHeight"), "m")
        return found and Spacing(found.x * 1e6, found.y * 1e6, "µm")
    return None


def _spacing(x: object, y: object, unit: str) -> Spacing | None:
    width, height = _length(x, unit), _length(y, unit)
    return Spacing(width[0], height[0], width[1]) if width and height else None


# Metres in the units of OME's schema that segem has no symbol for.
_RARE_UNITS = {
    **{"ym": 1e-24, "zm": 1e-21, "am": 1e-18, "fm": 1e-15, "dam": 1e1, "hm": 1e2, "Mm": 1e6},
    **{"Gm": 1e9, "Tm": 1e12, "Pm": 1e15, "Em": 1e18, "Zm": 1e21, "Ym": 1e24},
    **{"thou": 0.0254 / 1000, "li": 0.0254 / 12, "pt": 0.0254 / 72},
    **{"ua": 149_597_870_700.0, "ly": 9.4607304725808e15, "pc": 3.0856775814914e16},
}


def _length(value: object, unit: str) -> tuple[float, str] | None:
    """A positive number and a key of `METRES`, if that is what these are."""
    if (number := _positive(value)) is None:
        return None
    if unit in _RARE_UNITS:
        metres = number * _RARE_UNITS[unit]
        return (metres, "m") if metres >= METRES["mm"] else (metres / METRES["µm"], "µm")
    symbol = length_unit(unit)
    return (number, symbol) if symbol else None


def _positive(value: object) -> float | None:
    try:
        number = float(str(value).replace(",", "."))
    except ValueError:
        return None
    return number if 0 < number < math.inf else None


_X_RESOLUTION, _Y_RESOLUTION, _RESOLUTION_UNIT = 282, 283, 296
_NO_UNIT, _INCH, _CENTIMETRE = 1, 2, 3
_CODES = {"in": _INCH, "cm": _CENTIMETRE}


def read_resolution(file: Any, page: Any, orientation: int) -> Resolution:
    """The tags of a page of an open TIFF, with the unit that ImageJ or `write_maps` has named."""
    described = file.imagej_metadata or (file.shaped_metadata or [{}])[0]
    name = described.get("unit") or described.get("xunit")
    name = _unescaped(name) if name else None
    x, y = (_ratio(page.tags.valueof(code)) for code in (_X_RESOLUTION, _Y_RESOLUTION))
    if not x or not y:
        return Resolution()
    x_unit, y_unit = length_unit(name or ""), length_unit(_unescaped(described.get("yunit", "")))
    if x_unit and y_unit:
        y *= METRES[x_unit] / METRES[y_unit]
    unit = page.tags.valueof(_RESOLUTION_UNIT, _INCH)
    density = (y, x) if swaps_axes(orientation) else (x, y)
    return Resolution(density, int(unit) if unit in _CODES.values() else _NO_UNIT, name)


def _ratio(value: object) -> float | None:
    is_usable = isinstance(value, tuple) and len(value) == 2 and min(value) > 0
    return value[0] / value[1] if is_usable else None  # type: ignore[index]


_ESCAPE = re.compile(r"\\u([0-9a-fA-F]{4})")


def _unescaped(text: object) -> str:
    """Text from ImageJ, which writes what is not ASCII as Java does."""
    return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), str(text))


# In metres. This is 1,270 dpi: bare tags that say less are what a camera or an editor left there.
_MICROSCOPIC = 20e-6
# What screens, cameras, printers and film scanners claim.
_STOCK_DPI = (
    *(72, 75, 96, 100, 120, 144, 150, 180, 200, 240, 300, 350, 360, 400, 600, 720, 1200),
    *(1440, 1600, 2400, 2880, 3200, 3600, 4000, 4800, 6400, 7200, 9600),
)
# Of those, what a photo claims though nobody has chosen it, and no round size would be.
_DEFAULT_DPI = 72, 96, 150, 180, 240, 300, 350
_DPI_TOLERANCE = 2e-4  # 72 dpi is often stored as 28.35 a centimetre


def _spacing_of(resolution: Resolution) -> Spacing | None:
    """The size of a pixel, if the tags are a calibration."""
    if resolution.density is None:
        return None
    x, y = resolution.density
    if resolution.unit_name:
        unit = length_unit(resolution.unit_name)
        # ImageJ keeps the dpi of a photo that passes through it.
        if unit is None or (unit in _CODES and _is_stock_size(METRES[unit] / x)):
            return None
        return Spacing(1 / x, 1 / y, unit)
    unit = next((name for name, code in _CODES.items() if code == resolution.unit), None)
    if unit is None or METRES[unit] / min(x, y) > _MICROSCOPIC or _is_stock_size(METRES[unit] / x):
        return None
    microns = round(METRES[unit] / METRES["µm"])
    return Spacing(microns / x, microns / y, "µm")


def _is_stock_size(metres: float, stocks: tuple[int, ...] = _STOCK_DPI) -> bool:
    """Whether a pixel's size is merely that of a common dpi."""
    dpi = METRES["in"] / metres
    return any(math.isclose(dpi, stock, rel_tol=_DPI_TOLERANCE) for stock in stocks)


def resolution_for(spacing: Spacing | None, tags: Resolution | None) -> Resolution:
    """The tags that record a spacing: the source's own, if they say just that."""
    if tags is not None and _spacing_of(tags) == spacing:
        return tags
    if spacing is None:
        return Resolution()
    metric = in_centimetres(spacing)
    if metric is not None and _spacing_of(metric) is not None:
        return metric
    unit = _CODES.get(spacing.unit, _NO_UNIT)
    name = "inch" if unit == _INCH else spacing.unit
    return Resolution((1 / spacing.x, 1 / spacing.y), unit, name)


_MAX_RATIONAL = 2**32 - 1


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
