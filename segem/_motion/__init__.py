"""Segmenting by motion: layers, objects that move or that are followed. Also finding cuts."""

from segem._motion._background._model import Background
from segem._motion._background._results import against
from segem._motion._cuts import CutFinder, Sight
from segem._motion._following._briefing import Briefing
from segem._motion._following._stream import follow_marked
from segem._motion._layers._mosaics import Mosaics, checked_layers
from segem._motion._layers._start import MOST_AUTO_LAYERS
from segem._motion._layers._stream import find_layers
from segem._motion._scene import Scene, is_plain
from segem._motion._watching import CAMERAS, find_moving
