"""The steps that led to a result, kept cheaply for an animation."""

from functools import partial

import numpy as np

from segem.cluster._merging import MergeTree
from segem.image._classes import Classes
from segem.image._vectors import Vectors, as_points
from segem.mixture._parameters import Parameters
from segem.result import _Stage

_CUTS_SHOWN = 8


def region_stages(tree: MergeTree, classes: Classes, steps: list[np.ndarray]) -> tuple[_Stage, ...]:
    """Regions merging, their grouping into classes, and the maps after each step of EM."""
    k, superpixels = len(classes.looks), len(tree.joins) + 1
    fewest = min(max(k, tree.natural_count()), superpixels)
    counts = dict.fromkeys(
        np.geomspace(superpixels, fewest, _CUTS_SHOWN).round().astype(int).tolist()
    )
    captions = [f"{k} classes", *(f"EM step {n}" for n in range(1, len(steps) + 1))]
    cells = [classes.cells, *(maps.argmax(2) for maps in steps)]
    return (
        *(_Stage(f"{count} regions", partial(tree.cut, count)) for count in counts),
        *(
            _Stage(caption, labels.astype(np.uint8).copy, np.arange(1, k + 1))
            for caption, labels in zip(captions, cells, strict=True)
        ),
    )


def mixture_stages(vectors: Vectors, trail: list[Parameters]) -> tuple[_Stage, ...]:
    numbers = np.arange(1, len(trail[-1]) + 1)
    return tuple(
        _Stage(f"EM step {n}" if n else "start", partial(_assign, vectors.values, step), numbers)
        for n, step in enumerate(trail)
    )


def _assign(values: np.ndarray, parameters: Parameters) -> np.ndarray:
    return as_points(values).assign(parameters).reshape(values.shape[:2])
