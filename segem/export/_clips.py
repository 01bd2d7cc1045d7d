"""The writers of a clip's results. Each is a context that gives a sink for the frames."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from fractions import Fraction
from pathlib import Path

from PIL import Image

from segem._core import LazyMaps, Result
from segem._util import PALETTE, atomic, writing
from segem.export._json import Record
from segem.io import ClipDisplay, LabelStack, write_labels, write_maps
from segem.viz import Trails, overlay as draw_overlay

_DPI = 130

#: Takes a frame's result, and the name for its files.
Sink = Callable[[Result, str], None]


@dataclass(frozen=True)
class ClipFolder:
    """Where a clip's results go. A writer may leave `notes` for the JSON."""

    path: Path
    source: Path
    rate: float
    pixel_aspect: Fraction = Fraction(1)
    has_times: bool = True
    without: tuple[int, ...] = ()  # the layers to leave out of the render
    line: tuple[float, ...] | None = None  # across which tracks are counted
    notes: Record = field(default_factory=dict)
    entries: dict[str, list[str]] = field(default_factory=dict)

    def entry(self, export: str, name: str) -> Path:
        """The path of a file or folder, which is noted for an export that makes several."""
        self.entries.setdefault(export, []).append(name)
        return self.path / name


@contextmanager
def labels(folder: ClipFolder) -> Iterator[Sink]:
    def add(seg: Result, name: str) -> None:
        suffix = ".tif" if seg._source.place else ".png"
        write_labels(folder.path / "labels" / f"{name}{suffix}", seg.labels, PALETTE, seg._source)

    yield add


@contextmanager
def proba(folder: ClipFolder) -> Iterator[Sink]:
    yield lambda seg, name: write_maps(
        folder.path / "proba" / f"{name}.tif", LazyMaps(seg), seg._source
    )


@contextmanager
def overlay(folder: ClipFolder) -> Iterator[Sink]:
    from segem.io import h264  # PyAV takes a while to load

    display, trails = ClipDisplay(), Trails()

    def add(seg: Result, _: str) -> None:
        source, found = seg._source, seg._objects
        ids = None if found is None else found.labels
        picture = draw_overlay(source, seg.labels, display.for_frame(source), ids)
        if found is not None:
            trails.draw(picture, found)
        write(picture, seg.time or 0.0)

    with h264(folder.path / "overlay.mp4", folder.rate, pixel_aspect=folder.pixel_aspect) as write:
        yield add


@contextmanager
def stack(folder: ClipFolder) -> Iterator[Sink]:
    times: list[float] = []
    names: dict[int, str] = {}
    frames: LabelStack | None = None
    path = folder.path / "labels.tif"

    def add(seg: Result, _: str) -> None:
        nonlocal frames
        with writing(path):
            frames = frames or opened.enter_context(LabelStack(seg._source))
            frames.add(seg.labels)
        times.extend([seg.time or 0.0] * folder.has_times)
        names.update(seg._names)

    with writing(path), ExitStack() as opened:
        yield add
        if frames:
            frames.write(path, PALETTE, names, times)


@contextmanager
def plot(folder: ClipFolder) -> Iterator[Sink]:
    from segem.viz import ShareChart  # matplotlib takes a while to load

    chart = ShareChart()
    yield lambda seg, _: chart.add(seg)
    with atomic(folder.path / "shares.png") as draft:
        chart.drawn(folder.has_times).savefig(draft, dpi=_DPI)


def write_mosaics(folder: Path, pictures: list) -> None:
    """Write each layer's RGBA picture."""
    for label, picture in enumerate(pictures, 1):
        with atomic(folder / f"layer-{label}.png") as draft:
            Image.fromarray(picture).save(draft)
