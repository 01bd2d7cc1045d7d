"""What the user says of the objects: masks for some frames, or prompts on the first."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from segem._core import COLOR, REGIONS, Pointing, Settings, by_label
from segem._ops import border
from segem._pipeline import checked_settings, run
from segem._util import DEFAULT_FEATURES
from segem.errors import InputError
from segem.io import Clip, Frame, Masks, read_prompts


@dataclass(frozen=True)
class Briefing:
    """The arguments of `follow`, as far as they can be checked without the clip."""

    settings: Settings
    mask: Any = None
    scribbles: Any = None
    pointing: Pointing = field(default_factory=Pointing)

    @classmethod
    def checked(
        cls,
        mask: Any = None,
        box: Any = None,
        inside: Any = None,
        outside: Any = None,
        scribbles: Any = None,
        names: Any = None,
        deep: Any = False,
        channels: Any = None,
    ) -> Self:
        pointing = Pointing.checked(box, inside, outside)
        if mask is None and scribbles is None and not (pointing.box or pointing.inside):
            raise InputError(
                "nothing says what to follow; give a mask, a box, a point inside or scribbles"
            )
        return cls(settings_for(deep, names=names, channels=channels), mask, scribbles, pointing)


def settings_for(deep: Any, **others: Any) -> Settings:
    return checked_settings(by=REGIONS, features=COLOR, deep=deep, **others)


class Marks:
    """The labels that are given for frames of one clip. Ask for each frame in turn with `at`.

    Attributes
    ----------
    codes : list of int
        All the labels that there will be.
    ground : int
        The one that is not followed: 1; or without a 0 to say so, the one most on the border.
    names : dict
    notes : tuple of str
    """

    def __init__(self, briefing: Briefing, clip: Clip, first: Frame) -> None:
        self._clip, self.notes, names = clip, clip.notes + first.source.notes, None
        masks = None if briefing.mask is None else Masks(briefing.mask, clip, first.source)
        self._masks: Mapping[int | None, np.ndarray] = masks or {}
        self._due = sorted(index for index in self._masks if index is not None)
        self._require_taken(first.index)
        if self._due and (count := clip.length) is not None and self._due[-1] >= count:
            raise self._no_such_frame(self._due[-1], f"it has {count} frames, counted from 0")

        self._opening = self._masks.get(None, self._masks.get(first.index))
        if briefing.pointing or briefing.scribbles is not None:
            if self._opening is not None:
                raise InputError(
                    f"{clip.name}: its first frame has a mask, and a box, clicks or scribbles too; "
                    "leave one out"
                )
            self._opening, names, notes = _prompted(briefing, first)
            self.notes += notes
        earliest = self._masks[self._due[0]] if self._opening is None else self._opening
        present = np.unique(earliest).tolist()
        if len(present) < 2:
            what = masks.name(next(iter(masks))) if masks else "the answer to those prompts"
            raise InputError(f"{clip.name}: {what} {_why_not(present[0])}")
        self.codes = sorted({*present, *(masks.labels if masks else ())})
        self.ground = 1 if masks and masks.has_zero else int(np.bincount(border(earliest)).argmax())
        self.names = names or by_label(briefing.settings.named(self.codes).names, self.codes)

    def at(self, frame: Frame) -> np.ndarray | None:
        """The frame's (H, W) labels, if it has any."""
        self._require_taken(frame.index)
        labels, self._opening = self._opening, None
        if self._due and self._due[0] == frame.index:
            return self._masks[self._due.pop(0)]
        return labels

    def require_all_used(self, last: Frame) -> None:
        """Masks after the end of a span could have changed nothing."""
        if self._due and self._clip.span.end == np.inf:
            raise self._no_such_frame(self._due[0], f"the last one is {last.index}")

    def _require_taken(self, index: int) -> None:
        if self._due and self._due[0] < index:
            raise self._no_such_frame(self._due[0], "start or step leaves it out")

    def _no_such_frame(self, index: int, cause: str) -> InputError:
        return InputError(f"{self._clip.name}: there is a mask for frame {index}, but {cause}")


def _prompted(
    briefing: Briefing, first: Frame
) -> tuple[np.ndarray, dict[int, str], tuple[str, ...]]:
    """The first frame's labels, their names and notes, as `segment_image` would give them."""
    pointing, source = briefing.pointing, first.source.require_pixels()
    settings = replace(
        briefing.settings,
        features=DEFAULT_FEATURES,
        by=None if briefing.scribbles is None else REGIONS,
        deep=None if pointing.box else briefing.settings.deep,  # a box does better without
    )
    prompts = read_prompts(source, briefing.scribbles, settings.names, pointing=pointing)
    result = run(source, settings, prompts=prompts).result
    notes = result._notes[len(source.notes) :]
    return np.maximum(result.labels, result._codes.min().astype(np.uint8)), result._names, notes


def _why_not(label: int) -> str:
    if label == 1:
        return "is empty: it marks no object against a background"
    return "covers the whole frame, and leaves no background"
