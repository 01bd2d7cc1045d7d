"""Which shot a frame belongs to, and when a model is fitted: what keeps the labels' meaning."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from segem._core import FLOW, Model, Result, Settings, Source
from segem._motion import CutFinder, FrameSignature, Scene, is_plain
from segem._ops import CLIPPED, white
from segem._pipeline import UNFAMILIAR
from segem.video._flow_feature import with_flow
from segem.video._shot import Shot

BLANK, DARK, DISSOLVE, STRANGE = "blank", "dark", "dissolve", "unfamiliar"
_NOTES = {
    BLANK: "is blank or burnt out, so it keeps the labels of the frame before it",
    DARK: "is very dark, so its labels may mean little",
    STRANGE: UNFAMILIAR,
}

_PATIENCE = 3  # frames; a flash is over sooner, and is worth no refit
_SAME_MEANING = 0.7  # the share of a frame on which a refit must agree with the labels before it
_BLACK = 0.02  # of white


class Shots:
    """Labels frames in turn: with a stored `model`, or with one for each scene."""

    def __init__(self, settings: Settings, model: Model | None) -> None:
        self._settings, self._stored = settings, model
        self._chosen = settings  # with what "auto" came to, once a frame has shown that
        self._finder = CutFinder()
        self._shots: dict[Scene, Shot] = {}
        self._count = self._misfits = 0
        self._latest: Result | None = None
        self._before: Source | None = None
        self._was_dissolving = self._awaits_flow = False
        #: Gives some later frames of a frame's scene, if the clip can be read ahead.
        self.preview: Callable[[Source], Iterable[Source]] = lambda _: ()

    def segment(self, source: Source, following: Source | None = None) -> Result:
        if source.is_void:
            return self._void(source)
        sight = self._finder.see(source)
        awaited_flow = self._awaits_flow
        if FLOW in self._settings.features and not sight.blank:
            before, self._before = None if sight.cut else self._before, source
            source = with_flow(source, before, following)
            self._awaits_flow = before is None and following is None
        if sight.blank:
            result = self._blank(source, sight)
        else:
            self._latest = result = self._shown(source, sight, awaited_flow)
        notes = tuple(note for note in result._notes if not note.endswith(UNFAMILIAR))
        return replace(result, _notes=notes)

    def _shown(self, source: Source, sight: FrameSignature, awaited_flow: bool) -> Result:
        has_settled = awaited_flow or (self._was_dissolving and not sight.dissolving)
        self._was_dissolving = sight.dissolving
        shot = self._shots.get(sight.scene)
        if shot is None:
            shot = self._new_shot(source, sight)
        elif has_settled and not sight.cut:
            shot = self._settled(shot, source, sight)
        shot.see(source, sight)
        if self._stored:
            shot.adjust_exposure(source, sight)
        elif shot.make_room(source, sight, self._settings):
            shot.number = self._count = self._count + 1
        is_strange = shot.is_unfamiliar(source, sight)
        if not self._stored and not sight.dissolving:
            refitted = self._refitted_if_due(shot, source, sight, is_strange)
            shot, is_strange = refitted, is_strange and refitted is shot

        kept = {scene: self._shots[scene] for scene in self._finder.scenes[:-1]}
        self._shots = kept | {sight.scene: shot}
        result = shot.segment(source, sight, is_sound=not is_strange)
        flags = {
            DISSOLVE: sight.dissolving and not self._stored,
            STRANGE: is_strange,
            DARK: shot.is_dark(sight) or _is_black(source, sight, shot),
        }
        is_new = self._latest is not None and self._latest._shot != shot.number
        return replace(
            result,
            cut=sight.cut if self._stored else is_new,
            _flag=next((flag for flag, holds in flags.items() if holds), None),
        )

    def _new_shot(self, source: Source, sight: FrameSignature) -> Shot:
        self._misfits = 0
        if self._stored:
            return Shot.with_model(self._stored, source, sight)
        last = self._shots[self._finder.scenes[-2]] if len(self._finder.scenes) > 1 else None
        if last and last.has_the_materials_of(source, sight):
            return last.carried_to(sight)
        self._count += 1
        later = self.preview(source) if self._chosen is self._settings else ()
        return self._choosing(Shot.starting_with(source, sight, self._chosen, self._count, later))

    def _settled(self, shot: Shot, source: Source, sight: FrameSignature) -> Shot:
        """For the first frame that shows the shot as it is: after a dissolve, or with its flow."""
        if self._stored:
            return Shot.with_model(self._stored, source, sight)
        if FLOW in self._settings.features:
            return self._choosing(Shot.starting_with(source, sight, self._chosen, shot.number))
        if shot.has_the_materials_of(source, sight):
            return shot
        return self._choosing(shot.refitted(source, sight, self._chosen)[0])

    def _refitted_if_due(
        self, shot: Shot, source: Source, sight: FrameSignature, is_strange: bool
    ) -> Shot:
        has_brightened = shot.has_brightened(sight)
        is_due = is_strange or has_brightened or shot.is_outgrown(source, sight)
        self._misfits = (self._misfits + 1) * is_due
        has_nothing_to_lose = has_brightened and len(shot.model.codes) == 1
        if self._misfits < _PATIENCE and not has_nothing_to_lose:
            return shot
        self._misfits = 0
        shot, agreement = shot.refitted(source, sight, self._chosen)
        if agreement < _SAME_MEANING and not has_brightened:
            shot.number = self._count = self._count + 1
        return self._choosing(shot)

    def _choosing(self, shot: Shot) -> Shot:
        """Settle what "auto" comes to. A frame that shows only one thing chooses nothing."""
        model = shot.model
        if len(model.codes) > 1 and not self._awaits_flow:
            self._chosen = replace(self._settings, k=model.k, by=model.transform.by)
        return shot

    def _blank(self, source: Source, sight: FrameSignature) -> Result:
        """A frame that is all one class is measured as that. Any other keeps the last labels."""
        assert self._latest is not None
        shot = self._shots[sight.scene]
        assert shot.labels is not None
        if FLOW in self._settings.features:
            source = with_flow(source, None, None)
        is_lost = sight.scene.is_dark(sight.thumbnail) or _is_burnt(source, sight, shot)
        is_known = not (is_lost or shot.is_unfamiliar(source, sight))
        if is_known or shot.labels.shape != source.shape:
            return shot.segment(source, sight, is_sound=False)
        labels = shot.labels.copy() if source.valid is None else shot.labels * source.valid
        seen = replace(source, spacing=self._latest._source.spacing)
        return replace(self._latest, labels=labels, _source=seen, cut=False, _flag=BLANK)

    def _void(self, source: Source) -> Result:
        """A frame with no valid pixel, such as a title's before it fades in."""
        blank = replace(source, pixels=np.zeros_like(source.pixels), valid=None, nodata=None)
        like = self._latest
        if like is None or like.labels.shape != source.shape:
            like = Shots(self._chosen, self._stored).segment(blank)
        labels, seen = np.zeros_like(like.labels), replace(source, spacing=like._source.spacing)
        return replace(like, labels=labels, _source=seen, cut=False, _flag=None, _notes=())


def _is_black(source: Source, sight: FrameSignature, shot: Shot) -> bool:
    """Whether a clip opens in the dark, so that its model has found nothing yet."""
    is_picture = source.is_rgb or source.pixels.dtype == np.uint8
    is_empty = is_picture and len(shot.model.codes) == 1
    return is_empty and bool(sight.thumbnail.mean() < _BLACK * white(source.pixels))


def _is_burnt(source: Source, sight: FrameSignature, shot: Shot) -> bool:
    """Whether a blank frame shows a flash, which the brightest class would otherwise take."""
    is_white = sight.thumbnail.min() > CLIPPED * white(source.pixels)
    return is_white or not is_plain(sight.thumbnail) or shot.is_outgrown(source, sight)


def note_on(result: Result) -> str | None:
    """What a user should hear of a frame's flag."""
    return _NOTES.get(result._flag or "")
