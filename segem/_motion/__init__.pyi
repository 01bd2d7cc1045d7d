from ._background import Background as Background
from ._camera import CAMERAS as CAMERAS, find_moving as find_moving
from ._cuts import CutFinder as CutFinder, FrameSignature as FrameSignature
from ._following._prompts import FollowPrompts as FollowPrompts
from ._following._stream import follow_marked as follow_marked
from ._layers import MOST_AUTO_LAYERS as MOST_AUTO_LAYERS, find_layers as find_layers
from ._mosaics import Mosaics as Mosaics, checked_layers as checked_layers
from ._scenes import Scene as Scene, is_plain as is_plain
