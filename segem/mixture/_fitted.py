"""What a fitted mixture can do: predict, score, sample, and give simpler versions of itself."""

import copy
import inspect
import warnings
from typing import Any, Self

import numpy as np

from segem._util import number, one_of, whole_number
from segem.errors import InputError, NotFittedError, SegemWarning
from segem.mixture._em import Fit, without_light
from segem.mixture._inputs import as_generator, as_rows, as_weights, column_names, points_class
from segem.mixture._m_step import FAMILIES, Family, Rules
from segem.mixture._parameters import Parameters
from segem.mixture._points import Points
from segem.mixture._search import bic
from segem.mixture._units import Units


class _Estimator:
    """An object whose constructor stores each argument, unchecked, under the argument's name.

    This is scikit-learn's protocol, without importing scikit-learn.
    """

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return {name: p.default for name, p in inspect.signature(cls).parameters.items()}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **params: Any) -> Self:
        """Change some of the constructor's arguments."""
        for name, value in params.items():
            setattr(self, one_of("parameter", name, self._defaults()), value)
        return self

    def __repr__(self) -> str:
        changed = [
            f"{name}={getattr(self, name)!r}"
            for name, default in self._defaults().items()
            if repr(getattr(self, name)) != repr(default)
        ]
        return f"{type(self).__name__}({', '.join(changed)})"

    def __sklearn_tags__(self) -> Any:
        # Only scikit-learn calls this, so it is loaded already.
        from sklearn.utils import InputTags, Tags, TargetTags

        return Tags(
            estimator_type="density_estimator",
            target_tags=TargetTags(required=False),
            input_tags=InputTags(allow_nan=True),
        )


#: The constructor's arguments that give a start.
STARTS = ("weights_init", "means_init", "covariances_init", "precisions_init")


class FittedMixture(_Estimator):
    """The half of `GaussianMixture` that needs no fitting code."""

    covariance_type: str
    frozen: Any
    hard: bool
    random_state: Any
    n_threads: int | None

    def predict(self, X: Any) -> np.ndarray:
        """Each row's most probable component, counted from 0."""
        return self._points(X).assign(self._parameters)

    def predict_proba(self, X: Any) -> np.ndarray:
        """Each row's posterior over the components, (n, k). After hard EM it is 0 or 1."""
        points = self._points(X)
        dtype = np.float32 if points.rows.dtype == np.float32 else float
        return points.posterior(
            self._parameters, lambda _, shares: shares.astype(dtype, copy=False), self.hard
        )

    def score_samples(self, X: Any) -> np.ndarray:
        """The log density of each row's known values."""
        return self._points(X).posterior(self._parameters, lambda densities, _: densities)

    def score(self, X: Any, y: Any = None, sample_weight: Any = None) -> float:
        """The mean log-likelihood of the rows."""
        return float(self._points(X, sample_weight).statistics(self._parameters).log_likelihood)

    def bic(self, X: Any) -> float:
        """The Bayesian information criterion; lower is better. Frozen parameters do not count."""
        return bic(self.score(X), self._n_parameters(), len(as_rows(X)))

    def aic(self, X: Any) -> float:
        """Akaike's information criterion; lower is better. Frozen parameters do not count."""
        return -2 * self.score(X) * len(as_rows(X)) + 2 * self._n_parameters()

    def sample(self, n_samples: int = 1) -> tuple[np.ndarray, np.ndarray]:
        """Draw (n, d) points, and the (n,) components that they came from, in that order."""
        mixture, rng = self._parameters, as_generator(self.random_state)
        counts = rng.multinomial(whole_number("n_samples", n_samples, 1), mixture.weights)
        factors = np.linalg.cholesky(mixture.covariances)
        rows = [
            mean + rng.standard_normal((count, len(mean))) @ factor.T
            for count, mean, factor in zip(counts, mixture.means, factors, strict=True)
        ]
        return np.vstack(rows), np.repeat(np.arange(len(counts)), counts)

    def trimmed(self, min_weight: float) -> Self:
        """A new model without the components under `min_weight`.

        The lightest goes first, and the others share its weight. The heaviest always stays.
        """
        mixture = self._parameters
        return self._with(without_light(mixture, number("min_weight", min_weight), len(mixture)))

    def merged(self, max_distance: float = 0.1) -> Self:
        """A new model in which near-duplicate components are one, with their joint moments.

        The closest two are merged while their Bhattacharyya distance is under `max_distance`.
        Two equal Gaussians whose means lie s deviations apart are at s² / 8.
        """
        mixture = self._parameters.without_duplicates(number("max_distance", max_distance))
        covariances = self._family.constrain(mixture.covariances, mixture.weights)
        return self._with(Parameters(mixture.weights, mixture.means, covariances))

    def _with(self, parameters: Parameters) -> Self:
        model = copy.deepcopy(self).set_params(
            n_components=len(parameters), **dict.fromkeys(STARTS)
        )
        model._set_parameters(parameters)
        return model

    @property
    def _family(self) -> Family:
        return FAMILIES[one_of("covariance_type", self.covariance_type, FAMILIES)]

    @property
    def _parameters(self) -> Parameters:
        """Read from the public attributes each time, so that a user may set those by hand."""
        if not hasattr(self, "means_"):
            raise NotFittedError(f"this {type(self).__name__} is not fitted yet; call fit first")
        weights, means, covariances = (
            np.asarray(array, float) for array in (self.weights_, self.means_, self.covariances_)
        )
        return Parameters(weights, means, self._family.expand(covariances, *means.shape))

    def _set_parameters(self, parameters: Parameters) -> None:
        compact, whiteners = self._family.compact, parameters.whiteners
        self.weights_ = parameters.weights.copy()
        self.means_ = parameters.means.copy()
        self.covariances_ = compact(parameters.covariances).copy()
        self.precisions_ = compact(whiteners.mT @ whiteners)
        self.precisions_cholesky_ = compact(whiteners.mT).copy()
        self.n_components_, self.n_features_in_ = parameters.means.shape

    def _set_fit(self, fit: Fit) -> None:
        self._set_parameters(fit.parameters)
        self.history_ = np.array(fit.history, float)
        self.trimmed_at_ = np.array(fit.trimmed_at, int)
        self.converged_ = bool(fit.converged)
        self.n_iter_ = len(fit.history)
        self.lower_bound_ = float(fit.history[-1]) if fit.history else -np.inf
        self.lower_bounds_ = self.history_.tolist()

    def _name_features(self, names: list[str]) -> None:
        """As in scikit-learn, the attribute is there only after a fit to named columns."""
        vars(self).pop("feature_names_in_", None)
        if names:
            self.feature_names_in_ = np.array(names, object)

    def _n_parameters(self) -> int:
        mixture = self._parameters
        rules = Rules(np.ones(mixture.means.shape[1]), self._family, frozen=self.frozen)
        return rules.n_parameters(len(mixture))

    def _rows_like_before(self, X: Any) -> np.ndarray:
        expected, rows = self._parameters.means.shape[1], as_rows(X)
        if rows.shape[1] != expected:
            raise InputError(
                f"X has {rows.shape[1]} features, but {type(self).__name__} is expecting "
                f"{expected} features as input; pass the columns that it was fitted on"
            )
        fitted, given = list(getattr(self, "feature_names_in_", [])), column_names(X)
        if fitted and given and fitted != given:
            message = f"X has the columns {given}, which are taken for the fitted ones, {fitted}"
            warnings.warn(message, SegemWarning, stacklevel=4)
        return rows

    def _points(self, X: Any, sample_weight: Any = None) -> Points:
        rows = self._rows_like_before(X)
        weights = as_weights(sample_weight, len(rows))
        units = Units.around(self._parameters)
        return points_class(rows)(rows, weights, units=units, threads=self.n_threads)
