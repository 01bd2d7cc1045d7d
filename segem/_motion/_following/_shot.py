"""The objects that are marked in one scene, each with an id that lasts."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from segem._core import Settings, Source
from segem._motion._cuts import Sight
from segem._motion._following._briefing import Marked
from segem._motion._following._odds import learnt
from segem._motion._following._soft_maps import Inset, contested
from segem._motion._following._target import Target
from segem._ops import Exposure
from segem._regions import RegionTransform, live_transform

_JUMP = 0.1  # the logarithm of a gain; a slower change of exposure is learnt instead


@dataclass(frozen=True)
class _Followed:
    id: int
    label: int
    target: Target


class Shot:
    """Each frame of the `scene` goes to `mark` or to `follow`. New ids are drawn from `ids`."""

    def __init__(self, sight: Sight, settings: Settings, ids: Iterator[int]) -> None:
        self.scene, self._settings, self._ids = sight.scene, settings, ids
        self._objects: list[_Followed] = []
        # The last frame's exposure, and what takes that to the exposure of the marks.
        self._exposure = self._correction = sight.exposure

    def mark(self, source: Source, sight: Sight, marked: Marked) -> np.ndarray:
        """Start anew from a frame's labels, and give its objects' (H, W) ids.

        The labels are the whole truth: an object that they lack has left.
        """
        self._exposure, self._correction = sight.exposure, Exposure.times(1, source.pixels.shape[2])
        transform, ids = transform_for(source, self._settings), np.zeros(source.shape, np.int32)
        present, earlier = marked.objects, self._objects
        self._objects = [one for one in earlier if one.label not in present]
        for one in self._objects:
            one.target.lose(source)
        for label in present:
            unclaimed = {one.id: one.target.centre for one in earlier if one.label == label}
            for mask in marked.things(label):
                target = Target(mask, source, self._settings, transform)
                ids[mask] = number = _claimed(unclaimed, target.centre) or next(self._ids)
                self._objects.append(_Followed(number, label, target))
        return ids

    @property
    def absent(self) -> set[tuple[int, int]]:
        """The id and the label of each object that has left the picture."""
        return {(one.id, one.label) for one in self._objects if one.target.has_left}

    def outlasts(self, sight: Sight) -> bool:
        """Whether a cut may be only something large that passes. If so, the shot goes on."""
        if not (self._objects and all(one.target.is_being_covered for one in self._objects)):
            return False
        self.scene, self._exposure = sight.scene, sight.exposure
        return True

    def follow(self, source: Source, sight: Sight) -> list[Inset]:
        source, nets = self._steadied(source, sight), learnt(bool(self._settings.deep))
        seen = [(one, found) for one in self._objects if (found := one.target.seek(source, nets))]
        views = contested([sighting.view for _, sighting in seen])
        insets = []
        for (one, sighting), view in zip(seen, views, strict=True):
            one.target.accept(sighting, view)
            insets.append(Inset.of(view, one.id, one.label))
        return insets

    def _steadied(self, source: Source, sight: Sight) -> Source:
        back, self._exposure = sight.exposure.inverse().then(self._exposure), sight.exposure
        if back.size > _JUMP:
            self._correction = back.then(self._correction)
        return source.exposed(self._correction)


def transform_for(source: Source, settings: Settings) -> RegionTransform:
    return live_transform(source, settings, marked=True)


def _claimed(centres: dict[int, np.ndarray], point: np.ndarray) -> int | None:
    """Take out the id whose centre is nearest, if any is left."""
    if not centres:
        return None
    nearest = min(centres, key=lambda number: np.hypot(*(centres[number] - point)))
    del centres[nearest]
    return nearest
