"""The ways to segment a clip. Each checks its settings when it is made, before any work starts."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from segem._core import DEFAULT_OPTIONS, ReadOptions, Result, by_label, checked_deep
from segem._motion import CAMERAS, FollowPrompts, find_layers, find_moving, follow_marked
from segem._pipeline import checked_k, ready_weights
from segem._util import one_of
from segem.errors import InputError
from segem.features import load_network
from segem.image import ImageSegmenter
from segem.io import Clip
from segem.video import VideoSegmenter

Options = dict[str, Any]


@dataclass(frozen=True)
class ClipTask:
    """It travels to the workers, so `results` must pickle.

    Attributes
    ----------
    results : takes a clip to its frames' results
    options : all that the results depend on, for a fingerprint
    names : {label: name or None}, or empty unless the labels are known beforehand
    reading : how the clip is to be read
    """

    results: Callable[[Clip], Iterator[Result]]
    options: Any
    names: Mapping[int, str | None] = field(default_factory=dict)
    reading: ReadOptions = DEFAULT_OPTIONS


def checked_task(task: str, settings: Options, model: ImageSegmenter | None) -> ClipTask:
    if one_of("task", task, ("video", *_OTHERS)) == "video":
        return _by_looks(settings, model)
    make, known = _OTHERS[task]
    if unknown := ["model"] * bool(model) + sorted(settings.keys() - known):
        raise InputError(f"{task} takes no such settings: {', '.join(unknown)}")
    return make(**settings)


def _by_looks(given: Options, segmenter: ImageSegmenter | None) -> ClipTask:
    settings = VideoSegmenter(model=segmenter, **given)._settings
    model = segmenter._model.for_use({"deep": settings.deep}) if segmenter else None
    labels = model.codes.tolist() if model else range(1, (settings.k or 0) + 1)
    names = model.names if model else by_label(settings.names, labels) if labels else {}
    return ClipTask(
        partial(_segmented, given, segmenter),
        (settings.as_options(), ready_weights(settings, model)),
        {label: names.get(label) for label in labels},
        settings.reading,
    )


def _segmented(given: Options, model: ImageSegmenter | None, clip: Clip) -> Iterator[Result]:
    return VideoSegmenter(model=model, **given)._run(clip)


def _layers(k: Any = "auto") -> ClipTask:
    return ClipTask(partial(find_layers, k=checked_k(k)), checked_k(k))


def _moving(camera: Any = "auto", valid: Any = None, deep: Any = False) -> ClipTask:
    camera, deep = one_of("camera", camera, CAMERAS), checked_deep(deep)
    results = partial(find_moving, camera=camera, valid=valid, deep=deep)
    options = camera, valid, *([load_network(deep).weights.digest] if deep else [])
    return ClipTask(results, options, dict.fromkeys((1, 2)))


def _following(**given: Any) -> ClipTask:
    prompts = FollowPrompts.checked(**given)
    mask, settings = prompts.mask, prompts.settings
    options = (
        [[int(index), mask[index]] for index in mask] if isinstance(mask, Mapping) else mask,
        prompts.scribbles,
        prompts.pointing.as_options(),
        settings.as_options(),
        ready_weights(settings, None),
    )
    return ClipTask(partial(follow_marked, prompts=prompts), options)


_OTHERS: dict[str, tuple[Callable[..., ClipTask], Collection[str]]] = {
    "layers": (_layers, {"k"}),
    "moving": (_moving, {"camera", "valid", "deep"}),
    "follow": (_following, {"mask", "box", "inside", "outside", "scribbles", "names", "deep"}),
}
