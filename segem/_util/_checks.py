"""Checking options, and the limits and defaults that the command line lists."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

from segem.errors import InputError

#: Labels are bytes, and 0 is void.
MAX_K = 255
DEFAULT_FEATURES = ("color", "texture")
DEFAULT_SAVE = ("labels", "overlay")
COVARIANCE_TYPES = ("full", "tied", "diag", "spherical")


def is_auto(value: Any) -> bool:
    return isinstance(value, str) and value == "auto"


def whole_number(name: str, value: Any, least: int, most: float = math.inf, also: str = "") -> int:
    """`value` as an int in [least, most]. `also` names another form that the option may take."""
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= most
    ):
        bounds = f"of at least {least}" if most == math.inf else f"from {least} to {most}"
        other = f", or {also}" if also else ""
        raise InputError(f"{name} must be a whole number {bounds}{other}; got {value!r}")
    return int(value)


def number(name: str, value: Any, least: float = 0, below: float = math.inf) -> float:
    """`value` as a float in [least, below)."""
    if not isinstance(value, Real) or not least <= float(value) < below:
        bounds = f"at least {least}" + ("" if below == math.inf else f" and under {below}")
        raise InputError(f"{name} must be a finite number, {bounds}; got {value!r}")
    return float(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"unknown {name} {value!r}; choose from {', '.join(choices)}")
    return value


def some_of(name: str, values: Any, choices: Collection[str]) -> tuple[str, ...]:
    """Names, given as a sequence or as one comma-separated string, each taken once."""
    if isinstance(values, str):
        values = [part.strip() for part in values.split(",") if part.strip()]
    if not isinstance(values, Collection):
        values = [values]
    return tuple(dict.fromkeys(one_of(name, value, choices) for value in values))


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
