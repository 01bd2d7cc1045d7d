"""`Track`: what is remembered of one object, and where it is expected next."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.spatial.distance import cdist

# Set on generated clips of things that cross and pause, and on highway.
_AGILITY = 0.5  # the share of a surprise in position that goes into the velocity
_COLOR_MEMORY = 0.7
_FADING = 0.97  # a frame: how fast the size of a thing that is partly hidden is forgotten


@dataclass(frozen=True)
class Piece:
    """A connected part of a frame: its label, (n, 2) pixels as (y, x), and their (n, C) values."""

    label: int
    pixels: np.ndarray
    values: np.ndarray

    @classmethod
    def joined(cls, pieces: list[Self]) -> Self:
        pixels, values = zip(*((piece.pixels, piece.values) for piece in pieces), strict=True)
        return cls(pieces[0].label, np.vstack(pixels), np.vstack(values))

    @cached_property
    def centre(self) -> np.ndarray:
        return self.pixels.mean(0)


class Track:
    """Positions are (y, x). `shape` is (n, 2): its pixels when last seen alone, about their mean.

    `color` and `spread` are the mean and variance of its values, and `size` is its area lately.
    The counts are of frames: in which it was `seen`, and for which it has now been `missed` or
    `broken` into pieces.
    """

    def __init__(self, number: int, piece: Piece) -> None:
        self.id, self.label = number, piece.label
        self.position, self.velocity = piece.centre, np.zeros(2)
        self.shape, self.size = piece.pixels - self.position, float(len(piece.pixels))
        self.color, self.spread = piece.values.mean(0), float(piece.values.var(0).mean())
        self.seen, self.missed, self.broken = 1, 0, 0

    @property
    def radius(self) -> float:
        return float(np.sqrt(self.size / np.pi))

    def pixels(self, step: int = 1) -> np.ndarray:
        return np.rint(self.shape[::step] + self.position).astype(np.intp)

    def is_within(self, shape: tuple[int, ...]) -> bool:
        return bool(((self.position > -1) & (self.position < shape)).all())

    def advance(self) -> None:
        self.position = self.position + self.velocity
        self.missed += 1

    def move_to(self, position: np.ndarray, trust: float = 1) -> None:
        gain = trust * max(_AGILITY, 1 / self.seen) / self.missed
        self.velocity = self.velocity + gain * (position - self.position)
        self.position, self.seen, self.missed = position, self.seen + 1, 0

    def see(self, piece: Piece) -> None:
        """Take a piece for the whole of the object."""
        area = len(piece.pixels)
        # When a thing gains or loses a part, its centre jumps without its having moved.
        self.move_to(piece.centre, (min(area, len(self.shape)) / max(area, len(self.shape))) ** 2)
        self.shape, self.size = piece.pixels - self.position, max(area, _FADING * self.size)
        share = (1 - _COLOR_MEMORY) * area / self.size
        self.color = self.color + share * (piece.values.mean(0) - self.color)
        self.spread += share * (float(piece.values.var(0).mean()) - self.spread)


def same_label(tracks: list[Track], pieces: list[Piece]) -> np.ndarray:
    return np.equal.outer([t.label for t in tracks], [p.label for p in pieces])


def size_likeness(areas: list[float], pieces: list[Piece]) -> np.ndarray:
    """(areas, pieces): the smaller over the larger."""
    ratios = np.divide.outer(areas, [len(piece.pixels) for piece in pieces])
    return np.minimum(ratios, 1 / ratios)


def color_likeness(tracks: list[Track], pieces: list[Piece]) -> np.ndarray:
    """(tracks, pieces): 1 for the same mean, and a half for means two deviations apart."""
    colors = [piece.values.mean(0) for piece in pieces]
    gaps = cdist([track.color for track in tracks], colors, "sqeuclidean") / len(colors[0])
    spreads = np.add.outer([t.spread for t in tracks], [p.values.var(0).mean() for p in pieces])
    return 1 - gaps / (gaps + 4 * spreads + 1e-12)
