"""One shot of a video: a model, the exposure that it goes with, and what the frames have shown."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Self

import numpy as np

from segem._core import PIXELS, Model, Result, Settings, Source
from segem._motion import FrameSignature, is_plain
from segem._ops import Exposure
from segem._pipeline import Familiarity, Memory, Misfit, matched, opening, run
from segem.video._bleaching import Bleaching

# Tuned on still scenes with noise, and on drawn objects that move, leave and return.
_RATE = 0.13  # how far a Gaussian moves towards its pixels for each frame
_LESSON = 4  # by regions, with no label to spare, it learns only from one frame in so many
_TOO_FAR = np.log(2)  # a frame whose exposure is further off teaches nothing
_BRIGHTER = 1.7  # a frame that is so much brighter than the model's own shows more
_DARK = 1 / 6  # a gain
_OUTGROWN = 0.25  # of a frame
# A stored model tries these gains on a new scene. One must lower the distance to this share, and
# the cost by this much.
_GAINS, _CLOSER, _LIKELIER = np.geomspace(0.6, 1 / 0.6, 25), 0.85, 0.4
_GAINS_IF_LOST = np.geomspace(1 / 8, 2, 65)
_FEW_OUTLIERS, _AS_USUAL = 0.1, 1.5
_FIRST_SIGHT, _LARGER = 0.003, 1.6  # a newcomer's share of a frame, and its growth between tries


class _Newcomers:
    """Keeps the first frame, and a few in which more and more was unlike either of two classes.

    With more classes, one that yields is as likely to be a true one as a half of the ground.
    """

    def __init__(self) -> None:
        self._frames: list[Source] = []
        self._usual = self._next = 0.0
        self._has_news = False

    def see(self, source: Source, exposure: Exposure, weights: np.ndarray | None) -> None:
        """The `weights` that the frame taught with are 0 on outliers, and on void."""
        assert weights is not None
        share = np.mean(weights == 0) - self._usual
        if share < self._next or any(frame.shape != source.shape for frame in self._frames):
            return
        del self._frames[1:-2]
        self._frames.append(source.exposed(exposure.inverse()))
        if len(self._frames) == 1:
            self._usual, self._next = share, _FIRST_SIGHT
        elif len(self._frames) > 2:  # the second is taken at once, for a thing that does not grow
            self._next, self._has_news = _LARGER * share, True

    def take(self) -> list[Source]:
        """The frames, if there is a new one among them."""
        has_news, self._has_news = self._has_news, False
        return self._frames if has_news else []

    def close(self) -> None:
        self._frames, self._next = [], np.inf


class Shot:
    """Labels frames with a model. One that `learns` follows slow changes of their look.

    Shots of one `number` give their labels one meaning.
    """

    def __init__(
        self, model: Model, sight: FrameSignature, number: int, labels: np.ndarray | None = None
    ) -> None:
        self.model, self.number = model, number
        self._learns, self._untaught = model.transform.is_live, 0
        self._memory = Memory(labels) if model.settings.smooth else None
        self._from_model = sight.exposure.inverse()  # to the scene's first frame
        self._bleaching = Bleaching(len(sight.exposure.gain))
        self._newcomers = _Newcomers()
        self._usual: Misfit | None = None
        self._familiar_gain = np.empty(0)
        self.labels: np.ndarray | None = None  # the latest frame's

    @classmethod
    def with_model(cls, model: Model, source: Source, sight: FrameSignature) -> Self:
        """A stored model learns nothing. For speed, it labels on the features' own grid."""
        shot = cls(replace(model, inference_pixels=None), sight, 1)
        shot._adopt_best(source, sight, _GAINS)
        return shot

    @classmethod
    def starting_with(
        cls,
        source: Source,
        sight: FrameSignature,
        settings: Settings,
        number: int,
        later: Iterable[Source] = (),
    ) -> Self:
        first = opening(source, settings, later)
        shot = cls(first.model, sight, number, first.labels)
        if first.foresees:
            shot._newcomers.close()
        return shot

    def refitted(
        self, source: Source, sight: FrameSignature, settings: Settings
    ) -> tuple[Self, float]:
        """A new fit with labels matched to this one's, and the share of the frame that agrees."""
        first = opening(source, settings)
        model, labels, agreement = self._matched(first.model, first.labels, source, first.model)
        return type(self)(model, sight, self.number, labels), agreement

    def make_room(self, source: Source, sight: FrameSignature, settings: Settings) -> bool:
        """Give a label to a newcomer that found none free. True if another class had to yield."""
        if not (frames := self._newcomers.take()):
            return False
        first = opening(frames[0], replace(settings, by=PIXELS), frames[1:])
        if not first.foresees:
            return False
        has_yielded, self.model = len(first.model.codes) <= len(self.model.codes), first.model
        if not has_yielded:
            self.model = self._matched(first.model, None, source, self._model_for(source, sight))[0]
        self._memory, self._usual = self._memory and Memory(), None
        self._newcomers.close()
        return has_yielded

    def carried_to(self, sight: FrameSignature) -> Self:
        """The same model in another scene."""
        shot = type(self)(self.model, sight, self.number)
        shot._usual = self._usual
        return shot

    def see(self, source: Source, sight: FrameSignature) -> None:
        """Before anything else is asked about a frame that is not blank."""
        if self.model.transform.by == PIXELS:  # a photo's highlights come and go as it moves
            self._bleaching.see(source, sight.exposure)

    def segment(self, source: Source, sight: FrameSignature, is_sound: bool = True) -> Result:
        """A frame that is not sound teaches nothing."""
        is_near = self.exposure(sight).size + self._bleaching.exposure.size < _TOO_FAR
        rate = self._rate() if self._learns and is_sound and is_near else 0.0
        model = self._model_for(source, sight)
        done = run(source, model.settings, model=model, previous=self._memory, rate=rate)
        self.model = replace(done.state.model, transform=self.model.transform)
        self.labels = done.result.labels.copy()
        if rate and model.transform.by == PIXELS and len(model.codes) == model.k == 2:
            self._newcomers.see(source, self.exposure(sight), done.state.weights)
        self._usual = self._usual or self._familiarity(source, sight).misfit()
        return replace(done.result, _shot=self.number)

    def exposure(self, sight: FrameSignature) -> Exposure:
        """Takes the light that the model is made for to this frame's."""
        return self._from_model.then(sight.exposure)

    def is_unfamiliar(self, source: Source, sight: FrameSignature) -> bool:
        """A live model, which is short of time, looks only now and then while all is well."""
        is_steady = np.array_equal(sight.exposure.gain, self._familiar_gain)
        if self._learns and self._untaught and is_steady and not sight.blank:
            return False
        is_unfamiliar = self._familiarity(source, sight).is_unfamiliar()
        self._familiar_gain = np.empty(0) if is_unfamiliar else sight.exposure.gain
        return is_unfamiliar

    def adjust_exposure(self, source: Source, sight: FrameSignature) -> None:
        """For a stored model: the scene may have begun in a light that it could make nothing of."""
        if self.is_unfamiliar(source, sight):
            self._adopt_best(source, sight, _GAINS_IF_LOST)
        elif self.exposure(sight).size:
            self._adopt_best(source, sight, [1.0])

    def has_the_materials_of(self, source: Source, sight: FrameSignature) -> bool:
        """By pixels, places do not matter: a stack's slices may have none in common."""
        if self.model.transform.by != PIXELS or self._usual is None or len(self.model.codes) < 2:
            return False
        fit = Familiarity(self.model, source).misfit()
        return fit.outliers < _FEW_OUTLIERS and fit.distance < _AS_USUAL * self._usual.distance

    def is_dark(self, sight: FrameSignature) -> bool:
        """Whether little is left of the light. Faded things on a ground that stays are not that."""
        exposure, now = self.exposure(sight), sight.thumbnail.mean((0, 1), keepdims=True)
        is_dim = np.abs(now).mean() < 2 * _DARK * np.abs(exposure.inverse()(now)).mean()
        return bool(exposure.gain.max() < _DARK and is_dim)

    def has_brightened(self, sight: FrameSignature) -> bool:
        """Whether the model was fitted to a dim frame, as at the start of a fade."""
        return bool(self.exposure(sight).gain.min() > _BRIGHTER)

    def is_outgrown(self, source: Source, sight: FrameSignature) -> bool:
        """Whether much of a frame is brighter than the model's scaling can tell apart."""
        scaling = self._model_for(source, sight).transform.scaling_for(source)
        too_bright = sight.thumbnail[::4, ::4] > scaling.low + 1.2 * scaling.span
        return bool(too_bright.any(2).mean() > _OUTGROWN)

    def _matched(
        self, model: Model, labels: np.ndarray | None, source: Source, exposed: Model
    ) -> tuple[Model, np.ndarray | None, float]:
        """As `matched`, with the latest frame. If a frame has no `labels`, `exposed` gives them."""
        own = run(source, model.settings, model=exposed).result.labels if labels is None else labels
        agreement = 0.0
        if self.labels is not None and self.labels.shape == own.shape:
            model, own, agreement = matched(model, own, self.labels)
        return model, None if labels is None else own, agreement

    def _model_for(self, source: Source, sight: FrameSignature) -> Model:
        faded = self._bleaching.exposure
        model = _exposed(self.model, source, self._from_model.then(faded).then(sight.exposure))
        # The camera's noise does not fade with the things.
        noise = model.transform.noise / faded.gain.min()
        return replace(model, transform=replace(model.transform, noise=noise))

    def _familiarity(self, source: Source, sight: FrameSignature) -> Familiarity:
        return Familiarity(self._model_for(source, sight), source)

    def _rate(self) -> float:
        self._untaught += 1
        model = self.model
        if model.transform.by == PIXELS or len(model.codes) < model.k or self._untaught >= _LESSON:
            frames, self._untaught = self._untaught, 0
            return 1 - (1 - _RATE) ** frames
        return 0.0

    def _adopt_best(self, source: Source, sight: FrameSignature, gains: Iterable[float]) -> None:
        """Take a frame to be at one of these gains from a stored model's, if that is far likelier.

        Any one class can be made to pass for another, so several must agree.
        """

        def cost(fit: Misfit, gain: float) -> float:
            """Twice the negative log likelihood, in which a gain that shrinks contrast pays."""
            return fit.distance + 2 * np.log(gain)

        if is_plain(sight.thumbnail):
            return
        present, sample = self._familiarity(source, sight).misfit(), Familiarity(self.model, source)
        least = cost(present, self.exposure(sight).gain.mean()) - _LIKELIER
        least = np.inf if present.outliers > 1 - _FEW_OUTLIERS else least
        for gain in gains:
            exposure, fit = Exposure.times(gain, source.pixels.shape[2]), sample.misfit(gain)
            is_closer = fit.distance < _CLOSER * present.distance and fit.outliers < _FEW_OUTLIERS
            if is_closer and fit.classes > 1 and cost(fit, gain) < least:
                least, self._from_model = cost(fit, gain), exposure.then(sight.exposure.inverse())


def _exposed(model: Model, source: Source, exposure: Exposure) -> Model:
    """The model for frames at another exposure. Their pixels stay as they are."""
    bands, scaling = model.transform.bands, model.transform.scaling
    bands.require_of(source)
    low = exposure.gain * scaling.low + exposure.offset / bands.unit_of(source)
    scaling = replace(scaling, low=low, span=exposure.gain * scaling.span)
    return replace(model, transform=replace(model.transform, scaling=scaling))
