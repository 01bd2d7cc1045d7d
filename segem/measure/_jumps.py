"""Steps that no velocity foretells: of the whole field, as when a stage jumps, or of one thing."""

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from segem.measure._tracks import Piece, Track, color_likeness, same_label, size_likeness

_VOTERS = 32  # tracks; more would only agree
_AGREEING = 0.5  # the share of the tracks that stay in view which a shift must put in place
_CLEARLY = 2.0  # times as many as are in place without it; and times as far as the next best
_LONGEST_LEAP = 24.0  # in radii
_ALIKE = 0.5  # in size, and in colour


def common_shift(tracks: list[Track], pieces: list[Piece], shape: tuple[int, ...]) -> np.ndarray:
    """(y, x): how far all the things are from where they were expected; 0 unless that is clear.

    Each pair of a track and a piece of its size votes for their offset, as in a Hough transform.
    """
    none, tracks = np.zeros(2), [track for track in tracks if track.missed == 1]
    if min(len(tracks), len(pieces)) < 2:
        return none
    places, centres = np.array([t.position for t in tracks]), np.array([p.centre for p in pieces])
    reach, found = 1 + np.median([track.radius for track in tracks]) / 2, KDTree(centres)

    def in_place(shift: np.ndarray) -> int:
        gaps, nearest = found.query(places + shift)
        return len(np.unique(nearest[gaps < reach]))

    staying = in_place(none)
    if _CLEARLY * staying > len(tracks):
        return none
    step = 1 + len(tracks) // _VOTERS
    sizes = size_likeness([track.size for track in tracks[::step]], pieces)
    offsets = (centres - places[::step, None])[sizes > _ALIKE]
    if not len(offsets):
        return none
    # Of a regular array's equal peaks, the shortest is taken.
    offsets = offsets[np.argsort(np.hypot(*offsets.T), kind="stable")]
    peak = offsets[KDTree(offsets).query_ball_point(offsets, reach, return_length=True).argmax()]
    shift = offsets[np.hypot(*(offsets - peak).T) <= reach].mean(0)
    in_view = ((places + shift > 0) & (places + shift < shape)).all(1).sum()
    least = max(2, _CLEARLY * staying, _AGREEING * max(in_view, _AGREEING * len(tracks)))
    return shift if in_place(shift) >= least else none


def leaps(tracks: list[Track], pieces: list[Piece], shape: tuple[int, ...]) -> np.ndarray:
    """(tracks, pieces) bool: the pairs that look alike, with no other such one anywhere near.

    So a lone ball is known again after any kick or bounce, while a cell in a crowd is not guessed.
    """
    sizes = size_likeness([track.size for track in tracks], pieces)
    starts = np.array([track.position - track.velocity * track.missed for track in tracks])
    gaps = cdist(starts, [piece.centre for piece in pieces])
    reaches = np.zeros((len(tracks), 1))
    for n, track in enumerate(tracks):
        if track.missed == 1:
            # What was about to leave the picture can have turned back, but no more than that.
            turning = np.hypot(*track.velocity) + track.radius
            reaches[n] = _LONGEST_LEAP * (track.radius + 1) if track.is_within(shape) else turning
        if track.seen == 1 and not ((track.pixels() > 0) & (track.pixels() + 1 < shape)).all():
            sizes[n, [len(piece.pixels) > track.size for piece in pieces]] = 1  # it was coming in
    likeness = np.minimum(sizes, color_likeness(tracks, pieces)) * same_label(tracks, pieces)
    gaps[likeness < _ALIKE] = np.inf
    is_alone = [(gaps <= _CLEARLY * gaps.min(a, keepdims=True)).sum(a) == 1 for a in (0, 1)]
    is_nearest = (gaps == gaps.min(0)) & (gaps == gaps.min(1, keepdims=True))
    return is_nearest & is_alone[0] & is_alone[1][:, None] & (gaps < reaches)
