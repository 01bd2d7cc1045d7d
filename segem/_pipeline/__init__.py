"""The one pipeline: pixels, features, a mixture with priors, and a soft map. Start at `_run`."""

from segem._pipeline._close_up import cropped
from segem._pipeline._clusterers import at_cut
from segem._pipeline._correcting import answer
from segem._pipeline._decode import GridMap, HardMap
from segem._pipeline._familiarity import UNFAMILIAR, Familiarity, Misfit
from segem._pipeline._finish import finish
from segem._pipeline._infer import infer, log_likelihood
from segem._pipeline._opening import matched, opening
from segem._pipeline._pointed import fit_object
from segem._pipeline._run import run
from segem._pipeline._settings import checked_k, checked_settings, require_pointable
from segem._pipeline._state import State
from segem._pipeline._storing import from_stored, to_stored
from segem._pipeline._study import Study
from segem._pipeline._temporal import Memory
from segem._pipeline._train import Trainer, train
from segem._pipeline._transforms import fit_transform, ready_weights
