"""By pixels: a class for what the first frame lacks and later ones show, as plants on bare soil.

One frame cannot say whether its light and dark patches are two phases or one rough ground. So it is
fitted together with the newcomer's pixels, and the two compete for the labels.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations

import cv2
import numpy as np

from segem._core import Model, Source
from segem._ops import renumbered, square
from segem._pipeline._online import LEAST_NEWCOMER, class_distances, joined, strange, with_labels
from segem._pipeline._run import run
from segem.features import extract

#: Fits a model to the first of its arguments, with a transform that suits all the others.
Fitter = Callable[[Source, list[Source]], Model]

# Tuned on plants and colonies drawn over real and generated ground, against real nuclei and alloys.
_ONE_HUMP = 1.5  # a Bhattacharyya distance; the halves of a Gaussian are at 0.9
# The share of the frame from which a newcomer outranks the halves of one hump, if it has grown and
# if it came at once, as debris does. To outrank a true class, it must grow to this share of that.
_GROWN, _SUDDEN, _OUTGROWING = 0.005, 0.03, 0.5
_GROWTH = 2.0  # times its first share, with a frame between
_STAYING = 0.5  # of its share; a class that keeps less has changed its look, and nothing has come
_ENOUGH = 0.25  # of the frame; it then outranks all that it can
_STRIPE = 8  # rows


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


def foreseeing(model: Model, first: Source, later: Iterable[Source], fit: Fitter) -> Model | None:
    """In place of the `first` frame's model, one that knows a newcomer; if any deserves a label.

    The first frame's classes keep the first labels, as they do where a newcomer is not foreseen.
    """
    if not (new := _newcomer(model, first, later)):
        return None
    wider = fit(_interleaved(first, new.source.pixels[new.mask]), [first, new.source])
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
    return with_labels(wider, wider.gaussians, numbers) if is_new.any() else None


def _newcomer(model: Model, first: Source, later: Iterable[Source]) -> _Newcomer | None:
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


def _seen(source: Source, model: Model) -> tuple[np.ndarray, np.ndarray]:
    """A frame's labels, and the mask of its patches that are unlike every class."""
    done = run(source, model.settings, model=model, features=extract(source, model.transform))
    patches = strange(done.state.features, model).view(np.uint8)
    patches = cv2.morphologyEx(patches, cv2.MORPH_OPEN, square(3))
    mask = cv2.resize(patches, source.shape[::-1], interpolation=cv2.INTER_NEAREST_EXACT)
    return done.result.labels, mask.view(bool) & (done.result.labels > 0)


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
