"""A clip's masks and cut-outs: a folder or a video for each label."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager

import numpy as np

from segem._core import Result
from segem.export._clips import ClipFolder, Sink
from segem.export._cutouts import cut_out
from segem.io import ClipDisplay, write_labels

#: Takes a label's picture in a frame, and that frame's name and time.
_Writer = Callable[[np.ndarray, str, float], None]
#: Gives each label that a frame has in use, with its picture.
_Pictures = Callable[[Result], Iterable[tuple[int, np.ndarray]]]


@contextmanager
def masks(folder: ClipFolder) -> Iterator[Sink]:
    def opened(label: int) -> _Writer:
        path = folder.entry("masks", f"mask-{label}")
        return lambda mask, name, _: write_labels(path / f"{name}.png", mask)

    def pictures(seg: Result) -> Iterator[tuple[int, np.ndarray]]:
        return ((n, (seg.labels == n) * np.uint8(255)) for n in sorted(seg._codes.tolist()))

    yield _for_each_label(opened, pictures)


@contextmanager
def cutouts(folder: ClipFolder) -> Iterator[Sink]:
    from segem.io import prores  # PyAV takes a while to load

    display = ClipDisplay()

    def opened(label: int) -> _Writer:
        path = folder.entry("cutouts", f"cutout-{label}.mov")
        write = videos.enter_context(prores(path, folder.rate, pixel_aspect=folder.pixel_aspect))
        return lambda rgba, _, time: write(rgba, time)

    def pictures(seg: Result) -> Iterator[tuple[int, np.ndarray]]:
        return cut_out(seg, display.for_frame(seg._source)(seg._source.pixels))

    with ExitStack() as videos:
        yield _for_each_label(opened, pictures)


def _for_each_label(opened: Callable[[int], _Writer], pictures: _Pictures) -> Sink:
    """Every label gets every frame, and is empty in those of a shot that lacks it."""
    writers: dict[int, _Writer] = {}
    frames: list[tuple[str, float]] = []

    def add(seg: Result, name: str) -> None:
        frames.append((name, seg.time or 0.0))
        for label, shown in pictures(seg):
            if label not in writers:
                writers[label] = opened(label)
                for frame in frames[:-1]:
                    writers[label](np.zeros_like(shown), *frame)
            writers[label](shown, *frames[-1])
        for label in writers.keys() - seg._codes.tolist():
            writers[label](np.zeros_like(shown), *frames[-1])

    return add
