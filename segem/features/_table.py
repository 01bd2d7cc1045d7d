"""The features that a segmenter can be asked for. A new one is a function and a line here."""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

from segem._core import COLOR


@dataclass(frozen=True)
class Extractor:
    """How a segmenter uses a feature.

    `function` names one in this package that takes a `View` to an (h, w, D) array. That is reduced
    to at most `dimensions` and, if `spread` is given, scaled to that deviation in colour units.
    A `fine` feature is shown a photo at about 512 x 512 instead of on the grid.
    """

    function: str
    dimensions: int
    spread: float | None = None
    fine: bool = False

    def load(self) -> Callable[..., Any]:
        return resolve_name(f"segem.features.{self.function}")


#: Stored models depend on this order, and on what each one computes.
EXTRACTORS = {
    "texture": Extractor("_texture.energies", dimensions=3),
    "blobworld": Extractor("_blobworld.in_color_units", dimensions=11),
    "gabor": Extractor("_gabor.log_energies", dimensions=8, spread=40, fine=True),
    "position": Extractor("_color.coordinates", dimensions=2, spread=15),
    "roughness": Extractor("_texture.roughness_of", dimensions=1, spread=40),
}

FEATURES = (COLOR, *EXTRACTORS)
