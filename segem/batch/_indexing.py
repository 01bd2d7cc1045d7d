"""`index_folder`: photos on disk to an index on disk."""

import os
import time
import zlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from segem._core import Weights, checked_deep
from segem._util import PathLike, cause, require_spare, user_path
from segem.batch._inputs import find_images
from segem.batch._workers import Pool, Progress
from segem.errors import FileError
from segem.export import Outcome
from segem.features import load_network, network_of
from segem.retrieval import Catalog, Entry, labels_in, photo_of

_SECONDS_BETWEEN_SAVES = 120


def index_folder(
    folder: PathLike,
    index_path: PathLike,
    *,
    deep: bool | PathLike | None = None,
    jobs: int | None = None,
    progress: Progress | None = None,
) -> list[Outcome]:
    """Index the photos under `folder`, for `segem.retrieval.Index`: all that `segem index` does.

    An index that is already at `index_path` is brought up to date; any other file is refused.
    A run that is interrupted keeps what it has finished.

    Parameters
    ----------
    folder, index_path : path
    deep : bool, a model's name on huggingface.co, or a folder
        Describe what the photos show, by a pretrained network, in place of their colour and
        texture. An index that exists keeps its kind and its weights.
    jobs : int, optional
        Worker processes; by default one for each core.
    progress : function, optional
        As for `segment_files`; it follows the photos that are new or have changed.

    Returns
    -------
    list of Outcome
        One for each photo: "skipped" if it is unchanged, and "failed" if it was left out.
    """
    folder, target, pool = user_path(folder), user_path(index_path), Pool(jobs)
    sources, failures = _photos(folder)
    require_spare(target, [])
    earlier = _earlier(target)
    weights = _ready_weights(earlier, deep)
    entries = dict(_unchanged(earlier.entries(), sources)) if earlier else {}
    outcomes = {name: Outcome(source, "skipped") for name, source in sources.items()}
    names = [name for name in sources if name not in entries]
    calls = [(sources[name], partial(_index_photo, sources[name], weights)) for name in names]
    saved = time.monotonic()
    try:
        for done, (place, result) in enumerate(pool.results(calls), 1):
            name = names[place]
            if isinstance(result, Entry):
                entries[name], result = result, Outcome(sources[name], "done")
            outcomes[name] = result
            if progress:
                progress(result, done, len(names))
            if entries and time.monotonic() - saved > _SECONDS_BETWEEN_SAVES:
                Catalog.of(folder, entries, weights).save(target)
                saved = time.monotonic()
    finally:
        if entries:
            Catalog.of(folder, entries, weights).save(target)
    return [*failures, *outcomes.values()]


def _photos(folder: Path) -> tuple[dict[str, Path], list[Outcome]]:
    """Each photo under its name in the index, and the subfolders that cannot be read."""
    try:
        os.scandir(folder).close()
    except OSError as error:
        raise FileError(f"{folder}: {cause(error)}") from error
    found, failures = find_images(folder)
    if not found:
        raise FileError(failures[0].error)
    return {item.relative.as_posix(): item.source for item in found}, failures


def _earlier(target: Path) -> Catalog | None:
    try:
        return Catalog.load(target) if os.path.lexists(target) else None
    except FileError as error:
        raise FileError(f"{error} (this file is not replaced)") from error


def _ready_weights(earlier: Catalog | None, deep: bool | PathLike | None) -> Weights | None:
    """They are fetched and checked here, so that the workers share one download and one error."""
    if earlier:
        weights = earlier.weights_at(deep)
        return weights and network_of(weights, "the index").weights
    name = checked_deep(deep)
    return load_network(name).weights if name else None


def _unchanged(entries: dict[str, Entry], sources: dict[str, Path]) -> Iterator[tuple[str, Entry]]:
    """Copying a photo gives it a new time, so then its checksum decides."""
    for name in entries.keys() & sources.keys():
        size, changed, checksum = entries[name].stamp
        try:
            now = sources[name].stat()
            if now.st_size == size and (
                now.st_mtime_ns == changed or _checksum(sources[name]) == checksum
            ):
                yield name, replace(entries[name], stamp=(size, now.st_mtime_ns, checksum))
        except OSError:  # indexing it again says what is wrong
            continue


def _index_photo(source: Path, weights: Weights | None) -> Entry:
    before = source.stat()  # so that a photo that changes meanwhile is done again
    photo = photo_of(source, weights)
    stamp = before.st_size, before.st_mtime_ns, _checksum(source)
    labels = photo.labels()
    return Entry(stamp, photo.whole(), photo.regions(labels, labels_in(labels)))


def _checksum(source: Path) -> int:
    checksum = 0
    with source.open("rb") as file:
        while block := file.read(2**20):
            checksum = zlib.crc32(block, checksum)
    return checksum
