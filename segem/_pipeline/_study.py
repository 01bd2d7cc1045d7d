"""What an image shows whatever the prompts are, kept so that new prompts are answered quickly."""

from dataclasses import replace
from functools import cached_property

from segem._core import PIXELS, REGIONS, FeatureMap, Model, Prompts, Settings, Source
from segem._ops import Window
from segem._pipeline._close_up import close_up_of, cropped
from segem._pipeline._scale import scale_for_object
from segem._pipeline._strokes import Terrain
from segem._pipeline._train import Trainer
from segem._pipeline._transforms import features_of, with_marked_margins
from segem._regions import MergeTree, RegionGraph, Scene


class Study:
    """Each part is made when prompts first need it. It serves one thread at a time."""

    def __init__(self, source: Source, settings: Settings) -> None:
        self.source, self.settings = source, settings
        self._features: dict[tuple[str | None, bool], FeatureMap] = {}
        self._close_up: tuple[Window, Study] | None = None

    def features(self, prompts: Prompts) -> FeatureMap:
        if not prompts.seeks_object:
            return with_marked_margins(self._features_by(self.settings.by), prompts)
        by = scale_for_object(self.source, self.settings)
        features = self._features_by(by, marked=by == REGIONS or len(prompts.codes) > 1)
        return with_marked_margins(features, prompts)

    def window_for(self, prompts: Prompts) -> Window | None:
        """Where to solve, if not everywhere. By pixels, scribbles of two classes teach anywhere."""
        by_pixels = scale_for_object(self.source, self.settings) == PIXELS
        if not prompts.seeks_object or (by_pixels and len(prompts.codes) > 1):
            return None
        return close_up_of(prompts)

    def close_up(self, window: Window) -> "Study":
        """The study of a part of the image. Only the last is kept."""
        if not self._close_up or self._close_up[0] != window:
            self._close_up = window, Study(cropped(self.source, window), self.settings)
        return self._close_up[1]

    @cached_property
    def tree(self) -> MergeTree:
        return MergeTree.grow(RegionGraph.of(self._features_by(REGIONS), self.settings.rng()))

    @cached_property
    def terrain(self) -> Terrain:
        return Terrain(self._features_by(REGIONS), self.tree)

    @cached_property
    def scene(self) -> Scene:
        return Scene.of(self.tree)

    @cached_property
    def materials(self) -> Model:
        """By pixels: the classes that the image shows without any marks; two at least."""
        features = self._features_by(PIXELS, marked=False)
        for k in (None, 2):
            trainer = Trainer(replace(self.settings, k=k, names=None), features.transform)
            trainer.add(features)
            if (model := trainer.fit(self.source.name)).k > 1:
                break
        return model

    def _features_by(self, by: str | None, marked: bool = True) -> FeatureMap:
        if (by, marked) not in self._features:
            features = features_of(self.source, replace(self.settings, by=by), marked)
            self._features[by, marked] = self._features[features.transform.by, marked] = features
        return self._features[by, marked]
