"""The features that a segmenter can be asked for. A new one is a function and a line here."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from segem.features import _blobworld, _gabor, _position, _texture
from segem.features._view import View


@dataclass(frozen=True)
class Extractor:
    """How a segmenter uses a feature.

    `raw` takes a view to an (h, w, D) array, which is reduced to at most `dimensions` and, if
    `spread` is given, scaled to that deviation in units of tone. A `fine` feature is shown the
    image at about 512 x 512 instead of on the segmenter's grid.
    """

    raw: Callable[[View], np.ndarray]
    dimensions: int
    spread: float | None = None
    fine: bool = False


#: "color" is the tone itself, and the one feature that is known at full size.
COLOR = "color"

#: "flow" takes two frames, so only video has it.
FLOW = "flow"

EXTRACTORS = {
    "texture": Extractor(_texture.energies, dimensions=3),
    "blobworld": Extractor(_blobworld.in_tone_units, dimensions=11),
    "gabor": Extractor(_gabor.log_energies, dimensions=8, spread=40, fine=True),
    "position": Extractor(_position.coordinates, dimensions=2, spread=15),
}

FEATURES = (COLOR, *EXTRACTORS)
