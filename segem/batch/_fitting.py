"""`fit_files`: images on disk to a model on disk."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Any

from segem._util import PathLike, natural_order, user_path
from segem.batch._finding import as_path, find_images, real_path
from segem.batch._large import Reader
from segem.batch._marks import pair_with_marks
from segem.batch._outcome import Progress
from segem.batch._outputs import require_apart
from segem.batch._running import Runner
from segem.batch._totals import Totals
from segem.errors import SegemError
from segem.export import Outcome, described, write_shares
from segem.image import ImageSegmenter, segment_source, with_warnings
from segem.io import NotAStillError, Passes, WindowedSource, read_image
from segem.video import Excerpt

#: The images that one input gives to learn from.
_Lesson = Excerpt | list[Any]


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
    lessons: dict[Path, _Lesson] = {}

    def check(source: Path) -> Outcome:
        try:
            lessons[source] = _still(source, model, valid)
        except NotAStillError:
            excerpt = Excerpt(source, reading, source in marks)
            read_image(next(iter(excerpt)), reading, valid)
            lessons[source] = excerpt
        return Outcome(source, "done")

    def measure(source: Path) -> Outcome:
        learnt, totals, lesson = model._model, Totals(), lessons[source]
        for image in lesson:
            image = (
                image if isinstance(image, WindowedSource) else read_image(image, reading, valid)
            )
            totals.add(seg := segment_source(image, learnt.settings, learnt))
        if isinstance(lesson, Excerpt):
            return Outcome._of(source, "done", (), described(seg) | totals.as_record())
        return Outcome._done(source, with_warnings(seg))

    outcomes = Runner(1, progress=progress).run([(s, partial(check, s)) for s in sources])
    if lessons:
        each = ([marks.get(s), *[None] * (len(lesson) - 1)] for s, lesson in lessons.items())
        _fit(model, [*lessons.values()], valid, list(chain.from_iterable(each))).save(output)
    if lessons and table is not None:
        outcomes = [o if o.error else measure(o.source) for o in outcomes]
        write_shares(table, outcomes)
    return failures + outcomes


def common_model(
    sources: Sequence[Path], settings: dict[str, Any], valid: Any = None, *, of_clips: bool = False
) -> ImageSegmenter | None:
    """One model for a run's inputs, in whatever order they come; None if none can be read."""
    model, lessons = ImageSegmenter(**settings), list[_Lesson]()
    for source in sorted(sources, key=lambda source: natural_order(source.absolute())):
        with suppress(SegemError):  # the run says what is wrong with it
            reading = model._settings.reading
            lessons.append(Excerpt(source, reading) if of_clips else _still(source, model, valid))
    return _fit(model, lessons, valid) if lessons else None


def _still(source: Path, model: ImageSegmenter, valid: Any) -> _Lesson:
    """A raster that is read by windows is kept, since opening it takes a pass over it."""
    image = Reader(model._settings, valid=valid).read(source, Passes()).require_pixels()
    return [image if isinstance(image, WindowedSource) else source]


def _fit(
    model: ImageSegmenter, lessons: list[_Lesson], valid: Any, scribbles: Any = None
) -> ImageSegmenter:
    count = sum(map(len, lessons))
    return model.fit(chain.from_iterable(lessons), valid=[valid] * count, scribbles=scribbles)
