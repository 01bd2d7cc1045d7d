"""Feature extractors: an image in, an (H, W, d) float32 array out. They know nothing of EM."""

from segem.features._blobworld import blobworld
from segem.features._color import color
from segem.features._flow import flow
from segem.features._gabor import gabor
from segem.features._position import position
from segem.features._texture import texture

__all__ = ["blobworld", "color", "flow", "gabor", "position", "texture"]
