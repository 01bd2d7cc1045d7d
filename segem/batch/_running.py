"""Running one call for each input: here, in worker processes, or on a cluster."""

from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from segem._util import process_count, whole_number
from segem.batch._cluster import on_cluster
from segem.batch._outcome import Progress, attempt
from segem.batch._workers import Died, in_processes
from segem.export import Outcome, ResultNames
from segem.image import segment_image

#: An input, and the work that is left to do for it, or its outcome if there is none.
Task = tuple[Path, Callable[[], Outcome] | Outcome]


@dataclass(frozen=True)
class Runner:
    """`jobs` processes, by default one for each core; or the Dask cluster at `scheduler`."""

    jobs: int | None = None
    scheduler: str | None = None
    progress: Progress | None = None

    def __post_init__(self) -> None:
        if self.jobs is not None:
            whole_number("jobs", self.jobs, 1, also="None")

    def run(self, tasks: Sequence[Task], here: Collection[Path] = ()) -> list[Outcome]:
        """Each task's outcome, in the tasks' order. Some inputs may have to stay `here`."""
        outcomes: dict[int, Outcome] = {}

        def settle(place: int, result: Outcome | Died) -> None:
            if isinstance(result, Died):
                result = Outcome._failure(tasks[place][0], result.reason)
            outcomes[place] = result = replace(result, source=tasks[place][0])
            if self.progress:
                self.progress(result, len(outcomes), len(tasks))

        places, calls = [], []
        for place, (source, work) in enumerate(tasks):
            if isinstance(work, Outcome):
                settle(place, work)
            elif source in here:
                settle(place, attempt(source, work))
            else:
                places.append(place)
                calls.append(partial(attempt, source, work))
        for index, result in self.results(calls):
            settle(places[index], result)
        return [outcomes[place] for place in range(len(tasks))]

    def is_local(self, count: int) -> bool:
        """Whether `count` calls would be made in this process."""
        return self.scheduler is None and self._workers_for(count) <= 1

    def path(self, value: Any) -> Any:
        """A path, or names, as workers need them, since a cluster's work in other folders."""
        if isinstance(value, ResultNames):
            bases, former = ((*map(self.path, some),) for some in (value.bases, value.former))
            return replace(value, source=self.path(value.source), bases=bases, former=former)
        return value.absolute() if self.scheduler and isinstance(value, Path) else value

    def results(self, calls: Sequence[Callable[[], Any]]) -> Iterator[tuple[int, Any]]:
        """(place, result or Died) for each call, as they end."""
        if not calls or self.is_local(len(calls)):
            return enumerate(call() for call in calls)
        if self.scheduler is not None:
            return on_cluster(calls, self.scheduler)
        return in_processes(calls, self._workers_for(len(calls)), _warm_up)

    def _workers_for(self, count: int) -> int:
        return min(self.jobs or process_count(), count)


def _warm_up() -> None:
    """Fill the kernels' cache, or each worker would compile them for itself."""
    image = np.zeros((24, 24), np.uint8)
    image[:, 12:] = 255
    segment_image(image, k=2)
