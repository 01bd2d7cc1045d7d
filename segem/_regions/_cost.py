"""The learnt merge cost: a small net's log odds that people would part two regions."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

import numpy as np

from segem._core import Patches, Weights
from segem._ops import Shape, blur, length, resize

#: Boundaries are predicted for this many cells along each side of a patch.
CELLS = 4
#: What is summed along a border, beside the cues that need no network.
DEEP_BORDER_CUES = (
    "predicted boundary",
    "the same, against its surroundings",
    *(f"change of the embedding of layer {n}" for n in (1, 2, 3)),
)


@dataclass(frozen=True)
class Probe:
    """Linear probes: what people's segmentations say of one pretrained network's features.

    metric : (layers, D, E)
        To embeddings, in which patches lie far apart if people part them, and else close.
    readout : (layers * D + 1, CELLS²)
        From all layers and a constant: how many people draw a boundary through each cell.
    """

    metric: np.ndarray
    readout: np.ndarray

    def embeddings(self, patches: Patches) -> np.ndarray:
        """(layers, rows, columns, E), about the picture's mean."""
        embedded = patches.directions @ self.metric[:, None]
        return embedded - embedded.mean((1, 2), keepdims=True)

    def border_cues(self, patches: Patches, shape: Shape) -> list[np.ndarray]:
        """An (h, w) map for each of the `DEEP_BORDER_CUES`."""
        rows, columns = patches.shape
        predicted = patches.stacked @ self.readout[:-1] + self.readout[-1]
        cells = predicted.reshape(rows, columns, CELLS, CELLS).swapaxes(1, 2)
        boundary = blur(cells.reshape(rows * CELLS, columns * CELLS), 0.6).clip(0)
        relative = boundary / (blur(boundary, CELLS) + 0.05)
        maps = boundary, relative, *map(_change, self.embeddings(patches))
        return [resize(values, shape) for values in maps]


def _change(embedding: np.ndarray) -> np.ndarray:
    """How far neighbouring patches differ, on a grid that is fine enough to lie between them."""
    shape = CELLS * embedding.shape[0], CELLS * embedding.shape[1]
    squares = np.zeros(shape, np.float32)
    for axis in (0, 1):
        steps = length(np.diff(embedding, axis=axis))
        steps = np.pad(steps, [(1, 1) if n == axis else (0, 0) for n in (0, 1)], "edge")
        fine = resize(steps, (CELLS * steps.shape[0], CELLS * steps.shape[1]))
        squares += fine.take(np.arange(shape[axis]) + CELLS // 2, axis) ** 2
    return np.sqrt(squares)


#: `scripts/fit_merge_cost.py` writes it.
MERGE_COST_FILE = Path(__file__).with_name("merge_cost.json")


def deep_cost_file(weights: Weights) -> Path:
    """`scripts/fit_deep_cost.py` writes it. Its name is all that ties a cost to its weights."""
    return Path(__file__).with_name(f"merge_cost_{weights.digest[:16]}.npz")


@dataclass(frozen=True)
class MergeCost:
    """cost = output · relu(hidden @ cues + biases) + offset.

    A merge that costs more than 0 crosses a boundary that people would draw. A cost with a
    `probe` also sees the cues of one pretrained network.
    """

    hidden: np.ndarray
    biases: np.ndarray
    output: np.ndarray
    offset: float
    probe: Probe | None = None

    @classmethod
    @cache
    def learnt(cls) -> Self:
        stored = json.loads(MERGE_COST_FILE.read_bytes())
        arrays = (np.array(stored[name], np.float32) for name in ("hidden", "biases", "output"))
        hidden, biases, output = arrays
        return cls(hidden, biases, output, stored["offset"])

    @classmethod
    @cache
    def learnt_for(cls, weights: Weights) -> Self | None:
        """The cost that was learnt with these very weights, if there is one."""
        if not (path := deep_cost_file(weights)).exists():
            return None
        with np.load(path) as file:
            stored = {name: array.astype(np.float32) for name, array in file.items()}
        probe = Probe(stored["metric"], stored["readout"])
        net = stored["hidden"], stored["biases"], stored["output"]
        return cls(*net, float(stored["offset"]), probe)
