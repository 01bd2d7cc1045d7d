"""Many files: finding them, naming their results, resuming, and sharing out the work."""

import lazy_loader

__all__ = [
    "Evaluation",
    "Outcome",
    "evaluate_files",
    "fit_files",
    "fit_volumes",
    "index_folder",
    "segment_clips",
    "segment_files",
    "segment_volumes",
]

__getattr__, __dir__, _ = lazy_loader.attach_stub(__name__, __file__)
