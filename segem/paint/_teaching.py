"""One model that learns from the marks on all of a project's images."""

from collections import defaultdict
from contextlib import suppress
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from segem._core import Prompts, Settings
from segem._inference import MarkSample, Model
from segem._methods import METHODS, choose
from segem.errors import InputError, SegemError
from segem.features import Bands, Transform, fit_scaling
from segem.io import collected, read_image
from segem.paint._project import Project

_STUDIED = 8  # images that set the features' scaling; the first stroke waits for them


class Teacher:
    """Keeps a sample from each marked image, so that a stroke costs no work on the others."""

    def __init__(self, project: Project, settings: Settings) -> None:
        self._project, self._settings = project, settings
        self.features = lru_cache(maxsize=1)(self._extract)

    def lesson(self, index: int, prompts: Prompts) -> MarkSample:
        method, transform = self._method
        sample = method.Marks(self._settings, transform)
        sample.add(self.features(index), prompts)
        return sample

    def model(self, lessons: list[MarkSample]) -> Model:
        return self._method[0].Marks.pooled(lessons).fit(str(self._project.given))

    def _extract(self, index: int) -> Any:
        method, transform = self._method
        return method.extract(self._project.source(index), transform)

    @cached_property
    def _method(self) -> tuple[Any, Transform]:
        """From readable images all through the folder, of the kind that most of those are."""
        paths, kinds = [image.source for image in self._project.images], defaultdict(list)
        for part in np.array_split(range(len(paths)), _STUDIED):
            for path in (paths[index] for index in part):
                with suppress(SegemError):
                    source = read_image(path, self._settings.reading).require_pixels()
                    kinds[Bands.of(source)].append(path)
                    break
        if not kinds:
            raise InputError(f"{self._project.given}: none of its images can be read")
        commonest = max(kinds.values(), key=len)
        with collected(commonest, self._settings, None, None, None) as sources:
            scaled = fit_scaling(sources, self._settings)
            method = METHODS[choose(sources, self._settings, scaled)]
            return method, method.fit_transform(sources, self._settings, scaled, marked=True)
