"""Which shot a frame belongs to, and when a model is fitted: what keeps the labels' meaning."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np

from segem._core import FLOW, PIXELS, REGIONS, Result, Settings, Source
from segem._inference import UNFAMILIAR, Model
from segem._methods import choose
from segem._motion import CutFinder, FrameSignature, Scene, is_plain
from segem._ops import CLIPPED, as_bytes, dense_flow, grey, length, resize, shape_within, white
from segem._regions import LIVE_PIXELS
from segem.features import fit_scaling
from segem.video._by_pixels import PixelShot
from segem.video._by_regions import RegionShot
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
_SHOTS: dict[str, type[Shot]] = {REGIONS: RegionShot, PIXELS: PixelShot}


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
        signature = self._finder.see(source)
        awaited_flow = self._awaits_flow
        if FLOW in self._settings.features and not signature.blank:
            before, self._before = None if signature.cut else self._before, source
            source = _with_flow(source, before, following)
            self._awaits_flow = before is None and following is None
        if signature.blank:
            return self._blank(source, signature)
        self._latest = self._shown(source, signature, awaited_flow)
        return self._latest

    def _shown(self, source: Source, signature: FrameSignature, awaited_flow: bool) -> Result:
        has_settled = awaited_flow or (self._was_dissolving and not signature.dissolving)
        self._was_dissolving = signature.dissolving
        shot = self._shots.get(signature.scene)
        if shot is None:
            shot = self._new_shot(source, signature)
        elif has_settled and not signature.cut:
            shot = self._settled(shot, source, signature)
        shot.see(source, signature)
        if self._stored:
            shot.adjust_exposure(source, signature)
        elif shot.make_room(source, signature, self._settings):
            shot.number = self._count = self._count + 1
        is_strange = shot.is_unfamiliar(source, signature)
        if not self._stored and not signature.dissolving:
            refitted = self._refitted_if_due(shot, source, signature, is_strange)
            shot, is_strange = refitted, is_strange and refitted is shot

        kept = {scene: self._shots[scene] for scene in self._finder.scenes[:-1]}
        self._shots = kept | {signature.scene: shot}
        result = shot.segment(source, signature, is_sound=not is_strange)
        flags = {
            DISSOLVE: signature.dissolving and not self._stored,
            STRANGE: is_strange,
            DARK: shot.is_dark(signature) or _is_black(source, signature, shot),
        }
        is_new = self._latest is not None and self._latest._shot != shot.number
        return replace(
            result,
            cut=signature.cut if self._stored else is_new,
            _flag=next((flag for flag, holds in flags.items() if holds), None),
        )

    def _new_shot(self, source: Source, signature: FrameSignature) -> Shot:
        self._misfits = 0
        if self._stored:
            return _SHOTS[self._stored.by].with_model(self._stored, source, signature)
        last = self._shots[self._finder.scenes[-2]] if len(self._finder.scenes) > 1 else None
        if last and last.has_the_materials_of(source):
            return last.carried_to(signature)
        self._count += 1
        later = self.preview(source) if self._chosen is self._settings else ()
        return self._choosing(self._opening(source, signature, self._count, later))

    def _settled(self, shot: Shot, source: Source, signature: FrameSignature) -> Shot:
        """For the first frame that shows the shot as it is: after a dissolve, or with its flow."""
        if self._stored:
            return _SHOTS[self._stored.by].with_model(self._stored, source, signature)
        if FLOW in self._settings.features:
            return self._choosing(self._opening(source, signature, shot.number))
        if shot.has_the_materials_of(source):
            return shot
        new = self._opening(source, signature, shot.number)
        new.match(shot.labels, source)
        return self._choosing(new)

    def _opening(
        self, source: Source, signature: FrameSignature, number: int, later: Iterable[Source] = ()
    ) -> Shot:
        """A shot that is fitted to this frame. Any `later` ones must be at its exposure."""
        settings = self._chosen.named()
        scaled = fit_scaling([source], settings)
        shot = _SHOTS[choose([source], settings, scaled)].opening(
            source, signature, settings, scaled, later
        )
        shot.number = number
        return shot

    def _refitted_if_due(
        self, shot: Shot, source: Source, signature: FrameSignature, is_strange: bool
    ) -> Shot:
        has_brightened = shot.has_brightened(signature)
        is_due = is_strange or has_brightened or shot.is_outgrown(source, signature)
        self._misfits = (self._misfits + 1) * is_due
        has_nothing_to_lose = has_brightened and len(shot.model.codes) == 1
        if self._misfits < _PATIENCE and not has_nothing_to_lose:
            return shot
        self._misfits = 0
        labels, shot = shot.labels, self._opening(source, signature, shot.number)
        if shot.match(labels, source) < _SAME_MEANING and not has_brightened:
            shot.number = self._count = self._count + 1
        return self._choosing(shot)

    def _choosing(self, shot: Shot) -> Shot:
        """Settle what "auto" comes to. A frame that shows only one thing chooses nothing."""
        model = shot.model
        if len(model.codes) > 1 and not self._awaits_flow:
            self._chosen = replace(self._settings, k=model.k, by=model.by)
        return shot

    def _blank(self, source: Source, signature: FrameSignature) -> Result:
        """A frame that is all one class is measured as that. Any other keeps the last labels."""
        assert self._latest is not None
        shot = self._shots[signature.scene]
        assert shot.labels is not None
        if FLOW in self._settings.features:
            source = _with_flow(source, None, None)
        is_lost = signature.scene.is_dark(signature.thumbnail) or _is_burnt(source, signature, shot)
        is_known = not (is_lost or shot.is_unfamiliar(source, signature))
        if is_known or shot.labels.shape != source.shape:
            return shot.segment(source, signature, is_sound=False)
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


def _is_black(source: Source, signature: FrameSignature, shot: Shot) -> bool:
    """Whether a clip opens in the dark, so that its model has found nothing yet."""
    is_picture = source.is_rgb or source.pixels.dtype == np.uint8
    is_empty = is_picture and len(shot.model.codes) == 1
    return is_empty and bool(signature.thumbnail.mean() < _BLACK * white(source.pixels))


def _is_burnt(source: Source, signature: FrameSignature, shot: Shot) -> bool:
    """Whether a blank frame shows a flash, which the brightest class would otherwise take."""
    is_white = signature.thumbnail.min() > CLIPPED * white(source.pixels)
    return is_white or not is_plain(signature.thumbnail) or shot.is_outgrown(source, signature)


def note_on(result: Result) -> str | None:
    """What a user should hear of a frame's flag."""
    return _NOTES.get(result._flag or "")


# Colour units for one grid pixel a frame. Faster motion counts by its root, as its errors grow too.
_FLOW_GAIN = 40.0


def _with_flow(source: Source, before: Source | None, after: Source | None) -> Source:
    """The frame with its motion against the frame's: since `before`, or else towards `after`."""
    shape = source.shape
    grid, other = shape_within(shape, LIVE_PIXELS), before or after
    if other is None:
        return replace(source, flow=np.zeros((*grid, 2), np.float32))
    size = shape_within(shape, 4 * LIVE_PIXELS)
    pair = as_bytes(grey(source.pixels), grey(other.pixels))
    flow = resize(dense_flow(resize(pair[0], size), resize(pair[1], size)), grid)
    flow = flow * np.float32(max(grid) / max(size) * (-1 if before else 1))
    flow -= np.median(flow, (0, 1))  # the camera's motion would change what each label means
    return replace(source, flow=_FLOW_GAIN * flow / np.sqrt(1 + length(flow))[..., None])
