"""What a user reads from an estimator between its steps."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators.trace_parts import TraceParts
from rlslab.inputs import labels
from rlslab.numerics.constraints import ActiveConstraint
from rlslab.runtime import intervals
from rlslab.runtime.trace import estimates_table
from rlslab.settings import to_array

if TYPE_CHECKING:
    import pandas as pd

_NO_DATA = "The estimator has seen no data. Call update or run first."


class CurrentEstimate(TraceParts):
    """θ as it stands, with its uncertainty and its predictions."""

    def predict(self, X: Any) -> Any:
        """The prediction x·θ for one row or for many, with the current estimate.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            The regressors, on the last axis. Named columns are matched by name.
        """
        theta = self.theta
        if theta is None:
            raise InputError(_NO_DATA)
        n = self._backend.shape.n if self._backend else len(theta)
        return intervals.linear_predictions(self._regressors(X, n), theta)

    def predict_interval(self, X: Any, level: float = 0.95) -> tuple[Any, Any]:
        """The prediction interval `low, high` for the next measurement, given its regressors.

        The width comes from the recent innovations, and is infinite before there are five.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            The regressors, on the last axis. Named columns are matched by name.
        level : float
            The share of measurements that such intervals hold.
        """
        rule = intervals.rule_for(level, "level", self.revision)
        if self._backend is None:
            raise InputError(_NO_DATA)
        x = self._regressors(X, self._backend.shape.n)
        intervals.refuse_without_intervals(self._backend.shape, np.iscomplexobj(x))
        predictions = intervals.next_predictions(self._backend, x, self.predicts_from_memory)
        return self._recent_errors.next_interval(predictions, rule)

    def coefficients(
        self,
        level: float = 0.95,
        *,
        derive: Mapping[str, str] | None = None,
        dt: float | None = None,
    ) -> "pd.DataFrame":
        """The estimates with their standard errors and intervals, by parameter.

        With bounds or constraints, the column `at_bound` marks what an active inequality holds.
        Such a parameter has no standard error.

        Parameters
        ----------
        level : float
            The share of such intervals that hold the true value.
        derive : dict, optional
            Further rows: named expressions of the parameters and `dt`.
        dt : float, optional
            As in `run`.
        """
        if self._backend is None:
            raise InputError(_NO_DATA)
        derived = self._derived(derive, dt, self._known, None)
        with np.errstate(all="ignore"):
            return estimates_table(self.names, self._backend.estimates(), level, derived)

    @property
    def active_constraints(self) -> tuple[ActiveConstraint, ...]:
        """The bounds and constraints that hold the estimate now. Equalities always do."""
        backend = self._backend
        return backend.estimates().active() if backend and backend.constraints else ()

    @property
    def steps(self) -> int:
        """How many rows it has taken, missing ones included."""
        return self._silent_steps + (self._backend.steps if self._backend else 0)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names: those of the columns of x, or theta1, theta2, …."""
        if self._backend is None:
            return ()
        return self._names_for(self._backend.shape.n, self._known)

    @property
    def theta(self) -> Any:
        """The estimate, (n,). It is None until the data or `theta0` give the number n."""
        if self._backend is None:
            return to_array(self.theta0) if len(self.theta0) > 1 else None
        return self._backend.theta()[0]

    @property
    def P(self) -> Any:
        """The covariance matrix, (n, n), with inf for what is undetermined.

        None before any data, or for a method without a P.
        """
        return _first(self._backend and self._backend.covariance())

    @property
    def gain(self) -> Any:
        """The last step's gain K, as in θ += K·innovation: (n,), or (n, m) for a block."""
        return _first(self._backend and self._backend.gain())

    @property
    def stderr(self) -> Any:
        """The standard errors, (n,): inf until determined, NaN at a bound; None if it has none."""
        return _first(self._backend and self._backend.stderr())

    @property
    def recent_errors(self) -> np.ndarray:
        """The errors of `predict` in the last few hundred rows that were not missing."""
        innovations = self._recent_errors.values()
        return self.equation_errors(innovations) if len(innovations) else innovations

    def _regressors(self, X: Any, n: int) -> np.ndarray:
        x = labels.match_regressors(X, self._with_prior_names(self._known, n), n)
        x = x[..., None] if n == 1 and x.shape[-1:] != (1,) and x.ndim < 2 else x
        if x.shape[-1:] != (n,):
            raise InputError(f"x has shape {x.shape}. Give {n} regressors in each row.")
        return x


def _first(stack: Any) -> Any:
    return None if stack is None else stack[0]
