"""Any estimator as a scikit-learn regressor."""

import math
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from rlslab import registry
from rlslab.errors import InputError
from rlslab.estimators.base import Estimator


class RecursiveRegressor(RegressorMixin, BaseEstimator):
    """A linear model that learns row by row, in the order given.

    `estimator` is a registered name, or an estimator whose settings are copied. `lam`, `p0` and
    the dictionary `settings` override those; for a name, `p0` is by default the exact start.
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

    def fit(self, X: Any, y: Any, **offered: Any) -> Self:
        """Start afresh. `weights`, `noise_cov` and `instruments` go on to the estimator."""
        return self._learn(self._fresh(), X, y, offered)

    def partial_fit(self, X: Any, y: Any, **offered: Any) -> Self:
        """Go on from the rows seen so far."""
        estimator = self.estimator_ if hasattr(self, "estimator_") else self._fresh()
        return self._learn(estimator, X, y, offered)

    def predict(self, X: Any) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, reset=False) @ self.coef_ + self.intercept_

    def _fresh(self) -> Estimator:
        given = {key: v for key, v in {"lam": self.lam, "p0": self.p0}.items() if v is not None}
        changes = {**(self.settings or {}), **given}
        if isinstance(self.estimator, Estimator):
            return self.estimator.replace(**changes)
        plugin = registry.find("estimator", self.estimator)
        exact = {"p0": math.inf} if plugin.starts_exactly and "p0" in plugin.declared() else {}
        return plugin(**exact | changes)

    def _learn(self, estimator: Estimator, X: Any, y: Any, offered: dict[str, Any]) -> Self:
        for name in offered.keys() - {"weights", "noise_cov", "instruments"}:
            raise InputError(
                f"fit does not take {name}. Give weights= (with wrls; each above 0), noise_cov= "
                "or instruments=."
            )
        X, y = validate_data(self, X, y, y_numeric=True, reset=estimator.steps == 0)
        n = X.shape[1]
        if "instruments" in estimator.accepts and not estimator.settings.get("na"):
            # As in scikit-learn's own pipelines and checks, X may be all there is.
            offered = {"instruments": X, **offered}
        if offered.get("instruments") is not None:
            offered["instruments"] = self._with_intercept(offered["instruments"])
        estimator.run(self._with_intercept(X), y, every=len(y), **offered)
        self.estimator_: Estimator = estimator
        self.coef_ = estimator.theta[:n]
        self.intercept_ = float(estimator.theta[n]) if self.fit_intercept else 0.0
        return self

    def _with_intercept(self, columns: Any) -> np.ndarray:
        return np.column_stack([columns, np.ones(len(columns))]) if self.fit_intercept else columns
