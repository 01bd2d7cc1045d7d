"""`fit_files`: images on disk to a model on disk."""

from collections.abc import Sequence
from functools import partial
from itertools import chain
from pathlib import Path

from segem._util import PathLike, user_path
from segem.batch._finding import as_path, find_images
from segem.batch._large import Reader
from segem.batch._marks import pair_with_marks
from segem.batch._outcome import Outcome, Progress
from segem.batch._outputs import require_apart
from segem.batch._running import Runner
from segem.batch._totals import Totals
from segem.export import described, write_shares
from segem.image import ImageSegmenter, segment_source, with_warnings
from segem.io import NotAStillError, Passes, WindowedSource, read_image
from segem.video import Excerpt


def fit_files(
    model: ImageSegmenter,
    inputs: PathLike | Sequence[PathLike],
    output: PathLike,
    *,
    scribbles: PathLike | None = None,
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
    csv : path, optional
        A table of each label's share in each image.
    progress : function, optional
        As for `segment_files`; it follows the first reading of the images.
    """
    output, folder, table = user_path(output), as_path(scribbles), as_path(csv)
    found, failures = find_images(inputs, folder)
    marks = {} if folder is None else pair_with_marks(found, folder)
    sources = [item.source for item in found if item.source not in marks.values()]
    require_apart({"csv": table, "the model": output}, [*sources, *marks.values()])

    excerpts: dict[Path, Excerpt] = {}
    rasters: dict[Path, WindowedSource] = {}  # kept, since opening one takes a pass over it

    def check(source: Path) -> Outcome:
        try:
            image = Reader(model._settings).read(source, Passes()).require_pixels()
            if isinstance(image, WindowedSource):
                rasters[source] = image
        except NotAStillError:
            excerpts[source] = Excerpt(source, model._settings.reading, source in marks)
        return Outcome(source, "done")

    def measure(source: Path) -> Outcome:
        learnt = model._model
        if source in excerpts:
            totals = Totals()
            for frame in excerpts[source]:
                totals.add(seg := segment_source(frame, learnt.settings, learnt))
            return Outcome._of(source, "done", (), described(seg) | totals.as_record())
        image = rasters.get(source) or read_image(source, learnt.settings.reading)
        return Outcome._done(source, with_warnings(segment_source(image, learnt.settings, learnt)))

    outcomes = Runner(1, progress=progress).run([(s, partial(check, s)) for s in sources])
    if usable := [outcome.source for outcome in outcomes if not outcome.error]:
        images = chain.from_iterable(excerpts.get(s, [rasters.get(s, s)]) for s in usable)
        each = [[marks.get(s), *[None] * (len(excerpts.get(s, [s])) - 1)] for s in usable]
        model.fit(images, scribbles=list(chain.from_iterable(each))).save(output)
    if usable and table is not None:
        outcomes = [o if o.error else measure(o.source) for o in outcomes]
        write_shares(table, outcomes)
    return failures + outcomes
