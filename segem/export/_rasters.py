"""Labels, masks and soft maps, for other programs to read."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from segem._core import LazyMaps, Result
from segem._util import PALETTE, beside, writing
from segem.export._clips import ClipFolder, Sink, for_each_label
from segem.io import LabelStack, label_suffix, write_bitonal, write_labels, write_maps, write_mask


def labels(seg: Result, base: Path) -> list[Path]:
    is_held = isinstance(seg.labels, np.ndarray)
    path = beside(base, f".labels{label_suffix(seg._source) if is_held else '.tif'}")
    write_labels(path, seg.labels, PALETTE, seg._source)
    if seg._source.place:
        from segem.io import write_categories

        write_categories(path, seg._names, seg._source)
    return [path]


def proba(seg: Result, base: Path) -> list[Path]:
    path = beside(base, ".proba.tif")
    write_maps(path, LazyMaps(seg), seg._source)
    return [path]


def masks(seg: Result, base: Path) -> list[Path]:
    paths = {label: beside(base, f".mask-{label}.png") for label in sorted(seg._codes.tolist())}
    for label, path in paths.items():
        write_mask(path, partial(_is_among, seg.labels, [label]), seg._source)
    return list(paths.values())


def bitonal(seg: Result, base: Path) -> list[Path]:
    """Black are the objects, or else the darkest label. A page of one label is blank."""
    from segem.measure import Query

    if seg._objects is not None:
        ink = partial(_is_among, seg._objects.labels, [0], invert=True)
    else:
        is_blank = sum(segment.pixels > 0 for segment in seg.segments) < 2
        darkest = [] if is_blank else Query(("darkest",), False, None).labels(seg)
        ink = partial(_is_among, seg.labels, darkest)
    path = beside(base, ".bitonal.tif")
    write_bitonal(path, ink, seg._source)
    return [path]


def _is_among(labels: Any, some: list[int], rows: slice, invert: bool = False) -> np.ndarray:
    return np.isin(labels[rows], some, invert=invert, kind="sort")  # the quicker, for so few


@contextmanager
def clip_labels(folder: ClipFolder) -> Iterator[Sink]:
    def add(seg: Result, name: str) -> None:
        suffix = ".tif" if seg._source.place else ".png"
        write_labels(frames / f"{name}{suffix}", seg.labels, PALETTE, seg._source)

    frames = folder.entry("labels", "labels")
    yield add


@contextmanager
def clip_proba(folder: ClipFolder) -> Iterator[Sink]:
    frames = folder.entry("proba", "proba")
    yield lambda seg, name: write_maps(frames / f"{name}.tif", LazyMaps(seg), seg._source)


@contextmanager
def clip_masks(folder: ClipFolder) -> Iterator[Sink]:
    def opened(label: int) -> Callable[..., None]:
        frames = folder.entry("masks", f"mask-{label}")
        return lambda mask, name, _: write_labels(frames / f"{name}.png", mask)

    yield for_each_label(opened, _masks)


@contextmanager
def clip_stack(folder: ClipFolder) -> Iterator[Sink]:
    times: list[float] = []
    names: dict[int, str] = {}
    frames: LabelStack | None = None
    path = folder.entry("stack", "labels.tif")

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


def _masks(seg: Result) -> Iterator[tuple[int, np.ndarray]]:
    return ((n, (seg.labels == n) * np.uint8(255)) for n in sorted(seg._codes.tolist()))
