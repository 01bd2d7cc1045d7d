"""Many files: finding them, naming their results, resuming, and sharing out the work."""

from typing import TYPE_CHECKING

from segem._util import lazy_exports

if TYPE_CHECKING:
    from segem.batch._clips import segment_clips
    from segem.batch._evaluating import Evaluation, evaluate_files
    from segem.batch._fitting import fit_files
    from segem.batch._images import segment_files
    from segem.batch._indexing import index_folder
    from segem.batch._inputs import Found, find_images
    from segem.batch._workers import Outcome, Progress

__all__ = [
    "Evaluation",
    "Outcome",
    "evaluate_files",
    "fit_files",
    "index_folder",
    "segment_clips",
    "segment_files",
]

__getattr__, __dir__ = lazy_exports(globals())
