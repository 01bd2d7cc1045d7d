"""Motion layers, after Wang & Adelson (1994). Within this package, maps are (k, h, w) float32."""

from segem.video._layers._mosaics import Mosaics
from segem.video._layers._stream import find_layers, motion_layers

__all__ = ["Mosaics", "find_layers", "motion_layers"]
