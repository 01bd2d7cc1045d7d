"""`fit_files`: images on disk to a model on disk."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from segem._util import PathLike, natural_order, user_path
from segem.batch._inputs import as_path, find_images, pair_with_marks, real_path
from segem.batch._runner import require_apart
from segem.batch._segmenter import FileSegmenter
from segem.batch._workers import Progress, attempt
from segem.errors import SegemError
from segem.export import Outcome, Totals, described, measured, write_shares
from segem.image import ImageSegmenter, with_warnings
from segem.io import NotAStillError, Passes, WindowedSource, read_image
from segem.video import Excerpt

# The images that one input gives to learn from.
_Images = Excerpt | list[Any]


def fit_files(
    model: ImageSegmenter,
    inputs: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    scribbles: PathLike | None = None,
    valid: Any = None,
    csv: PathLike | None = None,
    progress: Progress | None = None,
) -> list[Outcome]:
    """Fit `model` to image files and store it as `output`: all that `segem fit` does.

    Images that cannot be read are left out, and have a failed outcome. A video or a stack gives
    some frames from all along it, brought to one exposure; its marks are those of its first frame.

    Parameters
    ----------
    model : ImageSegmenter
    inputs : paths of files and folders, and patterns
    output : path
    scribbles : path, optional
        A folder with marks for some of the images, in files of the same stem; or one file of
        marks, for one image.
    valid : array or path, optional
        The pixels to learn from, as for `segment_image`; the same for every image.
    csv : path, optional
        A table of each label's share in each image.
    progress : function, optional
        As for `segment_files`; it follows the first reading of the images.
    """
    output, folder, table = user_path(output), as_path(scribbles), as_path(csv)
    found, failures = find_images(inputs, folder)
    marks = {} if folder is None else pair_with_marks(found, folder)
    mask = [real_path(valid)] if isinstance(valid := as_path(valid), Path) else []
    sources = [x.source for x in found if x.source not in marks.values()]
    sources = [source for source in sources if real_path(source) not in mask]
    require_apart({"csv": table, "the model": output}, [*sources, *marks.values(), *mask])
    reading = model._settings.reading
    readable: dict[Path, _Images] = {}

    def check(source: Path) -> Outcome:
        try:
            readable[source] = _still(source, model, valid)
        except NotAStillError:
            excerpt = Excerpt(source, reading, source in marks)
            read_image(next(iter(excerpt)), reading, valid)
            readable[source] = excerpt
        return Outcome(source, "done")

    def measure(source: Path) -> Outcome:
        segmenter, totals, images = FileSegmenter.of(model, valid), Totals(), readable[source]
        for image in images:
            is_read = isinstance(image, WindowedSource)
            seg = segmenter.segment(image if is_read else read_image(image, reading, valid))
            totals.add(seg)
        shares = totals.as_record() if isinstance(images, Excerpt) else measured(with_warnings(seg))
        return Outcome._of(source, "done", (), described(seg) | shares)

    outcomes = []
    for source in sources:
        outcomes.append(attempt(source, partial(check, source)))
        if progress:
            progress(outcomes[-1], len(outcomes), len(sources))
    if readable:
        each = ([marks.get(s), *[None] * (len(images) - 1)] for s, images in readable.items())
        _fit(model, [*readable.values()], valid, list(chain.from_iterable(each))).save(output)
    if readable and table is not None:
        outcomes = [o if o.error else measure(o.source) for o in outcomes]
        write_shares(table, outcomes)
    return failures + outcomes


def common_model(
    sources: Sequence[Path], settings: dict[str, Any], valid: Any = None, *, of_clips: bool = False
) -> ImageSegmenter | None:
    """One model for a run's inputs, in whatever order they come; None if none can be read."""
    model, readable = ImageSegmenter(**settings), list[_Images]()
    for source in sorted(sources, key=lambda source: natural_order(source.absolute())):
        with suppress(SegemError):  # the run says what is wrong with it
            reading = model._settings.reading
            readable.append(Excerpt(source, reading) if of_clips else _still(source, model, valid))
    return _fit(model, readable, valid) if readable else None


def _still(source: Path, model: ImageSegmenter, valid: Any) -> _Images:
    """A raster that is read by windows is kept, since opening it takes a pass over it."""
    image = FileSegmenter(model._settings, valid=valid).read(source, (), Passes()).require_pixels()
    return [image if isinstance(image, WindowedSource) else source]


def _fit(
    model: ImageSegmenter, readable: list[_Images], valid: Any, scribbles: Any = None
) -> ImageSegmenter:
    count = sum(map(len, readable))
    return model.fit(chain.from_iterable(readable), valid=[valid] * count, scribbles=scribbles)
