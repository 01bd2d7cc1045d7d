"""Turning what users pass to the estimator into arrays, or saying what is wrong with it."""

from typing import Any

import numpy as np

from segem._util import whole_number
from segem.errors import InputError
from segem.mixture._m_step import Family
from segem.mixture._parameters import Parameters
from segem.mixture._points import Points


def as_rows(X: Any) -> np.ndarray:
    """An (n, d) array of real numbers, not copied if it is one. Masked values become NaN."""
    if hasattr(X, "toarray"):
        raise InputError("X is sparse, and a mixture needs dense rows; pass X.toarray()")
    rows = _dask_rows(X) if _is_dask(X) else _numbers("X", X)
    if rows.ndim != 2:
        raise InputError(
            f"X must have a row for each point and a column for each feature; got shape "
            f"{rows.shape}. Reshape your data: X.reshape(-1, 1) if it has one feature"
        )
    if len(rows) == 0:
        raise InputError("X has no rows; at least one point is needed")
    if rows.shape[1] == 0:
        raise InputError(
            f"X has 0 feature(s) (shape={rows.shape}) while a minimum of 1 is required."
        )
    return rows


def column_names(X: Any) -> list[str]:
    """The names of a data frame's columns, if all are text; otherwise none."""
    names = list(getattr(X, "columns", []))
    return names if all(isinstance(name, str) for name in names) else []


def points_class(rows: np.ndarray) -> type[Points]:
    if not _is_dask(rows):
        return Points
    from segem.mixture._dask import DaskPoints

    return DaskPoints


def _is_dask(X: Any) -> bool:
    return type(X).__module__.startswith("dask.array")


def _dask_rows(X: Any) -> Any:
    """Chunks of whole rows, of known lengths, with NaN for what is masked."""
    _numbers("X", np.empty(0, X.dtype))
    known = X[:].compute_chunk_sizes() if np.isnan(X.shape).any() else X
    # Any chunk may turn out to be masked, whatever the array says of itself.
    meta = np.empty((0,) * X.ndim, X.dtype if X.dtype.kind == "f" else float)
    filled = known.map_blocks(_floats, meta.dtype, meta=meta)
    return filled.rechunk({1: -1}) if filled.ndim == 2 else filled


def _floats(chunk: np.ndarray, kind: np.dtype) -> np.ndarray:
    return _numbers("X", chunk).astype(kind, copy=False)


def as_weights(sample_weight: Any, n: int) -> np.ndarray | None:
    if sample_weight is None:
        return None
    weights = shaped("sample_weight", sample_weight, (n,), masked=0)
    if weights.min() < 0:
        raise InputError("sample_weight holds negative weights; use 0 to leave a row out")
    if weights.max() == 0:
        raise InputError("every sample_weight is zero; give at least one row some weight")
    return weights


def as_labels(labels: Any, n: int, k: int) -> np.ndarray | None:
    if labels is None:
        return None
    values = shaped("labels", labels, (n,), masked=-1)
    if values.min() < -1 or values.max() >= k or (values % 1).any():
        raise InputError(
            f"labels must be whole numbers from 0 to {k - 1} for {k} components, or -1 for unknown"
        )
    return values.astype(np.int32)


def as_generator(random_state: Any) -> np.random.Generator:
    """As in scikit-learn, None stands for NumPy's global state."""
    if random_state is None or isinstance(random_state, np.random.RandomState):
        random_state = (random_state or np.random).randint(2**31 - 1)
    if not isinstance(random_state, np.random.Generator):
        whole_number("random_state", random_state, 0, also="None or a NumPy generator")
    return np.random.default_rng(random_state)


def as_mixture_weights(name: str, value: Any, k: int) -> np.ndarray:
    weights = shaped(name, value, (k,))
    if weights.min() < 0 or abs(weights.sum() - 1) > 1e-6:
        raise InputError(f"{name} must be at least 0 and add up to 1")
    return weights


def as_matrices(name: str, value: Any, family: Family, k: int, d: int) -> np.ndarray:
    """Covariances or precisions in a family's shape, as (k, d, d) matrices."""
    shape = family.compact(np.ones((k, d, d))).shape
    matrices = family.expand(shaped(name, value, shape), k, d)
    try:
        factors = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        raise InputError(f"{name} must be positive definite") from None
    sizes = np.abs(factors) @ np.abs(factors).mT
    if (np.abs(matrices - matrices.mT) > 1e-4 * sizes.max((1, 2), keepdims=True)).any():
        raise InputError(f"{name} must be symmetric")
    return matrices


def stored_parameters(arrays: dict[str, np.ndarray], family: Family) -> Parameters:
    """The parameters in a file's arrays, checked like any other input."""
    k, d = arrays["means"].shape
    return Parameters(
        as_mixture_weights("weights", arrays["weights"], k),
        shaped("means", arrays["means"], (k, d)),
        as_matrices("covariances", arrays["covariances"], family, k, d),
    )


def shaped(name: str, value: Any, shape: tuple[int, ...], *, masked: float = np.nan) -> np.ndarray:
    """A float64 copy of `value`, which must be finite and have this shape."""
    array = _numbers(name, value, masked).astype(float)
    if array.shape != shape:
        raise InputError(f"{name} must have shape {shape}; got {array.shape}")
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, with no NaN")
    return array


def _numbers(name: str, value: Any, masked: float = np.nan) -> np.ndarray:
    """A plain array, with `masked` in place of the values that are."""
    value = value.compute() if _is_dask(value) else value
    try:
        if isinstance(value, list | tuple) and any(map(np.ma.isMaskedArray, value)):
            value = np.ma.stack(value)
        array = np.asarray(value)
        if array.dtype.kind not in "biufc":
            array = array.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be an array of numbers: {error}") from error
    if array.dtype.kind == "c":
        raise InputError(f"Complex data not supported: give the parts of {name} a column each")
    if np.ma.isMaskedArray(value) and value.mask.any():
        return np.where(value.mask, float(masked), array)
    return array
