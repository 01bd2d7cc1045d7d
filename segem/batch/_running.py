"""Running one call for each input: here, in worker processes, or on a cluster."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from segem._checks import whole_number
from segem._threads import thread_count
from segem.batch._outcome import Outcome, Progress, attempt
from segem.batch._workers import Died, in_processes
from segem.image._single import segment_image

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

    def run(self, tasks: Sequence[Task]) -> list[Outcome]:
        """Each task's outcome, in the tasks' order."""
        outcomes: dict[int, Outcome] = {}

        def settle(place: int, result: Outcome | Died) -> None:
            if isinstance(result, Died):
                result = Outcome._failure(tasks[place][0], result.reason)
            outcomes[place] = result
            if self.progress:
                self.progress(result, len(outcomes), len(tasks))

        places, calls = [], []
        for place, (source, work) in enumerate(tasks):
            if isinstance(work, Outcome):
                settle(place, work)
            else:
                places.append(place)
                calls.append(partial(attempt, source, work))
        for index, result in self.results(calls):
            settle(places[index], result)
        return [outcomes[place] for place in range(len(tasks))]

    def workers_for(self, count: int) -> int:
        """How many local processes `count` calls get. With one, they are made in this process."""
        return min(self.jobs or thread_count(), count)

    def results(self, calls: Sequence[Callable[[], Any]]) -> Iterator[tuple[int, Any]]:
        """(place, result or Died) for each call, as they end."""
        if self.workers_for(len(calls)) > 1:
            return in_processes(calls, self.workers_for(len(calls)), _warm_up)
        return enumerate(call() for call in calls)


def _warm_up() -> None:
    """Fill the kernels' cache, or each worker would compile them for itself."""
    image = np.zeros((24, 24), np.uint8)
    image[:, 12:] = 255
    segment_image(image, k=2)
