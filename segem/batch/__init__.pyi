from ._clips import segment_clips as segment_clips
from ._evaluating import Evaluation as Evaluation, evaluate_files as evaluate_files
from ._fitting import fit_files as fit_files
from ._images import segment_files as segment_files
from ._indexing import index_folder as index_folder
from ._inputs import Found as Found, find_images as find_images, holds_volumes as holds_volumes
from ._runner import Outcome as Outcome
from ._volumes import fit_volumes as fit_volumes, segment_volumes as segment_volumes
from ._workers import Progress as Progress
