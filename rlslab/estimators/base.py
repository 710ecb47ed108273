"""The side of the contract that an estimator's user sees. `hooks.py` has its author's."""

import os
import warnings
from abc import ABCMeta
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rlslab import registry
from rlslab.errors import DivergenceError, InputError, WindupWarning
from rlslab.estimators.hooks import EstimatorHooks
from rlslab.kernels.arguments import Outputs
from rlslab.keys import in_callers_terms
from rlslab.runtime import labels, storage
from rlslab.runtime.backends.base import Backend, FastUpdate, Wanted
from rlslab.runtime.coefficients import coefficient_table
from rlslab.runtime.exact_fit import leaves_only_rounding
from rlslab.runtime.frames import Labels, as_labels, labels_as_json
from rlslab.runtime.messages import divergence_message, loss_message, refusal
from rlslab.runtime.rows import (
    Rows,
    Shape,
    check_rows,
    numbered_names,
    one_step,
    refuse_infinity,
)
from rlslab.runtime.trace import Trace
from rlslab.settings import integer, to_array

if TYPE_CHECKING:
    import pandas as pd

REVISION = 2
"""The revision of the built-in methods. It rises when one of them changes its numbers.

Whatever was stored keeps its revision, and so goes on or reproduces as it was computed.
"""

_NO_DATA = "The estimator has seen no data. Call update or run first."
_FOR_USERS = ("name", "accepts", "settings", "replace", "attachments", "revision")
_EVERY = integer(1, "", at_least=1)


class _HooksUnlisted(ABCMeta):
    """Keeps what only authors need out of `help` and completion, for the built-in estimators."""

    def __dir__(cls) -> list[str]:
        return _for_users(cls, super().__dir__())


def _for_users(plugin: Any, names: Iterable[str]) -> list[str]:
    if not (plugin.name and plugin.is_built_in()):
        return list(names)
    shown = {*vars(Estimator), *plugin.declared(), *_FOR_USERS}
    return [name for name in names if name in shown or name.startswith("_")]


class Estimator(EstimatorHooks, metaclass=_HooksUnlisted):
    """An online estimator of θ in y = x·θ + e.

    A plugin declares its settings and defines `step`; it may also define `start` and `skip`.
    """

    def __init__(self, *unnamed: Any, **settings: Any) -> None:
        self._refuse_unused_hooks()
        self._set_up(*unnamed, **settings)

    def _set_up(self, *unnamed: Any, **settings: Any) -> None:
        if "lambda" in settings and "lam" not in settings:
            settings["lam"] = settings.pop("lambda")
        super().__init__(*unnamed, **settings)
        self.attachments: dict[str, Any] = {}
        """JSON data that were saved with the estimator."""
        self.revision = REVISION
        self._backend: Backend | None = None
        self._fast_update: FastUpdate | None = None
        self._known: Mapping[str, Labels] = {}
        """The labels that the input has had; see `labels.Matched`."""
        self._order_settings({})

    def update(
        self, x: Any, y: Any, *, weights: Any = None, noise_cov: Any = None, instruments: Any = None
    ) -> Any:
        """Take one step, and return its innovation: the error y − x·θ before the update.

        Parameters
        ----------
        x : array_like, Series or dict
            The regressors: (n,), or (m, n) for a block of m measurements.
        y : float, complex or array_like
            The measurement, or (m,) of them. NaN in x or y means that it is missing.
        weights : float or array_like, optional
            Its weight: a number or, for a block, (m,) or (m, m).
        noise_cov : float or array_like, optional
            The variance of its noise, in the same shapes.
        instruments : array_like, optional
            (k,), or (m, k) for a block, with k at least n.
        """
        if self._fast_update is not None:
            error = self._fast_update(x, y, weights, noise_cov, instruments)
            if error is not None:
                return error
        offered = {"instruments": instruments, "weights": weights, "noise_cov": noise_cov}
        matched = labels.match_step({"x": x, "y": y, **offered}, self._known)
        rows = one_step(**matched.inputs)
        with self._settings_matched(matched.known, rows.shape.n) as known:
            errors = self._take(rows, Wanted(), known).innovation[0, 0]
        if self._backend and not np.isnan(errors).all():
            self._fast_update = self._backend.fast_update(rows)
        return errors if rows.is_block else errors.item()

    def run(
        self,
        X: Any,
        y: Any,
        *,
        weights: Any = None,
        noise_cov: Any = None,
        instruments: Any = None,
        every: int = 1,
        details: bool = False,
        stderr: bool = False,
    ) -> Trace:
        """Take many steps, as a loop of `update` would. Time is every array's first axis.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            The regressors: (T, n), or (T, m, n) for blocks. Named columns are matched by name.
        y : array_like
            The measurements: (T,), or (T, m) for blocks. NaN or a mask in X or y means missing.
        weights : float or array_like, optional
            One weight for all rows, or (T,), (T, m) or (T, m, m). A weight of 0 means missing.
        noise_cov : float or array_like, optional
            The variance of the noise, in the same shapes.
        instruments : array_like, optional
            (T, k), or (T, m, k) for blocks, with k at least n.
        every : int
            The trace keeps each `every`-th row, and the last.
        details : bool
            Also keep the gain's norm and the innovation's predicted variance.
        stderr : bool
            Also keep the standard errors.
        """
        every = _EVERY.checked(every, "every") or 1
        offered = {"instruments": instruments, "weights": weights, "noise_cov": noise_cov}
        matched = labels.match_rows({"x": X, "y": y, **offered}, self._known)
        rows, before, index = check_rows(**matched.inputs), self.steps, matched.index
        every = min(every, max(rows.steps, 1))
        wanted = Wanted(every, details, details or self.signal is not None, stderr)
        if rows.steps == 0 and (self._backend or np.ndim(matched.inputs["x"]) == 1):
            out = wanted.allocate(rows, self._backend.parameters if self._backend else 0)
        else:
            with self._settings_matched(matched.known, rows.shape.n) as known:
                out = self._take(rows, wanted, known)
        is_exact = False
        if details and rows.steps:
            is_exact = leaves_only_rounding(rows, out.theta[0, -1], out.innovation, out.variance)
        component = slice(None) if rows.is_block else 0
        return Trace(
            out.theta[0],
            out.innovation[0, :, component],
            out.trace_p[0],
            self.names,
            range(before + every, self.steps + every, every),
            self.steps,
            innovation_variance=out.variance[0, :, component] if details else None,
            gain_norm=out.gain_norm[0] if details else None,
            signals={self.signal: out.signal[0]} if self.signal else {},
            stderr=out.stderr[0] if stderr else None,
            index=None if index is None else index[wanted.kept(rows.steps) - 1],
            _is_exact=is_exact,
        )

    def predict(self, X: Any) -> Any:
        """x·θ for a row, or for each of many.

        Parameters
        ----------
        X : array_like, DataFrame or dict
            The regressors, on the last axis. Named columns are matched by name.
        """
        theta = self.theta
        if theta is None:
            raise InputError(_NO_DATA)
        n = self._backend.shape.n if self._backend else len(theta)
        x = labels.match_regressors(X, self._with_prior_names(self._known, n), n)
        x = x[..., None] if n == 1 and x.shape[-1:] != (1,) and x.ndim < 2 else x
        if x.shape[-1:] != (n,):
            raise InputError(f"x has shape {x.shape}. Give {n} regressors in each row.")
        # BLAS would round a row on its own differently from the same row among others.
        return np.multiply(x, theta[:n], order="C").sum(axis=-1)

    def coefficients(self, level: float = 0.95) -> "pd.DataFrame":
        """The estimates with their standard errors and intervals, by parameter.

        Parameters
        ----------
        level : float
            The share of such intervals that hold the true value.
        """
        if self._backend is None:
            raise InputError(_NO_DATA)
        return coefficient_table(self.names, self.theta, self.stderr, level)

    @property
    def steps(self) -> int:
        """How many rows it has taken, missing ones included."""
        return self._backend.steps if self._backend else 0

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names: those of the columns of x, or theta1, theta2, …."""
        if self._backend is None:
            return ()
        names = labels.regressor_names(self._known) or numbered_names(self._backend.shape.n)
        return self.parameter_names(tuple(map(str, names)))

    @property
    def theta(self) -> Any:
        """The estimate, (n,); None while neither data nor `theta0` have told n."""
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
        """The last step's K: (n,), or (n, m) for a block."""
        return _first(self._backend and self._backend.gain())

    @property
    def stderr(self) -> Any:
        """θ's standard errors: (n,), inf where the data do not yet tell; None without a theory."""
        return _first(self._backend and self._backend.stderr())

    def save(self, path: str | os.PathLike[str], attachments: dict[str, Any] | None = None) -> None:
        """Write the estimator to a file, for `rlslab.load`.

        Parameters
        ----------
        path : str or path
            The file. It is replaced in one step, so a crash leaves the old one or the new one.
        attachments : dict, optional
            JSON data to keep with it; by default its current `attachments`.
        """
        if "name" not in vars(type(self)):
            raise InputError(f"Only a registered estimator can be saved. Add @register to {self}.")
        header, state = self.__getstate__()
        header["attachments"] = self.attachments if attachments is None else attachments
        storage.write(path, {"estimator": self.name, **header}, state)

    def name_regressors(self, names: Sequence[str]) -> None:
        """Before any data: name the columns of x, as a first frame would.

        Parameters
        ----------
        names : sequence of str
            One for each regressor.
        """
        if self._backend is not None:
            raise InputError("The estimator has taken data. Name the regressors of a fresh one.")
        known = {**self._known, "x": tuple(names)}
        self._order_settings(known)
        self._known = known

    def __dir__(self) -> list[str]:
        return _for_users(type(self), super().__dir__())

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header = {
            "settings": self.settings,
            "revision": self.revision,
            "steps": self.steps,
            "shape": asdict(self._backend.shape) if self._backend else None,
            "names": tuple(map(str, labels.regressor_names(self._known) or ())) or None,
            "labels": {key: labels_as_json(own) for key, own in self._known.items()},
            "attachments": self.attachments,
        }
        return header, self._backend.export() if self._backend else {}

    def __setstate__(self, saved: tuple[dict[str, Any], dict[str, np.ndarray]]) -> None:
        header, state = saved
        self._set_up(**header["settings"])
        self.attachments = dict(header["attachments"])
        self.revision = int(header.get("revision", 1))
        self._known = _saved_labels(header)
        self._order_settings(self._known)
        if header["shape"]:
            self._backend = self._restored(Shape(**header["shape"]), int(header["steps"]), state)

    def _restored(self, shape: Shape, steps: int, state: dict[str, np.ndarray]) -> Backend:
        backend = self.make_backend(shape, 1)
        backend.steps = steps
        backend.restore(state)
        return backend

    def _backend_for(self, rows: Rows) -> Backend:
        """A backend to feed, which replaces the current one only if all goes well."""
        for name in sorted(rows.arrays().keys() - {"x", "y"} - self.accepts):
            raise InputError(refusal(self.name, name))
        if rows.weights is not None and rows.noise_cov is not None:
            raise InputError("weights and noise_cov say the same thing. Give only one of them.")
        if self._backend is None:
            return self.make_backend(rows.shape, 1)
        now, before = rows.shape, self._backend.shape
        self._refuse_unsuited(now)
        self._backend.refuse_change(now)
        if now.is_complex and not before.is_complex:
            return self._restored(
                replace(before, is_complex=True), self.steps, self._backend.export()
            )
        return self._backend.copy()

    def _take(self, rows: Rows, wanted: Wanted, known: Mapping[str, Labels]) -> Outputs:
        backend = self._backend_for(rows)
        rows = rows.as_complex() if backend.shape.is_complex else rows
        before, out = self.steps, backend.feed(rows, wanted)
        if not backend.running[0]:
            refuse_infinity(rows)
            row = int(backend.stop_row[0])
            backend = self._backend_for(rows)
            backend.feed(rows.during(slice(row)), Wanted(every=row + 1))
            self._keep(backend, known)
            step = before + row + 1
            raise DivergenceError(divergence_message(self.name, step, backend.is_wound_up(0)), step)
        wound_up_at, lost = int(backend.windup_row[0]), backend.lost(0)
        self._keep(backend, known)
        if wound_up_at:
            names = [self.names[j] for j in lost]
            message = loss_message(self.windup_message, self.name, before + wound_up_at, names)
            warnings.warn(in_callers_terms(message), WindupWarning, 3)
        return out

    def _keep(self, backend: Backend, known: Mapping[str, Labels]) -> None:
        backend.clear_events()
        self._backend, self._fast_update, self._known = backend, None, known


def _saved_labels(header: dict[str, Any]) -> dict[str, Labels]:
    known = {key: as_labels(value) for key, value in header.get("labels", {}).items()}
    if labels.regressor_names(known) or not header["shape"]:
        return known
    # The first release has only `names`, and in a stream's state only the stream's own list.
    names, stream, n = header["names"], header["attachments"].get("stream"), header["shape"]["n"]
    if not names and isinstance(stream, dict):
        names = stream.get("parameters")
    is_named = isinstance(names, list | tuple) and len(names) >= n
    return known | {"x": tuple(map(str, names[:n]))} if is_named else known


def _first(stack: Any) -> Any:
    return None if stack is None else stack[0]


def make_estimator(name: str, **settings: Any) -> Estimator:
    """The estimator registered under a name.

    Parameters
    ----------
    name : str
        Such as "rls", "kalman" or "auto", or that of a plugin.
    **settings
        Its settings, which `help` on its class lists.
    """
    return registry.find("estimator", name)(**settings)


def load(path: str | os.PathLike[str]) -> Estimator:
    """The estimator that `save` wrote. It goes on bit for bit.

    Parameters
    ----------
    path : str or path
        The file, which may be from an earlier release.
    """
    header, state = storage.read(path)
    plugin = registry.find("estimator", str(header.get("estimator")))
    estimator = plugin.__new__(plugin)
    try:
        estimator.__setstate__((header, state))
    except (KeyError, TypeError, ValueError) as error:
        raise storage.damaged(path) from error
    return estimator
