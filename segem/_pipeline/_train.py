"""Learning a model from images, of which one is held at a time."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from segem._core import PIXELS, FeatureMap, Model, Prompts, Settings, Source, Transform
from segem._ops import Lighting
from segem._pipeline._fit_marks import (
    BROAD,
    CLOSE,
    MARKED_PIXELS,
    Marked,
    fit_marks,
    marked_indices,
    require_classes,
    rows_at,
)
from segem._pipeline._fit_pixels import fit_pixels
from segem._pipeline._fit_sample import SAMPLE_PIXELS, Sample, fit_gaussians
from segem._pipeline._lattice import Lattice
from segem._pipeline._light import Light, gain_field
from segem._pipeline._readout import MarkedPatches
from segem._pipeline._transforms import fit_transform, studied, with_marked_margins
from segem._regions import MergeTree, RegionGraph, common_classes, find_classes
from segem.features import extract
from segem.mixture import Parameters

#: Gives the prompts of the image at an index, given that image.
PromptsOf = Callable[[int, Source], Prompts | None]

_LATTICES = 2**17  # points, over several images
_UNMARKED_PIXELS = 2**13
_MOST_MARKED = 8 * MARKED_PIXELS  # of a class
# With no regions to merge, a model labels on a finer grid, of up to so many pixels times Gaussians.
_FINER_VALUES = 2**22
# In nats: colour may move a border, but not make a fence a horse. Tuned on half the DAVIS clips.
_CAP_BESIDE_READOUT = 6.0


def train(
    sources: Sequence[Source],
    settings: Settings,
    prompts_of: PromptsOf | None = None,
) -> Model:
    """One model for all the images."""
    settings = settings if prompts_of else settings.named()
    transform = fit_transform(sources, settings, prompts_of is not None, live=False)
    trainer, close = Trainer(settings, transform, len(sources)), studied(len(sources))
    sizes: list[int] = []
    for index, source in enumerate(sources):
        if not source.is_void:
            if prompts_of:
                prompts = prompts_of(index, source)
                # A network is slow, and its readout learns nothing from an image without marks.
                needed = transform if prompts else replace(transform, weights=None)
                trainer.add_marked(extract(source, needed), prompts)
            else:
                trainer.add(extract(source, transform), closely=index in close or not sizes)
            sizes.append(source.shape[0] * source.shape[1])
    model = trainer.fit("the images", for_others=True)
    if transform.by == PIXELS:
        return model
    finer = _FINER_VALUES / len(model.gaussians)
    return replace(model, inference_pixels=finer, learnt_sizes=(min(sizes), max(sizes)))


class Trainer:
    """Keeps a bounded sample of each of `count` images, and then fits one model to them all."""

    def __init__(self, settings: Settings, transform: Transform, count: int = 1) -> None:
        self._settings, self._transform, self._count = settings, transform, count
        self._rng = settings.rng()
        self._lattices: list[Lattice] = []
        self._samples: list[Sample] = []
        self._classes: list[Parameters] = []  # those that single images show
        self._unmarked: list[np.ndarray] = []
        self._marked: Marked = {}
        self._patches = MarkedPatches(self._rng)
        self._lighting: Lighting | None = None

    def add(self, features: FeatureMap, closely: bool = True) -> None:
        """An image without marks. Looking `closely` at its regions gives the fit a good start."""
        if self._transform.by == PIXELS:
            lattice, points = Lattice.of(features), _LATTICES / self._count
            self._lattices.append(
                lattice if self._count == 1 else lattice.within(points, self._rng)
            )
            return
        quota = SAMPLE_PIXELS // (4 if self._transform.is_live else self._count)
        self._samples.append(Sample.of(features, 1 + quota, self._rng))
        if closely:
            tree = MergeTree.grow(RegionGraph.of(features, self._rng))
            self._classes.append(find_classes(features, tree, None, self._rng)[1])

    def add_marked(
        self, features: FeatureMap, prompts: Prompts | None, pixels: int = MARKED_PIXELS
    ) -> None:
        """An image of a job with marks, though it may have none itself."""
        if prompts and prompts.names:
            self._settings = replace(self._settings, names=prompts.names)
        features = with_marked_margins(features, prompts) if prompts else features
        indices = marked_indices(prompts, pixels, self._rng) if prompts else {}
        if features.source.untrimmed:  # a stroke may have strayed onto the margin
            indices = {code: features.source.valid_among(some) for code, some in indices.items()}
        marked, values = rows_at(features, indices) if indices else {}, features.values
        if self._settings.flatten:
            marked, values = self._flattened(features, marked, indices)
        if prompts and features.patches:
            self._patches.add(features, prompts)
        rows = values[features.area > 0]
        quota = 1 + _UNMARKED_PIXELS // self._count
        self._unmarked.append(rows[self._rng.integers(len(rows), size=quota)])
        for code, new in marked.items():
            both = np.vstack([self._marked.get(code, new[:0]), new])
            self._marked[code] = self._rng.permutation(both)[:_MOST_MARKED]

    @classmethod
    def pooled(cls, trainers: Sequence["Trainer"]) -> "Trainer":
        """With the marks that several have taken in, under one transform. They stay as they are."""
        pool = cls(trainers[0]._settings, trainers[0]._transform)
        pool._unmarked = [
            rows[: 1 + len(rows) // len(trainers)] for t in trainers for rows in t._unmarked
        ]
        for code in sorted({code for trainer in trainers for code in trainer._marked}):
            rows = np.vstack([t._marked[code] for t in trainers if code in t._marked])
            pool._marked[code] = rows[pool._rng.permutation(len(rows))[:_MOST_MARKED]]
        for trainer in trainers:
            pool._patches.absorb(trainer._patches)
        return pool

    def fit(self, name: str, for_others: bool = False) -> Model:
        """A model `for_others` will label images that have no marks to guide it."""
        settings, transform = self._settings, self._transform
        if self._unmarked:
            require_classes(list(self._marked), settings, name)
            settings = settings.named(sorted(self._marked))
            is_alone = for_others and transform.by != PIXELS and not transform.weights
            sample, detail = np.vstack(self._unmarked), CLOSE if is_alone else BROAD
            model = fit_marks(self._marked, sample, settings, transform, detail)
            if transform.weights:
                readout = self._patches.fit(model.codes)
                return replace(model, readout=readout, evidence_cap=_CAP_BESIDE_READOUT)
            return replace(model, lighting=self._lighting, flattens=bool(self._lighting))
        if self._lattices:
            return fit_pixels(self._lattices, settings, transform)
        guess = common_classes(self._classes, settings.k)
        # More Gaussians for a blank frame would only split its noise.
        k = 1 if transform.is_live and len(guess) == 1 else settings.k or len(guess)
        trail = fit_gaussians(Sample.pooled(self._samples), k, guess, settings, transform)
        return Model.one_each(settings, transform, trail[-1])

    def _flattened(
        self, features: FeatureMap, marked: Marked, indices: dict[int, np.ndarray]
    ) -> tuple[Marked, np.ndarray]:
        """An image's marked rows and its lattice under even light, as its own marks show that."""
        values, axis = features.values, self._transform.scaling.light_axis()
        lighting = self._lighting or Lighting.linear(
            values[features.area > 0][:, : len(axis)], axis
        )
        lighting = replace(lighting, width=self._transform.light_width)
        self._lighting = lighting

        def relit(gain: np.ndarray) -> tuple[Marked, np.ndarray]:
            gains = {code: gain[features.grid.over(indices[code])] for code in marked}
            rows = {code: lighting.relit(marked[code], gains[code]) for code in marked}
            return rows, lighting.relit(values, gain)

        light = Light(lighting, [(values, features.area, features.grid.stride)])
        light.guess()
        rows, lattice = relit(light.gains[0])
        if len(rows) < 2:
            return rows, lattice
        model = fit_marks(rows, lattice[features.area > 0], self._settings, self._transform)
        gain = gain_field(features, replace(model, lighting=lighting, flattens=True))
        assert gain is not None
        return relit(gain)
