"""Segmenting by motion: layers, objects that move or that are followed. Also finding cuts."""

from typing import TYPE_CHECKING

from segem._util import lazy_exports

if TYPE_CHECKING:
    from segem._motion._background import Background
    from segem._motion._camera import CAMERAS, find_moving
    from segem._motion._cuts import CutFinder, FrameSignature
    from segem._motion._following._prompts import FollowPrompts
    from segem._motion._following._stream import follow_marked
    from segem._motion._layers import MOST_AUTO_LAYERS, find_layers
    from segem._motion._mosaics import Mosaics, checked_layers
    from segem._motion._scenes import Scene, is_plain

__getattr__, __dir__ = lazy_exports(globals())
