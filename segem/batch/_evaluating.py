"""`evaluate_files`: label maps on disk, scored against their truths."""

import os
from collections import defaultdict
from dataclasses import dataclass, field
from numbers import Real
from pathlib import Path

from segem._util import PathLike, cause, natural_order, user_path
from segem.errors import FileError, InputError, SegemError
from segem.export import IMAGE
from segem.io import LABEL_SUFFIXES, read_truths
from segem.metrics import scores

_OWN = ".labels"


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate_files` found.

    Attributes
    ----------
    scores : dict
        For each pair's name, all of `segem.metrics.scores`.
    errors : list of str
        A line for each file or pair that could not be scored, with the cause.
    """

    scores: dict[str, dict[str, float]] = field(default_factory=dict)
    errors: list[str] = field(default_factory=list)

    @property
    def mean(self) -> dict[str, float]:
        """Each score's mean over the pairs."""
        rows = list(self.scores.values())
        return {name: sum(row[name] for row in rows) / len(rows) for name in next(iter(rows), ())}


def evaluate_files(
    predicted: PathLike, truth: PathLike, *, ignore: int | None = None
) -> Evaluation:
    """Score label maps against ground truth: all that `segem eval` does.

    A pair that cannot be scored does not stop the others, and raises nothing: see `errors`.

    Parameters
    ----------
    predicted, truth : paths of two files, or of two folders
        Files are label PNGs or TIFFs, pictures painted in flat colours, or BSDS `.mat` files.
        Folders are searched recursively, and `a.labels.png` or `a.png` goes with the truth `a.*`.
    ignore : int, optional
        Pixels with this truth are left out. A colour counts as 0xRRGGBB, and transparency as -1.
    """
    if ignore is not None and not (isinstance(ignore, Real) and float(ignore).is_integer()):
        raise InputError(f"ignore must be a whole number, such as 255 or 0xFF00FF; got {ignore!r}")
    predicted, truth, result = user_path(predicted), user_path(truth), Evaluation()
    for path in (predicted, truth):
        try:
            path.stat()
        except OSError as error:
            raise FileError(f"{path}: {cause(error)}") from error
    if predicted.is_dir() != truth.is_dir():
        raise InputError(f"{predicted} and {truth} must be two files, or two folders")
    if truth.is_dir():
        pairs = _pairs(predicted, truth, result.errors)
    else:
        pairs = {predicted.stem.removesuffix(_OWN): (predicted, truth)}
    for name, pair in pairs.items():
        try:
            result.scores[name] = _score(*pair, ignore)
        except SegemError as error:
            result.errors.append(str(error))
    return result


def _score(predicted: Path, truth: Path, ignore: int | None) -> dict[str, float]:
    (labels, *others), truths = read_truths(predicted), read_truths(truth)
    if others:
        raise InputError(f"{predicted}: holds several label maps, so can only be a truth")
    for shape in {each.shape for each in truths} - {labels.shape}:
        ours, theirs = (f"{width} x {height}" for height, width in (labels.shape, shape))
        raise InputError(f"{predicted}: is {ours} pixels, but {truth} is {theirs}")
    try:
        return scores(truths, labels, ignore=ignore)
    except InputError as error:
        raise InputError(f"{truth}: {error}") from error


def _pairs(predicted: Path, truth: Path, errors: list[str]) -> dict[str, tuple[Path, Path]]:
    """The files that go together, by name. The others go to `errors`."""
    guesses, truths = _by_name(predicted, True, errors), _by_name(truth, False, errors)
    pairs = {}
    for name in sorted(guesses.keys() | truths.keys(), key=natural_order):
        ours, theirs = guesses.get(name, []), truths.get(name, [])
        if not theirs:
            errors += [f"{path}: has no truth in {truth}" for path in ours]
        elif not ours:
            errors += [f"{path}: has no prediction in {predicted}" for path in theirs]
        elif len(rivals := max(ours, theirs, key=len)) > 1:
            errors.append(f"{' and '.join(map(str, rivals))}: have the same name; keep one")
        else:
            pairs[name] = ours[0], theirs[0]
    return pairs


def _by_name(folder: Path, prefer_own: bool, errors: list[str]) -> dict[str, list[Path]]:
    """A folder's label maps. Of `a.labels.png` and `a.png`, only the kind that is preferred."""

    def report(error: OSError) -> None:
        errors.append(f"{error.filename}: {cause(error)}")

    own: dict[str, list[Path]] = defaultdict(list)
    plain: dict[str, list[Path]] = defaultdict(list)
    for here, folders, files in os.walk(folder, onerror=report):
        folders[:] = [name for name in folders if name[0] != "."]
        for path in (Path(here, name) for name in sorted(files) if name[0] != "."):
            is_own = path.stem.endswith(_OWN)
            if path.suffix.lower() in LABEL_SUFFIXES and (is_own or not IMAGE.base_of(path)):
                name = path.relative_to(folder).with_suffix("").as_posix().removesuffix(_OWN)
                (own if is_own else plain)[name].append(path)
    if not own and not plain:
        raise FileError(f"{folder}: holds no label maps (PNG, TIFF or .mat)")
    return plain | own if prefer_own else own | plain
