"""Giving objects ids that last: each frame's pieces are matched to the tracks so far."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from segem._core import Result
from segem._ops import as_float
from segem.errors import InputError
from segem.measure._jumps import common_shift, leaps
from segem.measure._objects import Objects
from segem.measure._query import Query
from segem.measure._sharing import shared
from segem.measure._tracks import Piece, Track, color_likeness, same_label, size_likeness

# Set on generated clips of things that cross and pause, and on highway. A match may cost up to 1.
_GATE, _FIRST_GATE = 3.0, 6.0  # in radii: how far off a thing may be, and one of unknown speed
_SIZE_COST, _COLOR_COST = 0.3, 0.5  # the most that another size or colour adds
_CROWDED = 1.3  # a piece so many times a thing's area has room for another
_JOINING = 0.3  # the cost of sharing a piece, beside that of the part that lies outside it
_BIRTH = 0.5  # of leaving a piece to a new track
_IN_PLACE = 0.5  # a thing is where it was expected if so much of its shape lies in one piece
_PART = 2.0  # in radii: how far from a thing's centre a part of it may lie
# In frames.
_PATIENCE = 50  # for a thing that is hidden; a new one is waited for thrice as long as it was seen
_PROVEN = 3  # a younger track does not outlast running into another
_LONGEST_BREAK = 12  # parts that stay apart for longer are things of their own

_PROBES = 64  # pixels of a shape that are looked up
_NEVER = 1e6


def tracked(results: Iterable[Result], query: Query) -> Iterator[Objects]:
    """Each result's objects, numbered by their tracks."""
    tracker, error, is_known = Tracker(), None, False
    classes: tuple[int, ...] = ()
    for result in results:
        # A black or burnt-out frame cannot say which label is the brightest.
        is_unclear = result._flag == "blank" and classes
        try:
            found = Objects._of(result, replace(query, which=classes) if is_unclear else query)
            classes, is_known = tuple(found._classes), True
        except InputError as lacking:
            # A blank opening, or a later shot, may have fewer labels.
            if not is_known and sum(segment.pixels > 0 for segment in result.segments) > 1:
                raise
            found, error = Objects._of(result, replace(query, which=())), lacking
        yield _as_followed(found) if result._ids and not query.split else tracker.update(found)
    if error and not is_known:
        raise error


def _as_followed(found: Objects) -> Objects:
    """An object that was followed has its id already, in however many pieces it shows."""
    result = found._result
    assert result._ids
    ids = result._ids() * (found.labels > 0)
    numbers, places = np.unique(ids[ids > 0], return_index=True)
    labels = zip(numbers.tolist(), result.labels[ids > 0][places].tolist(), strict=True)
    return found._renumbered(ids, dict(labels), result.index or 0)


class Tracker:
    """Holds only the tracks that are alive, so its memory does not grow."""

    def __init__(self) -> None:
        self._tracks: list[Track] = []
        self._count = self._frames = 0
        self._shift = np.zeros(2)  # of the whole field, in the last frame

    def update(self, found: Objects) -> Objects:
        if found._result.cut:
            self._tracks = []
        for track in self._tracks:
            track.advance()
        pieces, shape = _pieces(found), found.labels.shape
        self._follow(common_shift(self._tracks, pieces, shape))
        owners = self._matched(pieces, self._shares_inside(found.labels, pieces), shape)
        parts = self._parts([] if found._query.split else pieces, owners)
        taken = {m for some in parts.values() for m in some}
        strays = [n for n in range(len(pieces)) if not owners[n] and n not in taken]
        self._add_leaps(pieces, strays, owners, shape)

        ids = np.zeros(shape, np.int32)
        for n, piece in enumerate(pieces):
            if len(owners[n]) > 1:
                numbers = np.array([track.id for track in owners[n]])
                ids[tuple(piece.pixels.T)] = numbers[shared(piece, owners[n])]
            elif owners[n]:
                track, whole = owners[n][0], Piece.joined([piece, *(pieces[m] for m in parts[n])])
                track.see(whole)
                track.broken = track.broken + 1 if parts[n] else 0
                ids[tuple(whole.pixels.T)] = track.id
        for piece in (pieces[n] for n in strays if not owners[n]):
            self._count += 1
            self._tracks.append(Track(self._count, piece))
            ids[tuple(piece.pixels.T)] = self._count
        labels = {track.id: track.label for track in self._tracks}
        self._tracks = [track for track in self._tracks if _is_alive(track, ids.shape)]
        index, self._frames = found._result.index, self._frames + 1
        return found._renumbered(ids, labels, self._frames - 1 if index is None else index)

    def _follow(self, shift: np.ndarray) -> None:
        """Move with the field. A jump adds nothing to the velocities, but one that recurs does."""
        recurs = np.hypot(*(shift - self._shift)) < np.hypot(*shift) / 4
        for track in self._tracks:
            track.position, track.velocity = track.position + shift, track.velocity + recurs * shift
        self._shift = shift * (not recurs)

    def _shares_inside(self, ids: np.ndarray, pieces: list[Piece]) -> np.ndarray:
        """(tracks, pieces): how much of each expected shape lies in each piece of its label."""
        shares = np.zeros((len(self._tracks), len(pieces) + 1))
        for row, track in zip(shares, self._tracks, strict=True):
            probes = track.pixels(1 + len(track.shape) // _PROBES)
            in_view = probes[((probes >= 0) & (probes < ids.shape)).all(1)]
            row[:] = np.bincount(ids[tuple(in_view.T)], minlength=len(row)) / len(probes)
        return shares[:, 1:] * same_label(self._tracks, pieces)

    def _matched(
        self, pieces: list[Piece], inside: np.ndarray, shape: tuple[int, ...]
    ) -> dict[int, list[Track]]:
        """The tracks in each piece: one by the cheapest assignment, and those that ran into it."""
        tracks, owners = self._tracks, defaultdict[int, list[Track]](list)
        if not tracks or not pieces:
            return owners
        joining = _JOINING + 1 - inside
        areas = np.array([len(piece.pixels) for piece in pieces])
        has_room = areas > _CROWDED * np.array([[len(track.shape)] for track in tracks])
        costs = np.minimum(_costs_alone(tracks, pieces), np.where(has_room, joining, _NEVER))
        costs[(costs > 1) | ~same_label(tracks, pieces)] = _NEVER
        # A thing that is where it was expected has not leapt to a piece elsewhere; nor has one that
        # was expected to leave.
        is_placed = (inside.max(1) > _IN_PLACE) | [not track.is_within(shape) for track in tracks]
        costs[(inside == 0) & is_placed[:, None]] = _NEVER
        # Of two that fit alike, the older keeps its id.
        costs += np.array([[_JOINING * (track.seen < _PROVEN)] for track in tracks])
        otherwise = joining.min(1).clip(None, 1) + _BIRTH
        gains = np.minimum(costs - otherwise[:, None], 0)
        firsts = {
            t: n for t, n in zip(*linear_sum_assignment(gains), strict=True) if gains[t, n] < 0
        }
        for t, track in enumerate(tracks):
            if t in firsts:
                owners[firsts[t]].append(track)
            elif joining[t].min() < 1 and track.seen >= _PROVEN:
                owners[joining[t].argmin()].append(track)
        return owners

    def _parts(self, pieces: list[Piece], owners: dict[int, list[Track]]) -> dict[int, list[int]]:
        """For each piece with one track, the unmatched pieces close by that it has lost."""
        parts = defaultdict[int, list[int]](list)
        homes = [n for n, some in owners.items() if len(some) == 1]
        strays = [n for n in range(len(pieces)) if not owners[n]]
        if not homes or not strays:
            return parts
        tracks = [owners[n][0] for n in homes]
        gaps = cdist([pieces[n].centre for n in strays], [t.position for t in tracks])
        for n, radii in zip(strays, gaps / [track.radius for track in tracks], strict=True):
            home, track = homes[radii.argmin()], tracks[radii.argmin()]
            area = sum(len(pieces[m].pixels) for m in (n, home, *parts[home]))
            is_part = radii.min() < _PART and area < _CROWDED * track.size
            if is_part and pieces[n].label == track.label and track.broken < _LONGEST_BREAK:
                parts[home].append(n)
        return parts

    def _add_leaps(
        self,
        pieces: list[Piece],
        strays: list[int],
        owners: dict[int, list[Track]],
        shape: tuple[int, ...],
    ) -> None:
        """Give the pieces that no track expected to the tracks that can only have gone there."""
        placed = {track for some in owners.values() for track in some}
        if strays and len(placed) < len(self._tracks):
            for t, n in np.argwhere(leaps(self._tracks, pieces, shape)[:, strays]):
                if self._tracks[t] not in placed:
                    owners[strays[n]].append(self._tracks[t])


def _pieces(found: Objects) -> list[Piece]:
    source, at = found._result._source, np.flatnonzero(found.labels)
    at = at[np.argsort(found.labels.take(at), kind="stable")]
    pixels = np.column_stack(np.divmod(at, found.labels.shape[1]))
    values = np.nan_to_num(as_float(source.at(at), source.nodata))
    ends = np.cumsum(found._pixels)
    return [
        Piece(int(label), pixels[end - count : end], values[end - count : end])
        for label, count, end in zip(found._class_of, found._pixels, ends, strict=True)
    ]


def _costs_alone(tracks: list[Track], pieces: list[Piece]) -> np.ndarray:
    """(tracks, pieces): the cost of taking a piece for the whole of a thing."""
    gates = [
        (_GATE if track.seen > 1 else _FIRST_GATE) * (track.radius + 1)
        + np.hypot(*track.velocity) * (1 + track.missed / 2)
        for track in tracks
    ]
    distances = cdist([t.position for t in tracks], [p.centre for p in pieces]) / np.c_[gates]
    sizes = size_likeness([len(track.shape) for track in tracks], pieces)
    return distances + _SIZE_COST * (1 - sizes) + _COLOR_COST * (1 - color_likeness(tracks, pieces))


def _is_alive(track: Track, shape: tuple[int, ...]) -> bool:
    has_left = track.missed and not track.is_within(shape)
    return not has_left and track.missed <= min(_PATIENCE, 3 * track.seen)
