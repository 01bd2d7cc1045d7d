"""Telling a shadow, or a patch of light, from a thing: the ground shows through it."""

import cv2
import numpy as np

from segem._motion._background._planes import by_rows, grown, marked
from segem._ops import square
from segem._util import helper, kernel

# Set on highway's frames up to 699 and on generated scenes.
_RATIOS = 0.35, 2.5  # of the brightness; what is darker hides its ground as a thing does
_SLIGHT = 0.1  # a ratio this near to 1 is the plain ground
_TINT = 0.05  # the share of a colour that may change besides its brightness
_TINT_NOISE = 1.5  # and so many deviations of the noise
_EVEN = 0.04  # the most that the ratio changes from one pixel to the next, besides noise
_FAINT = 0.15  # times the noise: a ground with gentler slopes has no texture to show through
# Slopes may differ from those expected by this share of their squares, and so much of the noise.
# More is a thing's own texture: a van's roof may happen to slope as the road's stripes do.
_MISFIT, _MISFIT_NOISE = 0.4, 0.5
_LEAST_CORE = 20  # pixels
_RIM = 4  # pixels from a core to the edge of its shadow


def shading(
    planes: np.ndarray, background: np.ndarray, changed: np.ndarray, noise: float
) -> np.ndarray:
    """(h, w) bool: those of the `changed` pixels that are the background in another light."""
    alike, means = np.empty(changed.shape, bool), np.empty((2, *changed.shape), np.float32)
    by_rows(_keeps_its_colour, changed.shape, planes, background, np.float32(noise), alike, *means)
    # Some of a shadow may fit a mode, and what is left would be too thin to judge.
    alike &= grown(changed, _RIM)
    now, then = (cv2.blur(plane, (3, 3)) for plane in means)

    # A core is an area of one ratio, which ends at the thing that casts the shadow.
    is_even = np.empty(changed.shape, np.uint8)
    by_rows(_has_even_ratio, changed.shape, now, then, alike, np.float32(noise), is_even)
    cores = cv2.morphologyEx(is_even, cv2.MORPH_OPEN, square(3))
    at = np.flatnonzero(cores.view(bool))
    if len(at) < _LEAST_CORE:
        return np.zeros_like(changed)
    count, ids = cv2.connectedComponents(cores)
    own = ids.take(at).astype(np.intp)
    areas, ratios, shared, texture, misfit = _sums(at, own, count, now, then)
    allowed = _MISFIT * texture + areas * (_MISFIT_NOISE * noise) ** 2
    fits = (areas >= _LEAST_CORE) & (misfit < allowed)
    # Where no texture tells, a shadow is known by being dark, and by the thing beside it.
    lead, doubt = shared - texture / 2, areas * (_FAINT * noise) ** 2 / 2
    is_shading = fits & (lead > doubt)
    is_doubtful = fits & (np.abs(lead) <= doubt) & (ratios < areas)
    if is_doubtful.any():
        is_shading |= is_doubtful & _lies_beside(changed & ~alike, changed, at, own, count)
    if (is_lit := is_shading & (ratios > areas)).any():
        things = changed & ~(marked(at[is_shading[own]], changed.shape, _RIM) & alike)
        lit = is_lit[own]
        is_shading[own[lit][_is_outweighed(at[lit], things, changed)]] = False
    return marked(at[is_shading[own]], changed.shape, _RIM) & alike


@kernel(writes=("alike", "brightness", "known_brightness"))
def _keeps_its_colour(
    top: int,
    bottom: int,
    planes: np.ndarray,
    background: np.ndarray,
    noise: np.float32,
    alike: np.ndarray,
    brightness: np.ndarray,
    known_brightness: np.ndarray,
) -> None:
    """Which pixels are the background times a ratio; and the means of both over the channels."""
    channels, _, width = planes.shape
    share, low, high = np.float32(1 / channels), np.float32(_RATIOS[0]), np.float32(_RATIOS[1])
    now_now, now_then, then_then = np.empty((3, width), np.float32)
    for y in range(top, bottom):
        now_mean, then_mean = brightness[y], known_brightness[y]
        now_mean[:] = then_mean[:] = now_now[:] = now_then[:] = then_then[:] = 0
        for c in range(channels):
            values, known = planes[c, y], background[c, y]
            for x in range(width):
                now, then = values[x], known[x]
                now_mean[x] += share * now
                then_mean[x] += share * then
                now_now[x] += now * now
                now_then[x] += now * then
                then_then[x] += then * then
        for x in range(width):
            ratio = now_then[x] / (then_then[x] + np.float32(1e-6))
            tint = np.float32(_TINT) * now_mean[x] + np.float32(_TINT_NOISE) * noise
            is_plain = share * (now_now[x] - ratio * now_then[x]) < tint * tint
            alike[y, x] = is_plain & (low < ratio) & (ratio < high)


@kernel(writes=("is_even",))
def _has_even_ratio(
    top: int,
    bottom: int,
    now: np.ndarray,
    then: np.ndarray,
    alike: np.ndarray,
    noise: np.float32,
    is_even: np.ndarray,
) -> None:
    """Which of the `alike` pixels are brighter or darker by the same ratio as those about them."""
    for y in range(top, bottom):
        for x in range(now.shape[1]):
            is_even[y, x] = 0
            if alike[y, x] and abs(now[y, x] - then[y, x]) > _SLIGHT * max(then[y, x], 1):
                _, (u, v), (p, q) = _compared(now, then, y, x)
                is_even[y, x] = (u - p) ** 2 + (v - q) ** 2 < (_EVEN * now[y, x] + noise / 4) ** 2


@kernel()
def _sums(
    at: np.ndarray, cores: np.ndarray, count: int, now: np.ndarray, then: np.ndarray
) -> np.ndarray:
    """(5, count): the area, and sums of ratio, seen * expected, expected² and their difference²."""
    sums = np.zeros((5, count))
    for i in range(len(at)):
        y, x = divmod(at[i], now.shape[1])
        ratio, (u, v), (p, q) = _compared(now, then, y, x)
        misfit = (u - p) ** 2 + (v - q) ** 2
        for n, value in enumerate((1.0, ratio, u * p + v * q, p * p + q * q, misfit)):
            sums[n, cores[i]] += value
    return sums


@helper
def _compared(now, then, y, x):  # type: ignore[no-untyped-def]
    """A pixel's ratio of brightness, its slopes, and those of the ground in that light."""
    ratio = max(now[y, x], 1.0) / max(then[y, x], 1.0)
    across, down = _slopes(then, y, x)
    return ratio, _slopes(now, y, x), (ratio * across, ratio * down)


@helper
def _slopes(plane, y, x):  # type: ignore[no-untyped-def]
    """Sobel's, across and down."""
    up, down = max(y - 1, 0), min(y + 1, plane.shape[0] - 1)
    left, right = max(x - 1, 0), min(x + 1, plane.shape[1] - 1)
    falling, rising = plane[down, right] - plane[up, left], plane[up, right] - plane[down, left]
    return (
        (falling + rising + 2 * (plane[y, right] - plane[y, left])) / 8,
        (falling - rising + 2 * (plane[down, x] - plane[up, x])) / 8,
    )


def _is_outweighed(lit: np.ndarray, things: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """Whether each pixel at the flat indices `lit` is in a blob that has more `things` than those.

    A white roof or bonnet may slope as the road does. But light falls wider than what walks in it.
    """
    count, blobs = cv2.connectedComponents(changed.view(np.uint8))
    own = blobs.take(lit)
    return (np.bincount(blobs[things], minlength=count) > np.bincount(own, minlength=count))[own]


def _lies_beside(
    things: np.ndarray, changed: np.ndarray, at: np.ndarray, cores: np.ndarray, count: int
) -> np.ndarray:
    """Whether each core is in one blob with a solid part of `things`, but not within that.

    A windscreen borders on more of its car than of the ground.
    """
    solid = cv2.erode(things.view(np.uint8), square(5)).view(bool)
    blob_count, blobs = cv2.connectedComponents(changed.view(np.uint8))
    has_thing = np.bincount(blobs[solid], minlength=blob_count) > 0
    attached, by_ground, by_things = (
        np.bincount(cores, values, count)
        for values in (
            has_thing[blobs.take(at)],
            grown(~changed, _RIM).take(at),
            grown(things, _RIM).take(at),
        )
    )
    return (attached > 0) & (by_ground > by_things)
