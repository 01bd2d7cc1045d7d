"""What both methods share: the model's E and M, mean field, fitting to marks, and constraints."""

from segem._inference._constraints import NOT_OBJECT, Overlaid, Patch, click_label, constrain
from segem._inference._marks import (
    BROAD,
    MARKED_PIXELS,
    ByCode,
    Detail,
    MarkSample,
    PromptsOf,
    fit_marks,
    rows_by_code,
)
from segem._inference._mean_field import CERTAIN, M, Prior, fixed, last, mean_field, potts, unknown
from segem._inference._model import RIDGE, Model, as_points, tied
from segem._inference._novelty import UNFAMILIAR, Familiarity, Misfit
from segem._inference._results import (
    HardMap,
    Inset,
    ResultMap,
    decoded,
    described,
    least_area,
    redecoded,
    result_of,
    with_notes,
)
