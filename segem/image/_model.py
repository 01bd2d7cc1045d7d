"""A model: Gaussians that tell labels apart by their looks alone, and so serve any image."""

from dataclasses import dataclass, replace

import numpy as np

from segem.features._filters import shape_within
from segem.image._embedding import Embedding
from segem.image._enlarging import MOST_VALUES
from segem.image._labelling import Labelling
from segem.image._sampling import some_places, valid_places
from segem.image._settings import Settings
from segem.image._spatial import SpatialPrior
from segem.image._tone_painter import are_clear
from segem.image._vectors import Vectors, as_points
from segem.mixture._em import EM, Fit
from segem.mixture._parameters import Parameters
from segem.mixture._split_merge import escape
from segem.mixture._starts import start

#: Pixels, over all images, that a model is fitted to.
TRAINING_PIXELS = 2**17
_DETAIL_SHARE = 1 / 8  # of those, so that a few specks are seen at all
_STEPS = 3


@dataclass(frozen=True)
class Model:
    """`owners` gives each Gaussian's label, from 0. A label may own several, or none."""

    embedding: Embedding
    parameters: Parameters
    owners: np.ndarray
    k: int

    def goes_by_tone(self, colors: int) -> bool:
        """Whether the first `colors` features alone tell the labels clearly apart."""
        one_each = np.array_equal(self.owners, range(self.k))
        return one_each and are_clear(self.parameters.marginal(slice(colors)))

    def label(self, vectors: Vectors) -> Labelling:
        """Apply the Gaussians as they are, with the spatial prior unless `smooth` is 0."""
        labelling = Labelling(vectors, self.parameters, self.owners, self.k)
        smooth = self.embedding.settings.smooth
        if not smooth:
            return labelling
        if self.goes_by_tone(vectors.colors):
            return replace(labelling, by_tone=True)
        # With no regions to merge, a finer grid is cheap, and keeps finer things.
        cells = MOST_VALUES / 4 / max(self.k, len(self.owners))
        vectors = vectors.enlarged(shape_within(vectors.scene.base, cells))
        maps = SpatialPrior(vectors, smooth).settle(self.parameters, self.owners, self.k, _STEPS)
        return replace(labelling, vectors=vectors, maps=maps)


def training_rows(
    vectors: Vectors, count: int, rng: np.random.Generator, least_trust: float = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The vectors of about `count` full-size pixels, and weights that add up to about 1."""
    scene = vectors.scene
    places = valid_places(scene.raster, count, rng)
    weights = np.full(len(places), 1 / max(1, len(places)))
    if scene.details:
        contrast = scene.details.contrast
        share = np.count_nonzero(contrast) / contrast.size / scene.area.mean()
        details = some_places(contrast, 1 + int(count * _DETAIL_SHARE), rng)
        ground = contrast.ravel()[places] == 0
        places = np.concatenate([places[ground], details])
        weights = np.concatenate(
            [weights[ground], np.full(len(details), share / max(1, len(details)))]
        )
    trust = scene.trust_at(places) if vectors.colors else vectors.trust[scene.cells_at(places)]
    return vectors.at(places), weights * np.where(trust < least_trust, 1e-9 * trust, trust)


def fit_gaussians(
    rows: np.ndarray, weights: np.ndarray, k: int, guess: Parameters, settings: Settings
) -> list[Parameters]:
    """The steps of the more likely run: from the `guess`, or from k-means. Largest label first."""
    points, rules, rng = as_points(rows, weights), settings.rules(rows.shape[1]), settings.rng()
    own = start(points, k, rules, {}, rng)

    def run(first: Parameters, moves: bool) -> tuple[float, list[Parameters]]:
        trail = [first]
        em = EM(rules, 1e-4, trim=settings.trim, report=lambda fit: trail.append(fit.parameters))
        fit = em.run(points, Fit(first))
        return (escape(em, points, fit, rng) if moves else fit).history[-1], trail

    runs = [run(own, moves=True)]
    if len(guess) == k:
        runs.append(run(rules.enforce(guess.normalised(), guess), moves=False))
    # A Gaussian may lie hidden under another. It would be a label that no pixel ever has.
    for _, trail in [*sorted(runs, key=lambda ended: -ended[0]), (0, [own])]:
        areas = np.bincount(points.assign(trail[-1]), weights, len(trail[-1]))
        if areas.all():
            break
    return [step[np.argsort(-areas, kind="stable")] for step in trail if len(step) == len(areas)]
