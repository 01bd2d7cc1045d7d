"""Answering prompts by pixels, where a box and clicks mean "this material"."""

from dataclasses import replace
from functools import cache, cached_property, partial

import cv2
import numpy as np

from segem._core import OBJECT, REST, Pointing, Prompts, Result, Settings, SoftMap, Source
from segem._inference import ResultMap, click_label, constrain, redecoded
from segem._ops import Window, blur, class_areas, length, padded
from segem._pixels._features import PixelFeatures, with_marked_margins
from segem._pixels._method import Marks, apply, finished, fit_alone, predict
from segem._pixels._model import PixelModel
from segem._pixels._preparing import features_of
from segem.features import Transform

_RIM = 0.15  # of a box's side: the band around it that shows what the object is not
_ENRICHED = 1.5  # a class of the object is this many times as common in the box as in that band
_STROKE_SHARE = 0.1  # a class of the object has at least this much of its strokes
_NEGLIGIBLE = 1e-30
# A click turns the patch of its class that it hits, up to this many pixels away.
_REACH = 32
_ALIKE = 12.0  # colour units


class Prompted:
    """One image. Each part is made when prompts first need it. It serves one thread at a time."""

    def __init__(self, source: Source, settings: Settings, scaled: Transform) -> None:
        self._settings = settings
        self._features = cache(partial(features_of, source, settings, scaled))

    def answer(self, prompts: Prompts, settings: Settings) -> Result:
        """Marks of two classes teach them. Otherwise the prompts pick among the image's own."""
        picks = prompts.seeks_object and len(prompts.codes) < 2
        features = with_marked_margins(self._features(not picks), prompts)
        if picks:
            model = _picked(features, self._materials, settings, prompts)
        else:
            marks = Marks(settings, features.transform)
            marks.add(features, prompts)
            model = marks.fit(features.source.name)
        soft = predict(features, model)
        return finished(features, model, _obeying(soft, features, prompts, model.codes), soft)

    @cached_property
    def _materials(self) -> PixelModel:
        """The classes that the image shows without any marks; two at least."""
        for k in (None, 2):
            model = fit_alone(self._features(False), replace(self._settings, k=k, names=None))
            if model.k > 1:
                break
        return model


def correct(features: PixelFeatures, model: PixelModel, prompts: Prompts) -> Result:
    """A model's result, where the prompts say nothing else. A box only bounds a material."""
    features = with_marked_margins(features, prompts)
    result = apply(features, model)
    soft = _obeying(ResultMap(result), features, prompts, model.codes)
    return redecoded(result, soft, model.codes)


def _obeying(
    soft: SoftMap, features: PixelFeatures, prompts: Prompts, codes: np.ndarray
) -> SoftMap:
    """Each click that the rest leaves unsatisfied turns its patch."""
    unclicked = replace(prompts, pointing=Pointing(prompts.pointing.box))
    before, patches = constrain(soft, unclicked, codes), []
    for (x, y), label in prompts.pointing.clicks:
        around, spot = padded((slice(y, y + 1), slice(x, x + 1)), _REACH, prompts.marks.shape)
        labels = before.labels(around)
        if (codes[labels[spot].item()] == OBJECT) != (label == OBJECT):
            free = (labels == labels[spot]) & (prompts.marks[around] == 0)
            color = features.scaling(features.source.read(around)[0])
            patches.append((around, _patch(free, color, spot), click_label(label)))
    return constrain(soft, prompts, codes, patches)


def _patch(free: np.ndarray, color: np.ndarray, spot: Window) -> np.ndarray:
    """The `free` piece that holds a spot. If that goes out of reach, its near and like part."""

    def piece(mask: np.ndarray) -> np.ndarray:
        pieces = cv2.connectedComponents(mask.view(np.uint8), connectivity=4)[1]
        return mask & (pieces == pieces[spot])

    y, x = np.indices(free.shape)
    is_near = np.hypot(y - spot[0].start, x - spot[1].start) < _REACH
    if is_near[whole := piece(free)].all():
        return whole
    smooth = blur(np.nan_to_num(color), 0.7)
    return piece(whole & is_near & (length(smooth - smooth[spot]) < _ALIKE))


def _picked(
    features: PixelFeatures, model: PixelModel, settings: Settings, prompts: Prompts
) -> PixelModel:
    """A model, with each class renamed as the object or the rest."""
    source = features.source
    classes = source.labelled(predict(features, model).labels)
    if box := prompts.pointing.window:
        chosen = _in_box(classes, source.valid, box, model.k)
    else:
        chosen = np.zeros(model.k, bool)
        chosen[[classes[y, x] for x, y in prompts.pointing.inside]] = True
    if OBJECT in prompts.codes:
        under = class_areas(classes, model.k, prompts.marks == OBJECT)
        chosen |= under >= min(_STROKE_SHARE * under.sum(), under.max())
    gaussians, labels = model.gaussians, np.where(chosen, OBJECT, REST)[model.classes]
    if chosen.all():  # the rest needs a Gaussian, though no pixel will be given to it
        gaussians += replace(gaussians[:1], weights=np.array([_NEGLIGIBLE]))
        labels = np.append(labels, REST)
    return replace(model, settings=settings, gaussians=gaussians, labels=labels, k=OBJECT)


def _in_box(classes: np.ndarray, valid: np.ndarray | None, box: Window, k: int) -> np.ndarray:
    """Which classes gather in the box; one at least. Its own outline counts as lying around it."""
    around, inner = padded(box, round(_RIM * classes[box].size ** 0.5), classes.shape)
    is_inner = np.zeros(classes[around].shape, bool)
    is_inner[inner][1:-1, 1:-1] = True
    usable = True if valid is None else valid[around]
    within, rim = (
        class_areas(np.ascontiguousarray(classes[around]), k, part & usable) + 0.5
        for part in (is_inner, ~is_inner)
    )
    gains = within / within.sum() - _ENRICHED * rim / rim.sum()
    return (gains > 0) | (gains == gains.max())
