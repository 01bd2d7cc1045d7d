"""Objects along a clip, a frame at a time, with no look-ahead."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np

from segem._core import Result, SoftMap
from segem._inference import HardMap
from segem._motion._cuts import CutFinder, Sight
from segem._motion._following._briefing import Briefing, Marked, Marks
from segem._motion._following._shot import Shot
from segem._motion._following._soft_maps import Inset, Insets
from segem._motion._results import from_soft_map
from segem.io import Clip, Frame

_OTHER_SHOT, _UNMARKED = "other shot", "unmarked"  # flags


def follow_marked(clip: Clip, briefing: Briefing) -> Iterator[Result]:
    """A result for each frame. If reading fails, the frames before that still get theirs."""
    follower = None
    for frame in clip.until_failure():
        follower = follower or _Follower(briefing, Marks(briefing, clip, frame), clip.name)
        yield follower.result(frame)
    clip.raise_failure()
    assert follower
    follower.marks.require_all_used(frame)


class _Follower:
    """Objects are followed in the scene in which they were marked, also when it comes back."""

    def __init__(self, briefing: Briefing, marks: Marks, name: str) -> None:
        self.marks, self._name, self._notes = marks, name, marks.notes
        self._settings = briefing.settings
        follows = [code for code in marks.codes if code != marks.ground]
        self._options = {"follows": follows, "deep": self._settings.deep or False}
        self._options |= briefing.pointing.as_options()
        self._finder, self._ids = CutFinder(), count(1)
        self._shot: Shot | None = None
        self._was_following = False

    def result(self, frame: Frame) -> Result:
        marked, flag = self.marks.at(frame), None
        sight = None if frame.source.is_void else self._finder.see(frame.source)
        if sight and marked:
            result = self._marked(frame, sight, marked)
        elif sight and self._shot and self._goes_on(self._shot, sight, frame.index):
            result = self._followed(frame, sight, self._shot)
        else:
            result = self._with_insets(frame, [])
            if sight:
                flag = _OTHER_SHOT if self._shot else _UNMARKED

        notes, self._notes = self._notes, ()
        if flag and self._was_following:
            notes += (
                f"{self._name}: following stops at the cut at frame {frame.index}; "
                "it goes on if the shot comes back, or from a later mask",
            )
        self._was_following = bool(self._shot and not flag)
        cut = bool(sight and sight.cut)
        return replace(result, cut=cut, _names=self.marks.names, _notes=notes, _flag=flag)

    def _goes_on(self, shot: Shot, sight: Sight, index: int) -> bool:
        if sight.cut and self._was_following and shot.outlasts(sight):
            self._notes += (
                f"{self._name}: frame {index} is a cut, or shows something large that hides the "
                "objects; they are still sought, so check the frames after it",
            )
        return sight.scene is shot.scene

    def _marked(self, frame: Frame, sight: Sight, marked: Marked) -> Result:
        if not self._shot or sight.scene is not self._shot.scene:
            self._shot = Shot(sight, self._settings, self._ids)
        ids = self._shot.mark(frame.source, sight, marked)
        classes = np.searchsorted(self.marks.codes, marked.labels).astype(np.uint8)
        return replace(self._decoded(frame, HardMap(classes, len(self.marks.codes))), _ids=ids.copy)

    def _followed(self, frame: Frame, sight: Sight, shot: Shot) -> Result:
        absent, insets = shot.absent, shot.follow(frame.source, sight)
        self._notes += tuple(
            f"{self._name}: label {label} had left the picture, and is found again in frame "
            f"{frame.index}; check that it is no look-alike"
            for _, label in sorted(absent - shot.absent)
        )
        return self._with_insets(frame, insets)

    def _with_insets(self, frame: Frame, insets: list[Inset]) -> Result:
        soft = Insets(insets, self.marks.codes, self.marks.ground)
        result = self._decoded(frame, soft)
        return replace(result, _ids=partial(soft.ids, result.labels))

    def _decoded(self, frame: Frame, soft: SoftMap) -> Result:
        return from_soft_map(frame, soft, np.array(self.marks.codes), self._options)
