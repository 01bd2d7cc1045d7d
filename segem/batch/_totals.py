"""A clip's totals. They are kept shot by shot, as a cut gives the labels new meanings."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from segem._core import Result, Segment
from segem._util import hex_color
from segem.export import Record, plain_segments

_MOST_LISTED = 5


class Totals:
    """Is given each frame's result. Flagged frames count only in a shot that has no others."""

    def __init__(self) -> None:
        self._sound: dict[int, _Sums] = defaultdict(_Sums)
        self._all: dict[int, _Sums] = defaultdict(_Sums)
        self._flags: Counter[str] = Counter()
        self._cameras: Counter[str] = Counter()
        self._cuts: list[int | None] = []
        self._doubts: list[str] = []
        self._unseen: dict[int, list[int | None]] = {}
        self._in_use: set[int] = set()
        self._by: str | None = None  # a blank opening does not settle it
        self._k = 0

    def add(self, seg: Result) -> None:
        self._by, self._k = seg.by, max(self._k, seg.k)
        self._in_use.update(seg._codes.tolist())
        self._cuts += [seg.index] * seg.cut
        self._all[seg._shot].add(seg)
        if camera := seg._options.get("camera"):
            self._cameras[camera] += 1
        if follows := seg._options.get("follows"):
            self._add_followed(seg, follows)
        if seg._flag:
            self._flags[seg._flag] += 1
        else:
            self._sound[seg._shot].add(seg)

    def _add_followed(self, seg: Result, labels: list[int]) -> None:
        """A label counts as unseen only once it has been marked. The first notes are the clip's."""
        self._doubts += seg._notes if self._all[seg._shot].frames > 1 else ()
        for label in () if seg._flag else labels:
            if seg.segments[label - 1].pixels:
                self._unseen.setdefault(label, [])
            elif label in self._unseen:
                self._unseen[label].append(seg.index)

    def as_record(self) -> Record:
        """Its `segments` are those of the shot with the most frames."""
        shots: list[Record] = [
            {"shot": number, "first": sums.first, "last": sums.last, "frames": sums.frames}
            | {"segments": plain_segments(self._sound.get(number, sums).segments(self._k))}
            for number, sums in self._all.items()
        ]
        return {
            "by": self._by,
            "k": self._k,
            "labels_in_use": sorted(self._in_use),
            "segments": max(shots, key=lambda shot: shot["frames"])["segments"],
            "cuts": self._cuts,
            "shots": shots,
            **({"camera": self._cameras.most_common()[0][0]} if self._cameras else {}),
        }

    def notes(self, source: Path) -> Iterator[str]:
        if len(self._all) > 1:
            cuts = ", ".join(map(str, self._cuts[:_MOST_LISTED]))
            more = f" and {len(self._cuts) - _MOST_LISTED} more" * (len(self._cuts) > _MOST_LISTED)
            yield (
                f"{source}: labels change their meaning at frame {cuts}{more}, "
                f"so its {len(self._all)} shots are totalled apart"
            )
        yield from self._doubts[:_MOST_LISTED]
        for label, frames in self._unseen.items():
            if frames:
                yield (
                    f"{source}: label {label} is not seen in {len(frames)} frame(s), from frame "
                    f"{frames[0]} to {frames[-1]}; if it is in view there, correct it with a mask"
                )
        if len(self._cameras) > 1:
            parts = " and ".join(f"{camera} in {n}" for camera, n in self._cameras.items())
            yield f"{source}: the camera was taken as {parts} frames; --camera takes one for all"
        if self._flags:
            kinds = ", ".join(f"{count} {flag}" for flag, count in self._flags.items())
            fate = "left out of the totals" if self._sound else "all that there is to total"
            yield f"{source}: flagged frames ({kinds}) are {fate}; --csv lists them"


class _Sums:
    def __init__(self) -> None:
        self.frames = self._measured = 0
        self.first: int | None = None
        self.last: int | None = None
        self._pixels: Counter[int] = Counter()
        self._areas: dict[int, float] = defaultdict(float)
        # For each band: the sum of a label's values, and the pixels of the frames that had any.
        self._values: dict[int, np.ndarray] = {}
        self._names: dict[int, str] = {}

    def add(self, seg: Result) -> None:
        self.first, self.last = self.first if self.frames else seg.index, seg.index
        self.frames += 1
        self._measured += any(segment.area for segment in seg.segments)
        self._names |= seg._names
        for segment in seg.segments:
            label, mean = segment.label, np.array(segment.mean)
            values = segment.pixels * np.array([np.nan_to_num(mean), ~np.isnan(mean)])
            self._pixels[label] += segment.pixels
            self._areas[label] += segment.area or 0.0
            self._values[label] = self._values.get(label, 0) + values

    def segments(self, k: int) -> Iterator[Segment]:
        """Pixels are summed over the frames, and an area is their mean."""
        total = max(1, self._pixels.total())
        for label in range(1, k + 1):
            pixels = self._pixels[label]
            sums, counts = self._values.get(label, 0 * self._values[1])
            mean = sums / np.where(counts > 0, counts, np.nan)
            area = self._areas[label] / self._measured if self._measured else None
            name, color = self._names.get(label), hex_color(label)
            yield Segment(label, pixels, pixels / total, tuple(mean.tolist()), color, name, area)
