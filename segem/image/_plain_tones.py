"""Pictures made of a few clearly different tones: logos, print, stained cells however crowded.

Tone alone segments these, and better than regions do, which would take a crowd for a texture.
"""

import numpy as np

from segem.cluster._grouping import Grouping
from segem.cluster._sums import gaussians_by
from segem.image._classes import Classes
from segem.image._model import training_rows
from segem.image._sampling import some_places, valid_places
from segem.image._scene import Scene
from segem.image._spatial import RIDGE
from segem.image._tone_painter import CLEAR_GAP, are_clear, gaps
from segem.image._vectors import Vectors, as_points
from segem.mixture._em import EM, Fit
from segem.mixture._m_step import Rules
from segem.mixture._parameters import Parameters
from segem.mixture._starts import start

# Tuned on drawn slides, logos and stripes. Distances are Bhattacharyya's.
_SAMPLE, _COMPONENTS = 6000, 10
_LEAST_CONTRAST = 20.0
_TRUSTED = 0.5
_LOST = 0.25
_RARE, _DETOUR = 0.005, 1.1
_LARGE = (
    0.08  # the share of the picture from which a class of regions is a texture in its own right
)
_SAME_MIXTURE, _OTHER_TEXTURE = 0.25, 1.0


def plain_tones(
    vectors: Vectors, classes: Classes, k: int | None, rng: np.random.Generator
) -> Parameters | None:
    """A Gaussian for each of k tones, if the picture is such. `classes` are its regions'."""
    if not vectors.colors or vectors.guides > vectors.colors:
        return None
    tones = _separate_tones(vectors.colors_only(), rng)
    if len(tones) < (k or 2) or _are_textures(tones, vectors, classes, rng):
        return None
    is_ground = np.arange(len(tones)) == tones.weights.argmax()
    grouping = Grouping(tones, is_ground[:, None] != is_ground)
    grouping.join_look_alikes(k or 2)
    grouping.join_down_to(k or len(tones))
    tones = grouping.classes.normalised()
    return tones if are_clear(tones) and not _lose_details(tones, vectors.scene, rng) else None


def _lose_details(tones: Parameters, scene: Scene, rng: np.random.Generator) -> bool:
    """Whether many details have the tone of their own ground, as faint cells among bright do."""
    if scene.details is None:
        return False
    places = scene.details.cores(some_places(scene.details.contrast, _SAMPLE, rng))
    own = as_points(scene.tone_at(places)).assign(tones)
    ground = as_points(scene.details.ground[scene.cells_at(places)]).assign(tones)
    return bool(np.mean(own == ground) > _LOST)


def _separate_tones(colors: Vectors, rng: np.random.Generator) -> Parameters:
    """Fit many Gaussians, and join every chain of them that has no clear gap."""
    rows, weights = training_rows(colors, _SAMPLE, rng, least_trust=_TRUSTED)
    points = as_points(rows, weights)
    rules = Rules(points.units.scale, reg_covar=RIDGE)
    first = Fit(start(points, _COMPONENTS, rules, {}, rng, seedings=1))
    tones = EM(rules, max_iter=8, accelerate=False).run(points, first).parameters
    while len(tones) > 1:
        clearness = np.minimum(tones.distances() / CLEAR_GAP, gaps(tones) / _LEAST_CONTRAST)
        np.fill_diagonal(clearness, np.inf)
        if clearness.min() >= 1:
            break
        tones = tones.joined(*sorted(divmod(int(clearness.argmin()), len(tones))))
    return tones[[not _is_blend(tones, tone) for tone in range(len(tones))]]


def _is_blend(tones: Parameters, tone: int) -> bool:
    """Whether a rare tone lies between two others, as the narrow gaps between things do."""
    distances = gaps(tones)
    detours = np.add.outer(distances[tone], distances[tone])
    return bool(
        tones.weights[tone] < _RARE
        and (detours < _DETOUR * distances)[np.isfinite(distances)].any()
    )


def with_all_features(tones: Parameters, vectors: Vectors, rng: np.random.Generator) -> Parameters:
    """The Gaussian, over all the features, of the pixels of each tone."""
    rows, weights = training_rows(vectors, _SAMPLE, rng)
    nearest = as_points(rows[:, : vectors.colors]).assign(tones)
    return gaussians_by(nearest, rows, weights, len(tones), RIDGE)


def _are_textures(
    tones: Parameters, vectors: Vectors, classes: Classes, rng: np.random.Generator
) -> bool:
    """Whether the regions show more than tones can: textures, and not things on a ground."""
    scene = vectors.scene
    places = valid_places(scene.raster, _SAMPLE, rng)
    counts = np.zeros((len(classes.looks), len(tones)))
    found = as_points(scene.tone_at(places)).assign(tones)
    np.add.at(counts, (classes.cells[scene.cells_at(places)], found), 1)
    large = counts.sum(1) > _LARGE * len(places)
    if not large.any():
        return True
    mixtures = counts[large] / counts[large].sum(1, keepdims=True)
    alike = np.abs(mixtures[:, None] - mixtures).sum(2) / 2 < _SAME_MIXTURE
    told_apart_by_texture = alike & (classes.looks[large].distances() > _OTHER_TEXTURE)
    ground = mixtures[:, tones.weights.argmax()]
    woven_of_other_tones = (mixtures.max(1) < 1 - _SAME_MIXTURE) & (ground < _LARGE)
    return bool(told_apart_by_texture.any() or woven_of_other_tones.any())
