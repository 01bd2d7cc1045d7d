"""Units of length, however people and programs spell them."""

import unicodedata
from typing import Any

#: Metres in each unit, by its symbol.
METRES = {
    "pm": 1e-12,
    "Å": 1e-10,
    "nm": 1e-9,
    "µm": 1e-6,
    "mm": 1e-3,
    "cm": 1e-2,
    "dm": 0.1,
    "m": 1.0,
    "km": 1e3,
    "in": 0.0254,
    "ft": 0.3048,
    "yd": 0.9144,
    "mi": 1609.344,
}

_PREFIXES = {
    "pico": "p",
    "nano": "n",
    "micro": "µ",
    "milli": "m",
    "centi": "c",
    "deci": "d",
    "": "",
    "kilo": "k",
}
_WORDS = {
    **{prefix + word: f"{p}m" for prefix, p in _PREFIXES.items() for word in ("meter", "metre")},
    **{"um": "µm", "micron": "µm", "angstrom": "Å", "ångström": "Å", "yard": "yd", "mile": "mi"},
    **{"inch": "in", "inches": "in", "foot": "ft", "feet": "ft"},
}


def length_unit(spelling: str) -> str | None:
    """The key of `METRES` for "um", "Microns", "metre" and so on; None if it is no length."""
    text = unicodedata.normalize("NFC", spelling.strip())
    text = text.replace("\N{GREEK SMALL LETTER MU}", "µ")
    if text in METRES:  # symbols keep their case: Mm is not mm
        return text
    return _WORDS.get(text.lower()) or _WORDS.get(text.lower().removesuffix("s"))


def in_hectares(area: Any, unit: str | None) -> dict[str, Any]:
    """The further column that a table gets where its areas are in square metres."""
    return {"hectares": area / 1e4} if unit == "m" else {}
