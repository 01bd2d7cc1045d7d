"""One shot's mixture, carried from frame to frame by warm-started EM."""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from segem.cluster._sums import gaussians_by
from segem.features._filters import blur, length, square
from segem.image._labelling import Labelling, as_numbered
from segem.image._model import Model
from segem.image._picture import Picture
from segem.image._scene import Scene
from segem.image._spatial import RIDGE, SpatialPrior, one_hot
from segem.image._vectors import Vectors
from segem.mixture._points import Points
from segem.result import Segmentation

# Tuned on still scenes with noise, and on drawn objects that move, leave and return.
_STEPS = 3
# A cell has changed if it differs by this many times what most do, within these units of tone.
_TIMES_THE_NOISE, _CHANGE_LIMITS = 2.5, (4.0, 10.0)
_LEARN_EVERY, _RATE = 2, 0.25  # frames; and how far a Gaussian then moves towards its pixels
_STRANGE = 3.0  # deviations a feature, beyond which a cell is something new, and teaches nothing
_LEAST_NEWCOMER = 5e-4  # of the frame; something new of this size takes a label that is free
_CERTAIN = 1e4


@dataclass(frozen=True)
class _Held:
    """Each cell as it was when it last changed: its blurred guide, its maps and its pixels."""

    guide: np.ndarray
    maps: np.ndarray
    scene: Scene

    def updated(self, now: "_Held") -> "_Held":
        """Take over the cells that have changed. Slow change adds up in time; noise never."""
        if self.scene.raster.pixels.shape != now.scene.raster.pixels.shape:
            return now
        change = length(now.guide - self.guide)
        limit = np.clip(_TIMES_THE_NOISE * np.median(change[::2, ::2]), *_CHANGE_LIMITS)
        changed = cv2.dilate((change > limit).view(np.uint8), square(3)) > 0
        guide = np.where(changed[..., None], now.guide, self.guide)
        maps = np.where(changed[..., None], now.maps, self.maps)
        return _Held(guide, maps, now.scene.except_for(~changed, self.scene))


class Tracker:
    """Labels frames with a model. If it `adapts`, the Gaussians follow slow changes of light."""

    def __init__(self, model: Model, adapts: bool) -> None:
        self.model, self._adapts = model, adapts
        self._held: _Held | None = None
        self._count = 0

    def segment(self, picture: Picture) -> Segmentation:
        model, embedding = self.model, self.model.embedding
        vectors = embedding.vectors(embedding.scene(picture, quick=self._adapts), picture)
        settings, smooth = embedding.settings, embedding.settings.smooth
        if not self._adapts and (not smooth or model.goes_by_tone(vectors.colors)):
            return as_numbered(model.label(vectors), settings)  # exact to the pixel

        # The neighbours' say starts afresh in each frame, or small things would wear away.
        prior = SpatialPrior(vectors, smooth)
        maps = prior.settle(model.parameters, model.owners, model.k, _STEPS if smooth else 1)
        self._count += 1
        if self._adapts and (self._count % _LEARN_EVERY == 0 or len(model.owners) < model.k):
            self._learn(vectors, prior.points, maps.argmax(2).ravel())
        if len(self.model.owners) > len(model.owners):  # a newcomer gets its label at once
            model = self.model
            maps = prior.settle(model.parameters, model.owners, model.k, _STEPS)
        labelling = Labelling(vectors, model.parameters, model.owners, model.k)
        if not smooth:
            return as_numbered(labelling, settings)
        now = _Held(blur(vectors.guide, 1), maps, vectors.scene)
        self._held = held = self._held.updated(now) if self._held else now
        steady = replace(labelling, vectors=replace(vectors, scene=held.scene), maps=held.maps)
        return as_numbered(labelling, settings, steady.painter())

    def _learn(self, vectors: Vectors, points: Points, winners: np.ndarray) -> None:
        """One step of stepwise EM. A label with no cells lies dormant, just as it was."""
        parameters, d = self.model.parameters, vectors.values.shape[2]
        # Weights stay, so that a dormant label is as ready to return as it ever was.
        rules = replace(self.model.embedding.settings.rules(d), frozen=("weights",))
        surprise = parameters.log_peaks[winners] - points.posterior(parameters, lambda fit, _: fit)
        strange = surprise > _STRANGE**2 * d / 2
        weights = (vectors.scene.area * vectors.trust).ravel()
        if (teaching := weights * ~strange).any():
            own = (one_hot(winners, len(parameters)) - 1) * np.float32(_CERTAIN)
            statistics = points.weighted(teaching).statistics(parameters, log_prior=own)
            parameters = rules.blend(statistics, parameters, _RATE)
        if len(parameters) < self.model.k:
            patches = cv2.erode(strange.reshape(vectors.scene.grid).view(np.uint8), square(3))
            if (new := weights * patches.ravel()).sum() > _LEAST_NEWCOMER * weights.sum():
                rows = vectors.filled.reshape(-1, d)
                parameters += gaussians_by(
                    np.zeros(len(rows), int), rows, new / weights.sum(), 1, RIDGE
                )
                parameters = rules.enforce(parameters, parameters.normalised())
        self.model = replace(self.model, parameters=parameters, owners=np.arange(len(parameters)))
