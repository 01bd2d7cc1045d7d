"""What two frames say of a motion: how well it matches their flow, and their brightness."""

from copy import copy
from functools import cached_property
from typing import Self
from weakref import WeakKeyDictionary

import cv2
import numpy as np

from segem._core import Source
from segem._motion._affine import REST
from segem._motion._grids import working_shape
from segem._ops import (
    DomainTransform,
    Flow,
    Shape,
    as_bytes,
    as_float,
    blur,
    derivative,
    flow_both_ways,
    grey,
    resize,
    square,
    warp,
)
from segem._util import kernel
from segem.io import Display, Frame

_GRID_PIXELS = 400 * 300
_LONGEST_SIDE = 4096
_FLAT = 6  # levels of 255: what is left of a black frame's noise after a little blur

# Tuned on the flower garden and on clips from `tests/video/layered.py` with seeds under 60.
_WIDE = (20.0, 50.0)  # a pixel's neighbourhood: its reach in pixels, and its contrast in 8-bit Lab
_NEAR = (2.0, 80.0)
_SPILL = 9  # the width over which flow spills from a textured layer onto a blank one
_SOFTNESS = 0.8  # in pixels: the blur under which brightness is aligned
_REFINEMENTS = 2  # of the flow. More only smooth it, which the layers do better
_TEXTURE = 4.0  # where the Laplacian is this large, the flow is half believed
_FORWARD_BACKWARD = 0.5  # and likewise where its forward-backward error is this many pixels
_FADING = 0.04  # a mean that changes by this share, even along the flow, is a change of light
FLOW_NOISE = 0.35  # in pixels: the scale of the flow's heavy-tailed errors


def grid_shape(shape: Shape) -> Shape:
    """The working grid for frames of this shape."""
    return working_shape(shape, _GRID_PIXELS, _LONGEST_SIDE)


def is_blank(source: Source) -> bool:
    """Whether a frame is of one colour, and so says nothing of motion."""
    if source.is_void:
        return True
    if source.pixels.dtype != np.uint8:
        values = np.nan_to_num(as_float(source.pixels))
        return bool((values == values[0, 0]).all())
    small = resize(source.pixels, grid_shape(source.shape))
    return all(np.ptp(cv2.blur(band, (5, 5))) <= _FLAT for band in np.moveaxis(small, 2, 0))


class View:
    """A frame on the working grid."""

    def __init__(self, frame: Frame) -> None:
        self.frame = frame
        self.shape = grid_shape(frame.source.shape)
        pixels = frame.source.pixels
        self._pixels = resize(pixels if pixels.dtype == np.uint8 else as_float(pixels), self.shape)
        self.is_blank = is_blank(frame.source)
        self.grey = grey(self._pixels)
        self.towards: WeakKeyDictionary[View, Evidence] = WeakKeyDictionary()

    @cached_property
    def lab(self) -> np.ndarray:
        return cv2.cvtColor(Display.for_image(self.frame.source)(self._pixels), cv2.COLOR_RGB2Lab)

    @cached_property
    def _color_bins(self) -> np.ndarray:
        lightness, a, b = (plane.astype(np.uint16) for plane in cv2.split(self.lab))
        return (lightness // 16 * 32 * 32 + a // 8 * 32 + b // 8).astype(np.intp)

    def by_color(self, maps: np.ndarray) -> np.ndarray:
        """(k, h, w) maps, averaged over all the pixels of each pixel's colour."""
        bins = self._color_bins
        sums = np.array([np.bincount(bins.ravel(), layer.ravel()) for layer in maps]) + 1
        return (sums / sums.sum(0)).astype(np.float32).take(bins, axis=1)

    @cached_property
    def _filters(self) -> list[DomainTransform]:
        guide = blur(self.lab.astype(np.float32), 0.7)
        return [DomainTransform(guide, *extent) for extent in (_WIDE, _NEAR)]

    def smooth(self, maps: np.ndarray, near: bool = False) -> np.ndarray:
        """(k, h, w) maps, averaged over each pixel's look-alike neighbours, or the `near` ones."""
        smooth = self._filters[near](np.moveaxis(maps, 0, 2))
        return np.ascontiguousarray(np.moveaxis(smooth, 2, 0))


class Evidence:
    """On the motions from one frame, `here`, to another, `there`.

    `trust` is (h, w), from 0 to 1: how far the `flow` is to be believed.
    """

    def __init__(self, here: np.ndarray, there: np.ndarray, measured: Flow) -> None:
        self.here, self.there = here.astype(np.float32), there.astype(np.float32)
        self.shape: Shape = here.shape
        self.flow = np.ascontiguousarray(measured.vectors)
        self._flow_planes = np.ascontiguousarray(np.moveaxis(self.flow, 2, 0))
        detail = cv2.blur(np.abs(cv2.Laplacian(self.here, -1)), (5, 5)) + 1e-3
        detail = cv2.erode(detail, square(_SPILL))
        self.trust = detail / (detail + _TEXTURE) / (1 + (measured.error / _FORWARD_BACKWARD) ** 2)

    @cached_property
    def slopes(self) -> np.ndarray:
        """(h, w, 3): the other frame's brightness, and its derivatives in x and y."""
        return cv2.merge([self.there, derivative(self.there, 1, 0), derivative(self.there, 0, 1)])

    @cached_property
    def softened(self) -> Self:
        """With blurred frames. In sharp ones, a shift of half a pixel gains by averaging noise."""
        soft = copy(self)
        soft.here, soft.there = blur(self.here, _SOFTNESS), blur(self.there, _SOFTNESS)
        return soft

    def flow_misfits(self, motions: np.ndarray, step: int = 1) -> np.ndarray:
        """(k, h, w): the squared distance from the flow to each motion, at every `step`th pixel."""
        flow = np.ascontiguousarray(self._flow_planes[:, ::step, ::step])
        misfits = np.empty((len(motions), *flow.shape[1:]), np.float32)
        _flow_misfits(flow, ((motions - REST) * (step, step, 1)).astype(np.float32), misfits)
        return misfits

    def flow_costs(self, motions: np.ndarray, step: int = 1) -> np.ndarray:
        """Those misfits as negative log-likelihoods, with heavy tails: no wild value decides."""
        costs = self.flow_misfits(motions, step)
        costs *= FLOW_NOISE**-2
        costs += 1
        return np.multiply(log_in_place(costs), self.trust[::step, ::step], out=costs)

    def brightness_misfits(self, motions: np.ndarray, window: int = 1) -> np.ndarray:
        """(k, h, w): the mean squared change along each motion; NaN where it leaves the frame."""
        misfits = np.empty((len(motions), *self.shape), np.float32)
        for misfit, motion in zip(misfits, motions, strict=True):
            outside = _leaving(motion, self.shape)
            change = pulled(self.there, motion, self.shape, cv2.BORDER_REPLICATE)
            np.square(np.subtract(change, self.here, out=change), out=misfit)
            if window > 1:
                misfit[outside] = 0
                cv2.blur(misfit, (window, window), misfit)
            misfit[outside] = np.nan
        return misfits


@kernel(writes=("misfits",))
def _flow_misfits(flow: np.ndarray, slopes: np.ndarray, misfits: np.ndarray) -> None:
    """`flow` is (2, h, w), and `slopes` are (k, 2, 3) motions less that of rest."""
    for j in range(len(misfits)):
        (ux, uy, u), (vx, vy, v) = slopes[j, 0], slopes[j, 1]
        for y in range(misfits.shape[1]):
            across, down, misfit = flow[0, y], flow[1, y], misfits[j, y]
            u_start, v_start = u + uy * np.float32(y), v + vy * np.float32(y)
            for x in range(len(misfit)):
                at = np.float32(np.int32(x))
                misfit[x] = (u_start + ux * at - across[x]) ** 2 + (
                    v_start + vx * at - down[x]
                ) ** 2


def _leaving(motion: np.ndarray, shape: Shape) -> np.ndarray:
    """(h, w) bool: the pixels that a motion takes out of the frame."""
    rows, first, last = np.arange(shape[0])[:, None], np.zeros(1), np.full(1, shape[1])
    for (by_x, by_y, shift), side in zip(motion, shape[::-1], strict=True):
        ends = (np.reshape([-0.5, side - 0.5], (2, 1, 1)) - by_y * rows - shift) / (by_x or 1e-12)
        first, last = np.maximum(first, ends.min(0)), np.minimum(last, ends.max(0))
    columns = np.arange(shape[1], dtype=np.float32)
    return (columns < first.astype(np.float32)) | (columns > last.astype(np.float32))


def compare(first: View, second: View) -> tuple[Evidence, Evidence]:
    """The evidence forwards and backwards. It is kept as long as both views are."""
    if second not in first.towards:
        first.towards[second], second.towards[first] = _measured(first, second)
    return first.towards[second], second.towards[first]


def _measured(first: View, second: View) -> tuple[Evidence, Evidence]:
    """In a fade, the dimmer frame is raised to the other."""
    one, other = as_bytes(first.grey, second.grey)
    forward, backward = flow_both_ways(one, other, finest_scale=0, refinements=_REFINEMENTS)
    tones = [_tone(one), _tone(warp(other, forward.vectors))]
    if abs(tones[0][0] - tones[1][0]) > _FADING * max(tones)[0] + 1:
        brighter = max(tones, key=lambda tone: tone[1])
        one, other = _retoned(one, tones[0], brighter), _retoned(other, tones[1], brighter)
        forward, backward = flow_both_ways(one, other, finest_scale=0, refinements=_REFINEMENTS)
    return Evidence(one, other, forward), Evidence(other, one, backward)


def _tone(grey_levels: np.ndarray) -> tuple[float, float]:
    """A frame's mean, and its contrast without the noise."""
    mean, spread = cv2.meanStdDev(cv2.blur(grey_levels.astype(np.float32), (5, 5)))
    return mean.item(), spread.item() + 1e-3


def _retoned(frame: np.ndarray, tone: tuple[float, float], to: tuple[float, float]) -> np.ndarray:
    return np.rint(to[0] + (frame - tone[0]) * (to[1] / tone[1])).clip(0, 255).astype(np.uint8)


def pulled(
    array: np.ndarray, motion: np.ndarray, shape: Shape, border: int = cv2.BORDER_CONSTANT
) -> np.ndarray:
    """What `array` holds at the place that the motion takes each pixel of a grid to."""
    flags = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP
    return cv2.warpAffine(array, motion, shape[::-1], flags=flags, borderMode=border)


def log_in_place(maps: np.ndarray) -> np.ndarray:
    """Of finite, positive, contiguous maps. OpenCV's takes a fifth of NumPy's time."""
    rows = maps.reshape(len(maps), -1)
    return cv2.log(rows, rows).reshape(maps.shape)
