"""The pipeline. A still, a model, scribbles and a video frame differ only in its arguments."""

from dataclasses import dataclass, replace

from segem._core import FeatureMap, Model, Prompts, Result, Settings, Source
from segem._pipeline._close_up import pasted
from segem._pipeline._finish import finish
from segem._pipeline._infer import infer
from segem._pipeline._initialize import initialize
from segem._pipeline._settings import require_pointable
from segem._pipeline._state import State
from segem._pipeline._study import Study
from segem._pipeline._temporal import Memory
from segem._pipeline._transforms import features_of
from segem.features import extract


@dataclass(frozen=True)
class Run:
    """A `result`, and the `state` on the grid that it was decoded from."""

    result: Result
    state: State


def run(
    source: Source,
    settings: Settings,
    *,
    model: Model | None = None,
    prompts: Prompts | None = None,
    previous: Memory | None = None,
    rate: float = 0.0,
    study: Study | None = None,
    features: FeatureMap | None = None,
) -> Run:
    """Segment an image on its own terms, from `prompts`, or with a `model`.

    A model learns from the image at `rate`. `previous` is what a video's earlier frames showed.
    A `study` of this image and these settings saves work when only the prompts have changed.
    So do the `features` that a model was fitted to, when only the model has.
    """
    study = study or Study(source, settings)
    if prompts and prompts.pointing:
        require_pointable(settings, prompts.labels[-1])
        if window := study.window_for(prompts):
            near = study.close_up(window)
            done = run(near.source, settings, prompts=prompts.within(window), study=near)
            return Run(_with_pointing(pasted(done.result, source, window), prompts), done.state)
    if model:
        sampled = bool(rate or previous) or model.flattens is not False
        features = features or extract(source, model.transform, sampled)
    else:
        if prompts and prompts.names:
            settings = replace(settings, names=prompts.names)
        settings = settings.named(prompts.labels if prompts else None)
        features = study.features(prompts) if prompts else features_of(source, settings)
    state = initialize(features, settings, model, prompts, rate, study)
    if previous:
        state = previous.as_prior(state)
    state = infer(state)
    result = finish(state)
    if result._source.pixels.shape != source.pixels.shape:  # grey under a model of colour, or so
        own = replace(result._source, pixels=source.pixels, is_rgb=source.is_rgb)
        result = replace(result, _source=own)
    of_the_file = tuple(f"{source.name}: {note}" for note in source.notes)
    of_the_prompts = prompts.doubts if prompts else ()
    result = replace(result, _notes=of_the_file + of_the_prompts + result._notes)
    if previous:
        result = replace(result, labels=previous.held(state, result.labels))
    return Run(_with_pointing(result, prompts) if prompts else result, state)


def _with_pointing(result: Result, prompts: Prompts) -> Result:
    return replace(result, _options=result._options | prompts.pointing.as_options())
