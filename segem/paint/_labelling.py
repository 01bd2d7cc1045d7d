"""From marks to labels, redoing only what the marks have changed."""

from dataclasses import dataclass
from enum import Enum, auto
from functools import lru_cache

import numpy as np

from segem._core import OBJECT, REST, Prompts, Result, Source
from segem._inference import MarkSample, Model
from segem._methods import Still
from segem.errors import InputError, SegemError
from segem.paint._marks import Marks
from segem.paint._project import Project, taught
from segem.paint._teaching import Teacher


class _Part(Enum):
    """How much of the answer to an image's box and clicks teaches the model, beside its strokes."""

    NOTHING = auto()
    OBJECT = auto()
    ALL = auto()


@dataclass(frozen=True)
class _Lesson:
    """What an image's `marks` teach; or else the `trouble` with them."""

    marks: Marks
    part: _Part
    sample: MarkSample | None = None
    codes: tuple[int, ...] = ()
    trouble: str = ""


def stands_alone(project: Project, marks: dict[int, Marks], index: int) -> bool:
    """Whether an image is labelled by its own marks alone. Otherwise they correct the model.

    A box or a click parts one object from the rest, unless strokes elsewhere have shown classes.
    """
    if not project.is_folder or not ((own := marks.get(index)) and own.names_object):
        return not project.is_folder
    others = taught(marks, index)
    return not (own.corrects and len(others) > 1) and max(others, default=0) <= OBJECT


def _part_to_teach(project: Project, marks: dict[int, Marks], index: int) -> _Part:
    """A box or clicks mark too few pixels to learn from, so their answer teaches instead.

    But where strokes have shown the classes, the rest is no class, and a click is a local matter.
    """
    own, shown = marks[index], taught(marks)
    if not own.names_object:
        return _Part.NOTHING
    if len(shown) < 2 or (stands_alone(project, marks, index) and len(own.classes) < 3):
        return _Part.ALL
    return _Part.OBJECT if own.pointing.box or OBJECT not in shown else _Part.NOTHING


class Labeller:
    """For the scale and the images that the project had when it was made. For one thread."""

    def __init__(self, project: Project) -> None:
        self.settings, self._project = project.settings, project
        self._replaced = project.replaced
        self._teacher = Teacher(project, self.settings)
        self._lessons: dict[int, _Lesson] = {}
        self._still = lru_cache(maxsize=1)(self._new_still)
        self._alone = lru_cache(maxsize=1)(self._by_own_marks)
        self._together = lru_cache(maxsize=1)(self._by_model)
        self._model = lru_cache(maxsize=1)(self._fit)

    @property
    def is_stale(self) -> bool:
        return (self.settings, self._replaced) != (self._project.settings, self._project.replaced)

    def result(self, index: int) -> Result | None:
        """None until two classes are marked. The features are made even so, to be ready."""
        marks = self._project.marks
        if stands_alone(self._project, marks, index):
            return self._alone(index, marks.get(index))
        model = self.model(marks)
        self._teacher.features(index)
        return self._together(index, model, marks.get(index)) if model else None

    def model(self, marks: dict[int, Marks]) -> Model | None:
        return self._model(tuple(sorted(marks.items())))

    def troubles(self) -> list[str]:
        """Why some images' marks have taught the model nothing."""
        marks = self._project.marks
        lessons = (lesson for n, lesson in self._lessons.items() if lesson.marks is marks.get(n))
        troubles = (lesson.trouble for lesson in lessons if lesson.trouble)
        return [*troubles, *self._project.damaged.values()]

    def _new_still(self, index: int) -> Still:
        return Still(self._project.source(index), self.settings)

    def _by_own_marks(self, index: int, marks: Marks | None) -> Result | None:
        still = self._still(index)
        prompts = marks and marks.prompts(still.source)
        if not prompts:  # a rehearsal, while the user looks at the image
            still.segment(_any_prompts(still.source))
        if not prompts or not (prompts.pointing or len(prompts.codes) > 1):
            return None
        return still.segment(prompts)

    def _by_model(self, index: int, model: Model, marks: Marks | None) -> Result:
        still = self._still(index)
        prompts = marks.prompts(still.source) if marks else None
        return still.label(model, prompts, self._teacher.features(index))

    def _fit(self, marked: tuple[tuple[int, Marks], ...]) -> Model | None:
        every = dict(marked)
        for index, marks in marked:
            known, part = self._lessons.get(index), _part_to_teach(self._project, every, index)
            if not known or (known.marks, known.part) != (marks, part):
                self._lessons[index] = self._lesson(index, marks, part)
        lessons = [self._lessons[index] for index, _ in marked]
        if len({code for lesson in lessons for code in lesson.codes}) < 2:
            return None
        return self._teacher.model([lesson.sample for lesson in lessons if lesson.sample])

    def _lesson(self, index: int, marks: Marks, part: _Part) -> _Lesson:
        try:
            prompts = marks.prompts(self._project.source(index))
            if prompts and part != _Part.NOTHING and (own := self._alone(index, marks)):
                teaches = (own.labels == OBJECT) | (part == _Part.ALL)
                prompts = Prompts(np.where(teaches, own.labels, prompts.marks))
            if not prompts or not prompts.codes:
                return _Lesson(marks, part)
            return _Lesson(marks, part, self._teacher.lesson(index, prompts), tuple(prompts.codes))
        except SegemError as error:
            trouble = f"{error}. The model learns nothing from its marks."
            return _Lesson(marks, part, trouble=trouble)


def _any_prompts(source: Source) -> Prompts:
    marks = np.zeros(source.shape, np.uint8)
    usable = range(marks.size) if source.valid is None else np.flatnonzero(source.valid)
    if len(usable) < 2:
        raise InputError(f"{source.name}: has one pixel, so there is nothing to tell apart")
    marks.flat[[usable[0], usable[-1]]] = REST, OBJECT
    return Prompts(marks)
