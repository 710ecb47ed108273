"""Any estimator as a scikit-learn regressor."""

import contextlib
import math
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import (
    check_array,
    check_is_fitted,
    check_X_y,
    validate_data,
)

from rlslab import registry
from rlslab.errors import InputError
from rlslab.estimators.base import Estimator
from rlslab.inputs import frames, labels
from rlslab.inputs.rows import to_numbers
from rlslab.inputs.times import times_in
from rlslab.numerics.constraints import BOUNDS, CONSTRAINTS
from rlslab.runtime.clock import Clock
from rlslab.settings import holds_masks

_NESTED = "estimator__"
_INTERCEPT = "const"


class RecursiveRegressor(RegressorMixin, BaseEstimator):
    """A scikit-learn regressor that learns row by row, in the order given.

    `estimator` is a registered name, or an estimator whose settings are copied. `lam`, `p0` and
    the dictionary `settings` override those; for a name, `p0` is by default the exact start.
    In a search, each setting is also the parameter `estimator__NAME`.
    `ivrls` without `na` or `instruments` takes X as its own instruments, which is least squares.
    After fitting, `estimator_` is the live estimator, with the intercept as its last regressor.

    >>> RecursiveRegressor().fit([[0], [1], [2]], [1, 3, 5]).predict([[3]]).round(9)
    array([7.])
    """

    def __init__(
        self,
        estimator: str | Estimator = "rls",
        *,
        lam: float | None = None,
        p0: Any = None,
        settings: dict[str, Any] | None = None,
        fit_intercept: bool = True,
    ) -> None:
        self.estimator = estimator
        self.lam = lam
        self.p0 = p0
        self.settings = settings
        self.fit_intercept = fit_intercept

    def fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        weights: Any = None,
        noise_cov: Any = None,
        instruments: Any = None,
        times: Any = None,
    ) -> Self:
        """Fit from the start. The keywords after `sample_weight` go to the estimator's `run`."""
        for name in ("estimator_", "coef_", "intercept_"):
            self.__dict__.pop(name, None)
        offered = {"weights": weights, "noise_cov": noise_cov, "instruments": instruments}
        return self._learn(X, y, sample_weight, offered | {"times": times})

    def partial_fit(
        self,
        X: Any,
        y: Any,
        sample_weight: Any = None,
        *,
        weights: Any = None,
        noise_cov: Any = None,
        instruments: Any = None,
        times: Any = None,
    ) -> Self:
        """Continue with more rows. The settings must not have changed since the last fit."""
        offered = {"weights": weights, "noise_cov": noise_cov, "instruments": instruments}
        return self._learn(X, y, sample_weight, offered | {"times": times})

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        frames.refuse_categories(X, "X")
        values, missing = _without_marks(X, "X")
        values = check_array(values, estimator=self, input_name="X")
        validate_data(self, X, reset=False, skip_check_array=True)
        return np.where(missing, np.nan, values @ self.coef_ + self.intercept_)

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        params = super().get_params(deep)
        # Parameters are only checked by fit, so until then they may be anything.
        with contextlib.suppress(ValueError, TypeError):
            settings = _all_settings(self._fresh()) if deep else {}
            params |= {_NESTED + key: value for key, value in settings.items()}
        return params

    def set_params(self, **params: Any) -> Self:
        nested = {k.removeprefix(_NESTED): v for k, v in params.items() if k.startswith(_NESTED)}
        super().set_params(**{k: v for k, v in params.items() if not k.startswith(_NESTED)})
        for key, value in nested.items():
            self._set_setting("lam" if key == "lambda" else key, value)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "estimator_")

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if hasattr(self, "estimator_") and not hasattr(self, "_fitted_with"):
            # A pickle of the first release.
            self._fitted_with = self._configuration(self._fresh())

    def _set_setting(self, key: str, value: Any) -> None:
        """Change it in the place that decides it."""
        is_named = not isinstance(self.estimator, Estimator)
        if key in ("lam", "p0") and (is_named or getattr(self, key) is not None):
            setattr(self, key, value)
        elif isinstance(self.estimator, Estimator) and key not in (self.settings or {}):
            self.estimator = self.estimator.replace(**{key: value})
        else:
            self.settings = {**(self.settings or {}), key: value}

    def _fresh(self) -> Estimator:
        given = {key: v for key, v in {"lam": self.lam, "p0": self.p0}.items() if v is not None}
        changes = {**(self.settings or {}), **given}
        if isinstance(self.estimator, Estimator):
            return self.estimator.replace(**changes)
        plugin = registry.find("estimator", self.estimator)
        exact = {"p0": math.inf} if plugin.starts_exactly and "p0" in plugin.declared() else {}
        return plugin(**exact | changes)

    def _configuration(self, fresh: Estimator) -> dict[str, Any]:
        kind = {"estimator": type(fresh).__qualname__, "fit_intercept": self.fit_intercept}
        return {**kind, **_all_settings(fresh)}

    def _refuse_changes(self, configuration: dict[str, Any]) -> None:
        for key, before in self._fitted_with.items():
            if configuration.get(key, before) != before:
                raise InputError(
                    f"{key} is now {configuration[key]!r}, but the rows so far were fitted with "
                    f"{before!r}. Call fit to start afresh, or set it back to go on."
                )

    def _learn(self, X: Any, y: Any, sample_weight: Any, offered: dict[str, Any]) -> Self:
        estimator, is_first = self._fresh(), not hasattr(self, "estimator_")
        configuration = self._configuration(estimator)
        if not is_first:
            self._refuse_changes(configuration)
            estimator = self.estimator_
        _refuse_shuffled_rows(X, y=y, sample_weight=sample_weight, **offered)
        frames.refuse_categories(X, "X")
        x, y = self._checked(X, y, is_first)
        if offered["times"] is None and (clock := Clock.of(estimator)) and clock.is_dated:
            dates = times_in(X.index if frames.is_pandas(X) else None)
            offered["times"] = None if dates is None else dates.values
        if is_first:
            estimator = self._with_free_intercept(estimator)
            self._name_regressors(estimator, X)
        if offered["instruments"] is not None:
            offered["instruments"] = self._instruments(offered["instruments"])
        elif "instruments" in estimator.accepts and not estimator.settings.get("na"):
            # As in scikit-learn's own pipelines and checks, X may be all there is.
            offered["instruments"] = x
        for name in ("weights", "noise_cov"):
            offered[name] = None if offered[name] is None else to_numbers(offered[name], name)
        given = {"X": x, "y": y, **offered}
        if sample_weight is not None:
            given |= _weighted(estimator, given, _checked_weights(sample_weight, len(y), is_first))
        try:
            estimator.run(**given, every=len(y))
            self.estimator_: Estimator = estimator
            self._fitted_with = configuration
        finally:
            # After a divergence in partial_fit, the live estimator has taken the rows before it.
            if hasattr(self, "estimator_"):
                theta, n = estimator.theta, self.n_features_in_
                self.coef_ = theta[:n]
                self.intercept_ = float(theta[n]) if self.fit_intercept else 0.0
        return self

    def _checked(self, X: Any, y: Any, is_first: bool) -> tuple[np.ndarray, np.ndarray]:
        """The regressors, and y with NaN in each row that has a mask or a null."""
        (x, no_x), (y, no_y) = _without_marks(X, "X"), _without_marks(y, "y")
        x, y = check_X_y(x, y, y_numeric=True, estimator=self)
        validate_data(self, X, y, reset=is_first, skip_check_array=True)
        if is_first and np.all(no_x | no_y):
            raise InputError("No row is usable: each has a missing value. Check X and y.")
        return self._with_intercept(x), np.where(no_x | no_y, np.nan, y)

    def _with_free_intercept(self, estimator: Estimator) -> Estimator:
        """Bounds without names are those of the features, unless there is one more."""
        bounds, n = BOUNDS.of(estimator), self.n_features_in_
        if not (self.fit_intercept and isinstance(bounds, list)):
            return estimator
        pairs = bounds if isinstance(bounds[0], list) else [bounds] * n
        return estimator.replace(bounds=[*pairs, None]) if len(pairs) == n else estimator

    def _name_regressors(self, estimator: Estimator, X: Any) -> None:
        """Labelled settings need names to be matched with, since the intercept comes last."""
        bounds, settings = BOUNDS.of(estimator), estimator.settings.items()
        labelled = (v for k, v in settings if k not in estimator.per_component and v is not bounds)
        given = next((list(value) for value in labelled if isinstance(value, Mapping)), [])
        if not (given or bounds or CONSTRAINTS.of(estimator)):
            return
        intercept, n = [_INTERCEPT] * self.fit_intercept, self.n_features_in_
        numbers = list(map(str, getattr(X, "columns", range(n))))
        others = [label for label in given if label not in intercept][:n]
        names = [f"x{i}" for i in range(n)]
        if set(numbers) <= set(given):
            names = numbers
        elif len(others) == n and not set(names) <= set(given):
            # As in an estimator's own `run`, columns without names take the labels in their order.
            names = others
        estimator.name_regressors([*getattr(self, "feature_names_in_", names), *intercept])

    def _instruments(self, given: Any) -> Any:
        """With the intercept, and as named columns if they have names."""
        matched = labels.match_rows({"instruments": given}, {})
        values = self._with_intercept(to_numbers(matched.inputs["instruments"], "instruments"))
        names = matched.known.get("instruments")
        if names is None or frames.are_positions(names) or len({*names, _INTERCEPT}) <= len(names):
            return values
        return dict(zip([*names, _INTERCEPT], values.T, strict=False))

    def _with_intercept(self, columns: np.ndarray) -> np.ndarray:
        return np.column_stack([columns, np.ones(len(columns))]) if self.fit_intercept else columns


def _all_settings(estimator: Estimator) -> dict[str, Any]:
    """With None for those that are left out while they are not set."""
    return dict.fromkeys(estimator.declared()) | dict(estimator.settings)


def _without_marks(value: Any, name: str) -> tuple[Any, Any]:
    """For scikit-learn's checks, 0 in place of masks and nulls; and the rows that had any."""
    if not holds_masks(value) and not _has_nulls(value):
        return value, False
    numbers = frames.read(value, name).values
    missing = np.isnan(numbers)
    return np.where(missing, 0, numbers), missing.any(axis=tuple(range(1, missing.ndim)))


def _has_nulls(value: Any) -> bool:
    table = frames.as_narwhals(value)
    counts = table.null_count() if hasattr(table, "null_count") else getattr(value, "null_count", 0)
    return bool(np.any(counts.to_numpy() if hasattr(counts, "to_numpy") else counts))


def _refuse_shuffled_rows(X: Any, **others: Any) -> None:
    """scikit-learn pairs rows by position, which is a mistake if their labels are reordered."""
    for name, other in others.items():
        if frames.is_pandas(X) and frames.is_pandas(other) and other.index.isin(X.index).all():
            frames.shared_index({"X": X.index, name: other.index})


def _checked_weights(given: Any, rows: int, is_first: bool) -> np.ndarray:
    weights = to_numbers(given, "sample_weight")
    if weights.shape not in {(), (rows,)}:
        raise InputError(
            f"sample_weight has shape {weights.shape}. Give one for each of {rows} rows."
        )
    if np.iscomplexobj(weights) or not (np.isfinite(weights) & (weights >= 0)).all():
        raise InputError("sample_weight must hold finite numbers of at least 0. Fix the others.")
    if is_first and not weights.any():
        raise InputError("Every sample_weight is zero. Give at least one row a weight above 0.")
    return np.broadcast_to(weights, rows)


def _weighted(estimator: Estimator, given: dict[str, Any], weights: np.ndarray) -> dict[str, Any]:
    """The changes to the arguments of `run` that weigh its rows."""
    if given["weights"] is not None:
        raise InputError("sample_weight and weights say the same thing. Give only one of them.")
    if "weights" in estimator.accepts:
        return {"weights": weights}
    z, root = given["instruments"], np.sqrt(weights)
    builds_instruments = "instruments" in estimator.accepts and z is None
    if ("p0" not in estimator.settings or builds_instruments) and not np.isin(root, (0, 1)).all():
        raise InputError(
            f"{estimator.name} cannot weigh these rows. Use weights of 0 and 1 only, or rls."
        )
    # Least squares on rows times √w is weighted least squares.
    scaled = {"X": given["X"] * root[:, None], "y": np.where(root > 0, given["y"] * root, np.nan)}
    if isinstance(z, dict):
        return scaled | {"instruments": {name: column * root for name, column in z.items()}}
    return scaled if z is None else scaled | {"instruments": (z.T * root).T}
