"""What a run does to each of its images: read it, segment it and save the results."""

from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any, Self

from segem._core import OBJECT, REST, Pointing, Settings, by_label
from segem._inference import Model
from segem._load import load_segmenter
from segem._methods import checked_settings, ready_weights, require_pointable, to_stored
from segem.batch._large import Reader
from segem.batch._resuming import fingerprint
from segem.export import OBJECTS, Outcome, Record, ResultNames, save_as
from segem.image import segment_source
from segem.io import Legend, Passes, read_prompts
from segem.measure import Query


@dataclass(frozen=True)
class ImageJob:
    """Settings or a model, and what is asked of each image besides. Workers get it whole."""

    settings: Settings
    model: Model | None
    valid: Any
    save: tuple[str, ...]
    pointing: Pointing | None = None
    legend: Legend | None = None
    query: Query | None = None
    force: bool = False

    @classmethod
    def checked(
        cls,
        model: Any,
        settings: dict[str, Any],
        valid: Any,
        scribbles: Any,
        pointing: Pointing,
        save: tuple[str, ...],
    ) -> Self:
        if model is None:
            checked = checked_settings(**settings)
            if scribbles is not None:
                checked.require_mixture("follow scribbles")
            elif pointing:
                pointing.require_object()
                require_pointable(checked, OBJECT)
                checked = checked.named([REST, OBJECT])
            else:
                checked = checked.named()
            return cls(checked, None, valid, save, pointing or None)
        model = load_segmenter(model)._model.for_use(settings)
        return cls(model.settings, model, valid, save, pointing or None)

    def counting(self, objects: Any, split: Any, min_area: Any, is_marked: bool) -> Self:
        """With objects to find. Where the labels are known now, an unknown one is refused now."""
        if (query := Query.if_asked(objects, split, min_area)) is None:
            return self
        if self.model:
            query.resolved(self.model.codes.tolist(), self.model.names)
        elif (k := OBJECT if self.pointing else self.settings.k) and not is_marked:
            labels = range(1, k + 1)
            query.resolved(labels, by_label(self.settings.names, labels))
        return replace(self, query=query)

    @property
    def exports(self) -> tuple[str, ...]:
        return (*self.save, OBJECTS) if self.query else self.save

    @property
    def reader(self) -> Reader:
        return Reader(self.settings, self.model, self.exports, self.valid, bool(self.pointing))

    def fingerprint(self) -> str:
        learnt = self.model and to_stored(self.model)
        asked = [part and asdict(part) for part in (self.legend, self.query)]
        asked += [self.pointing.as_options()] if self.pointing else []
        weights = ready_weights(self.settings, self.model)
        return fingerprint(self.settings.as_options(), learnt, self.valid, asked, weights)

    def meaning(self, is_marked: bool) -> str | None:
        """Equal for jobs whose labels mean the same; None if each image's are its own."""
        if not (self.model or self.pointing or is_marked):
            return None
        learnt, legend = self.model and to_stored(self.model), self.legend and asdict(self.legend)
        return fingerprint(learnt, legend, self.settings.names)

    def run(
        self, source: Path, scribbles: Any, names: ResultNames, further: Record, passes: Passes
    ) -> Outcome:
        image = self.reader.read(source, passes)
        prompts = read_prompts(image, scribbles, self.settings.names, self.legend, self.pointing)
        seg = segment_source(image, self.settings, self.model, prompts)
        if self.query:
            from segem.measure import Objects

            seg = seg._showing(Objects._of(seg, self.query))
        return Outcome._done(source, seg, save_as(seg, names, self.save, further, self.force))
