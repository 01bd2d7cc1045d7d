"""An image on its way through the pipeline."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from segem._core import FeatureMap, Model, Prompts, Stage
from segem._regions import Leaves

#: One term of the log prior. It takes the current (h, w, classes) responsibilities, and
#: gives None if it has nothing to say yet.
Prior = Callable[[np.ndarray], np.ndarray | None]


@dataclass(frozen=True)
class Partition:
    """What a clusterer of superpixels found: each leaf's class, and perhaps a tree of them."""

    leaves: Leaves
    classes: np.ndarray
    linkage: np.ndarray | None = None


@dataclass(frozen=True)
class State:
    """What a start sets up, and inference carries on.

    Attributes
    ----------
    features, model
    q : (h, w, classes) float32
        The responsibilities on the features' grid; all 0 while nothing is known.
    priors : the terms of the log prior
    rates : one for each step of mean-field EM: how far the model then moves towards its pixels
    weights : (h, w), optional
        The sample weights for those moves, in place of the features' own.
    names_labels : bool
        Whether the model's labels mean something. Otherwise they are trimmed, and ordered.
    given : Model, optional
        The model as it came, before it was set to this image's exposure.
    gain, prompts, partition, stages
        What the decoder must heed: uneven light on the grid, marks, a clusterer's classes. And
        what the animation shows.
    """

    features: FeatureMap
    model: Model
    q: np.ndarray
    priors: tuple[Prior, ...] = ()
    rates: tuple[float, ...] = ()
    weights: np.ndarray | None = None
    names_labels: bool = False
    gain: np.ndarray | None = None
    prompts: Prompts | None = None
    partition: Partition | None = None
    stages: tuple[Stage, ...] = ()
    given: Model | None = None


def blank(features: FeatureMap, model: Model) -> np.ndarray:
    """The responsibilities before the first step."""
    return np.zeros((*features.grid.shape, len(model.codes)), np.float32)
