"""Fitting a model to the first frame of a shot."""

from dataclasses import replace

import numpy as np

from segem.features._scaling import Scaling
from segem.image._embedding import Embedding
from segem.image._model import TRAINING_PIXELS, Model, training_rows
from segem.image._picture import Picture
from segem.image._settings import Settings
from segem.image._training import Shown, fit_model

_DUPLICATE = 0.1  # a Bhattacharyya distance
_OUTGROWN = 0.25
_DIMMEST = 1 / 8  # of white; a darker frame is not stretched further


def fit_shot(picture: Picture, settings: Settings) -> Model:
    """A model with k labels, of which those that the frame does not show own no Gaussian yet."""
    rng = settings.rng()
    embedding = Embedding.for_tone([picture], settings)
    embedding = replace(embedding, scaling=_with_headroom(embedding))
    scene = embedding.scene(picture, quick=True)
    embedding = embedding.completed([scene], 1)
    vectors = embedding.vectors(scene, picture)
    rows, weights = training_rows(vectors, TRAINING_PIXELS // 4, rng)
    shown = Shown.by(vectors, rng)
    # More Gaussians than there are plain tones would only outline them, or split their noise.
    if settings.k and (shown.by_tone or len(shown.looks) == 1):
        embedding = replace(
            embedding, settings=replace(settings, k=min(settings.k, len(shown.looks)))
        )
    model = fit_model(embedding, rows, weights, [shown])
    embedding = replace(model.embedding, settings=replace(model.embedding.settings, k=settings.k))
    # Two labels for one look would flicker. The second is better kept for something that comes.
    distinct = model.parameters.without_duplicates(_DUPLICATE)
    distinct = (
        distinct[np.argsort(-distinct.weights, kind="stable")]
        if len(distinct) < model.k
        else distinct
    )
    k = settings.k or max(2, len(distinct))
    return Model(embedding, distinct, np.arange(len(distinct)), k)


def _with_headroom(embedding: Embedding) -> Scaling:
    """Later frames may hold things brighter, darker or more colourful than the first."""
    scaling, kind = embedding.scaling, embedding.kind
    white = 1 if kind.is_rgb else 255 * (kind.bits == 8)
    if not white or scaling.low.min() < 0:
        return scaling
    top = np.clip(2 * (scaling.low + scaling.span).max(), _DIMMEST * white, white)
    span = np.full_like(scaling.span, top)
    return replace(scaling, low=0 * span, span=span, mix=None if kind.is_rgb else scaling.mix)


def outgrows(small: np.ndarray, scaling: Scaling) -> bool:
    """Whether much of a thumbnail is brighter than a shot's scaling can tell apart."""
    return bool(np.mean((small > scaling.low + 1.2 * scaling.span).any(2)) > _OUTGROWN)
