"""A shot by pixels, with a class for what only its later frames show, as plants on bare soil.

One frame cannot say whether its light and dark patches are two phases or one rough ground. So it is
fitted together with the newcomer's pixels, and the two compete for the labels.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations
from typing import Self

import cv2
import numpy as np

from segem import _pixels
from segem._core import Result, Settings, Source
from segem._inference import Familiarity, as_points, last, mean_field, result_of, unknown
from segem._motion import FrameSignature
from segem._ops import Exposure, blur, renumbered, square, stacked
from segem._pixels import PixelModel, by_rarity, fit_alone
from segem.features import Transform, fit_scaling, measure_noise, with_headroom
from segem.video._bleaching import Bleaching
from segem.video._online import (
    DUPLICATE,
    LEAST_NEWCOMER,
    class_distances,
    joined,
    strange,
    with_newcomer,
    with_room,
)
from segem.video._shot import FEW_OUTLIERS, Shot
from segem.video._temporal import TemporalPrior

# Tuned on plants and colonies drawn over real and generated ground, against real nuclei and alloys.
_ONE_HUMP = 1.5  # a Bhattacharyya distance; the halves of a Gaussian are at 0.9
# The share of the frame from which a newcomer outranks the halves of one hump, if it has grown and
# if it came at once, as debris does. To outrank a true class, it must grow to this share of that.
_GROWN, _SUDDEN, _OUTGROWING = 0.005, 0.03, 0.5
_GROWTH = 2.0  # times its first share, with a frame between
_STAYING = 0.5  # of its share; a class that keeps less has changed its look, and nothing has come
_ENOUGH = 0.25  # of the frame; it then outranks all that it can
_STRIPE = 8  # rows
_FIRST_SIGHT, _LARGER = 0.003, 1.6  # a newcomer's share of a frame, and its growth between tries
_AS_USUAL = 1.5  # times the distance at which a model finds its own scene


class PixelShot(Shot[PixelModel]):
    def __init__(
        self, model: PixelModel, signature: FrameSignature, number: int, learns: bool = True
    ) -> None:
        super().__init__(model, signature, number, learns)
        self._bleaching, self._witnesses = Bleaching(len(signature.exposure.gain)), _Witnesses()
        self._ignored: np.ndarray | None = None  # where the latest frame taught nothing

    @classmethod
    def opening(
        cls,
        source: Source,
        signature: FrameSignature,
        settings: Settings,
        scaled: Transform,
        later: Iterable[Source],
    ) -> Self:
        model = _fitted(source, [source], settings, scaled)
        wider = _foreseeing(model, source, later)
        shot = cls(with_room(wider or model), signature, 0)
        if wider:
            shot._witnesses.close()
        return shot

    def see(self, source: Source, signature: FrameSignature) -> None:
        self._bleaching.see(source, signature.exposure)
        self._faded = self._bleaching.exposure

    def make_room(self, source: Source, signature: FrameSignature, settings: Settings) -> bool:
        if not (frames := self._witnesses.take()):
            return False
        first = _fitted(frames[0], frames[:1], settings.named())
        if not (wider := _foreseeing(first, frames[0], frames[1:])):
            return False
        has_yielded, self.model = len(wider.codes) <= len(self.model.codes), with_room(wider)
        if not has_yielded:
            self.match(self.labels, source, self._model_for(source, signature))
        self._earlier, self._usual = self._earlier and TemporalPrior(), None
        self._witnesses.close()
        return has_yielded

    def has_the_materials_of(self, source: Source) -> bool:
        """Places do not matter: a stack's slices may have none in common."""
        if self._usual is None or len(self.model.codes) < 2:
            return False
        fit = Familiarity(self.model, source).misfit()
        return fit.outliers < FEW_OUTLIERS and fit.distance < _AS_USUAL * self._usual.distance

    def segment(self, source: Source, signature: FrameSignature, is_sound: bool = True) -> Result:
        self._ignored, is_full = None, len(self.model.codes) == self.model.k == 2
        result = super().segment(source, signature, is_sound)
        if is_full and self._ignored is not None:
            self._witnesses.see(source, self.exposure(signature), self._ignored)
        return result

    def _model_for(self, source: Source, signature: FrameSignature) -> PixelModel:
        """The camera's noise does not fade with the things."""
        model = super()._model_for(source, signature)
        noise = model.transform.noise / self._faded.gain.min()
        return replace(model, transform=replace(model.transform, noise=noise))

    def _label(
        self, source: Source, model: PixelModel, rate: float, earlier: TemporalPrior | None
    ) -> tuple[Result, PixelModel]:
        features = _pixels.extract(source, model.transform)
        gain = model.gain_field(features)
        if rate:
            values, area = model.corrected(features.values, gain), features.area
            model, outliers = with_newcomer(model, values, area)
            # As in the first fit, or the classes would drift from it.
            weights = by_rarity(np.nan_to_num(values.reshape(area.size, -1)), area.ravel())
            points, q = as_points(values, weights * ~outliers.ravel()), unknown(area.shape, model)
            model = last(mean_field(points, model, q, (), (rate,))).model
            self._ignored = outliers | (area == 0)
        soft = model.soft_map(features, gain)
        result = result_of(features.source, model, soft)
        soft.forget()
        if earlier and features.kept:  # a frame that is too large to keep is not compared
            earlier.compare(blur(stacked(list(features.kept.values())), 1))
            result = replace(result, labels=earlier.held(result.labels, {}))
        return result, model


def _fitted(
    sample: Source, frames: list[Source], settings: Settings, scaled: Transform | None = None
) -> PixelModel:
    """Of a `sample`, under a transform that suits the `frames`. A clip follows its own exposure."""
    scaled = scaled or fit_scaling(frames, settings)
    transform = replace(_pixels.fit_transform(frames, settings, scaled), standard=None)
    if transform.is_blank:  # its range says nothing of what is to come
        scaling = with_headroom(scaled, frames[0])
        transform = replace(transform, scaling=scaling, unshading=0.0, is_blank=False)
        transform = replace(transform, noise=measure_noise(frames[0], transform, settings.rng()))
    model = fit_alone(_pixels.extract(sample, transform), settings, at_most=True)
    intensity = model.intensity and replace(model.intensity, is_pinned=True)
    return joined(replace(model, intensity=intensity), DUPLICATE)


class _Witnesses:
    """Keeps the first frame, and a few in which more and more was unlike either of two classes.

    With more classes, one that yields is as likely to be a true one as a half of the ground.
    """

    def __init__(self) -> None:
        self._frames: list[Source] = []
        self._usual = self._next = 0.0
        self._has_news = False

    def see(self, source: Source, exposure: Exposure, ignored: np.ndarray) -> None:
        """The frame taught nothing where it was `ignored`: on outliers, and on void."""
        share = ignored.mean() - self._usual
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


@dataclass(frozen=True)
class _Newcomer:
    """The frame in which it was last seen, its mask there, and its share each time that it was."""

    source: Source
    mask: np.ndarray
    shares: list[float]

    def outranks(self, distance: float, share: float) -> bool:
        """Whether it needs a label more than a class of this share and distance from another."""
        first, *between, last = self.shares
        has_grown = any(_GROWTH * first < last and first < size < last for size in between)
        if distance < _ONE_HUMP:
            return last > (_GROWN if has_grown else _SUDDEN)
        return has_grown and last > _OUTGROWING * share


def _foreseeing(model: PixelModel, first: Source, later: Iterable[Source]) -> PixelModel | None:
    """In place of the `first` frame's model, one that knows a newcomer; if any deserves a label.

    The first frame's classes keep the first labels, as they do where a newcomer is not foreseen.
    """
    has_only_colors = first.flow is None and first.extra is None  # which belong to their places
    if not has_only_colors or not (new := _newcomer(model, first, later)):
        return None
    wider = _fitted(
        _interleaved(first, new.source.pixels[new.mask]), [first, new.source], model.settings
    )
    chooses_k = model.settings.k is None
    wider = joined(wider, _ONE_HUMP) if chooses_k else wider
    old, now = (_seen(first, one)[0] for one in (model, wider))
    shares, distances = _shares(old, model.k)[model.codes - 1], class_distances(model)
    heirs = np.array([_shares(now[old == code], wider.k).argmax() + 1 for code in model.codes])
    labels = wider.labels.copy()
    for one, other in combinations(range(len(heirs)), 2):
        may_join = new.outranks(distances[one, other], min(shares[one], shares[other]))
        if heirs[one] == heirs[other] and not may_join:
            return None
        if chooses_k and may_join and distances[one, other] < _ONE_HUMP:
            kept, gone = heirs[one], heirs[other]
            labels[labels == gone] = heirs[heirs == gone] = kept
    is_new = ~np.isin(labels, heirs)
    numbers = renumbered(labels + wider.k * is_new) + 1
    return wider.with_labels(wider.gaussians, numbers) if is_new.any() else None


def _newcomer(model: PixelModel, first: Source, later: Iterable[Source]) -> _Newcomer | None:
    """What the model cannot explain, and did not meet at first, in its longest run of frames."""

    @cache
    def at_first() -> tuple[np.ndarray, np.ndarray]:
        labels, odd = _seen(first, model)
        return _shares(labels, model.k), cv2.dilate(odd.view(np.uint8), square(3)).view(bool)

    found, shares = None, list[float]()
    for source in later:
        before, usual = at_first()
        now, mask = _seen(source, model)
        mask &= ~usual
        share = np.count_nonzero(mask) / np.count_nonzero(now)
        stays = (_shares(now[~mask], model.k) >= _STAYING * before).all()
        shares = [*shares, share] if share > LEAST_NEWCOMER and stays else []
        if len(shares) >= (len(found.shares) if found else 2):
            found = _Newcomer(source, mask, shares)
            if len(shares) > 2 and share > _ENOUGH:
                break
    return found


def _seen(source: Source, model: PixelModel) -> tuple[np.ndarray, np.ndarray]:
    """A frame's labels, and the mask of its patches that are unlike every class."""
    features = _pixels.extract(source, model.transform)
    gain = model.gain_field(features)
    labels = result_of(features.source, model, model.soft_map(features, gain)).labels
    patches = strange(model.corrected(features.values, gain), model).view(np.uint8)
    patches = cv2.morphologyEx(patches, cv2.MORPH_OPEN, square(3))
    mask = cv2.resize(patches, source.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    return labels, mask.view(bool) & (labels > 0)


def _shares(labels: np.ndarray, k: int) -> np.ndarray:
    counts = np.bincount(labels.ravel(), minlength=k + 1)[1:]
    return counts / max(1, counts.sum())


def _interleaved(source: Source, others: np.ndarray) -> Source:
    """With as many pixels again, from (n, C) `others`, in stripes too thin for uneven light."""
    height = source.shape[0]
    order = np.argsort(np.tile(np.arange(height) // _STRIPE, 2), kind="stable")
    pixels = np.vstack([source.pixels, np.resize(others, source.pixels.shape)])[order]
    valid = None if source.valid is None else np.vstack([source.valid] * 2)[order]
    return replace(source, pixels=pixels, valid=valid)
