"""The side of the contract that an estimator's user sees. `hooks.py` has its author's."""

import os
from abc import ABCMeta
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from rlslab import registry
from rlslab.errors import InputError, UnknownPluginError, warn_caller
from rlslab.estimators import scaling
from rlslab.estimators.estimate import CurrentEstimate
from rlslab.estimators.on_copies import OnCopies
from rlslab.inputs import labels
from rlslab.inputs.delay_line import TAPS, checked_signals
from rlslab.inputs.rows import one_step
from rlslab.inputs.times import read_times, runs_backward
from rlslab.numerics.batch import leaves_only_rounding
from rlslab.numerics.constraints import Constraints
from rlslab.runtime import storage
from rlslab.runtime.backends.base import Wanted
from rlslab.runtime.groups import BACKWARD
from rlslab.runtime.trace import FilterTrace, Trace
from rlslab.settings import integer, number

_FOR_USERS = ("name", "accepts", "settings", "replace", "attachments", "revision", "drift")
_EVERY = integer(1, "", at_least=1)
_POWER = number(1.0, "", above=0)
_KEPT_ROWS = 200
_LONG_FILTER = 128


class _HooksUnlisted(ABCMeta):
    """Keeps what only authors need out of `help` and completion, for the built-in estimators."""

    def __dir__(cls) -> list[str]:
        return _for_users(cls, super().__dir__())


def _for_users(plugin: Any, names: Iterable[str]) -> list[str]:
    if not (plugin.name and plugin.is_built_in()):
        return list(names)
    shown = {
        *vars(Estimator),
        *vars(OnCopies),
        *vars(CurrentEstimate),
        *plugin.declared(),
        *_FOR_USERS,
    }
    return [name for name in names if name in shown or name.startswith("_")]


class Estimator(OnCopies, metaclass=_HooksUnlisted):
    """The base class of all estimators, which learn θ in y = x·θ + e one row at a time.

    In the shapes of its methods, n is the number of parameters, T the number of rows, and m the
    number of measurements in a block.

    A plugin declares its settings and defines `step`; it may also define `start` and `skip`.
    """

    def __init__(self, *unnamed: Any, **settings: Any) -> None:
        self._refuse_unused_hooks()
        self._set_up(*unnamed, **settings)

    def __init_subclass__(cls, **options: Any) -> None:
        """A plugin's own `filter` wins, also one from a base class that is listed after this."""
        for base in reversed(cls.__mro__ if cls.filter is Estimator.filter else ()):
            if base is not Estimator and "filter" in vars(base):
                cls.filter = vars(base)["filter"]  # type: ignore[method-assign]
        super().__init_subclass__(**options)

    def update(
        self,
        x: Any,
        y: Any,
        *,
        weights: Any = None,
        noise_cov: Any = None,
        instruments: Any = None,
        time: Any = None,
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
        time : number or date, optional
            The time of the row, for `half_life`, `duration` and `q_per`.
        """
        if self._fast_update is not None and time is None:
            error = self._fast_update(x, y, weights, noise_cov, instruments)
            if error is not None:
                if isinstance(error, float) and error == error:
                    self._recent_errors.latest.append(error)
                return error
        offered = {"instruments": instruments, "weights": weights, "noise_cov": noise_cov}
        matched = labels.match_step({"x": x, "y": y, **offered}, self._known)
        rows = one_step(**matched.inputs, times=None if time is None else read_times(time, "time"))
        with self._settings_matched(matched.known, rows.shape.n) as known:
            errors = self._take(rows, Wanted(), known).innovation[0, 0]
        backend = self._started_backend
        if backend and self._filter_row is None and not np.isnan(errors).all():
            self._fast_update = backend.fast_update(rows)
        return errors if rows.is_block else errors.item()

    def run(
        self,
        X: Any,
        y: Any,
        *,
        weights: Any = None,
        noise_cov: Any = None,
        instruments: Any = None,
        times: Any = None,
        every: int = 1,
        details: bool = False,
        stderr: bool = False,
        interval: float | None = None,
        derive: Mapping[str, str] | None = None,
        dt: float | None = None,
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
        times : array_like, optional
            (T,): numbers or dates, for `half_life`, `duration` and `q_per`. By default the dates
            in a pandas index if those settings have a unit, and else one for each row.
        every : int
            The trace keeps each `every`-th row, and the last.
        details : bool
            Also keep the gain's norm and the innovation's predicted variance, and for least
            squares `sigma` and `r_squared`.
        stderr : bool
            Also keep the standard errors.
        interval : float, optional
            Also keep `low` and `high`, which hold y with this probability, from the earlier rows.
        derive : dict, optional
            Also keep, as `derived`, these named expressions of the parameters and `dt`.
        dt : float, optional
            The sample time. By default the usual step of `times`, in seconds for dates, or else 1.
        """
        every = _EVERY.checked(every, "every") or 1
        offered = {"instruments": instruments, "weights": weights, "noise_cov": noise_cov}
        matched, rows = self._checked_rows({"x": X, "y": y, **offered, "times": times})
        before, rule = self.steps, self._interval_rule(interval, rows)
        if rows.times is None and runs_backward(matched.index):
            warn_caller(BACKWARD)
        start, earlier, ends = self._started_backend, self._recent_errors, np.empty((0, 2))
        every = min(every, max(rows.steps, 1))
        wanted = Wanted(every, details, details or self.signal is not None, stderr)
        if rows.steps == 0 and (self._backend or np.ndim(matched.inputs["x"]) == 1):
            out = wanted.allocate(rows, self._backend.parameters if self._backend else 0)
        else:
            with self._settings_matched(matched.known, rows.shape.n) as known:
                wanted = replace(wanted, reading=self._derived(derive, dt, known, rows))
                out = self._take(rows, wanted, known)
        if rule and rows.steps:
            start = start or self.primed(rows).make_backend(rows.shape, 1)
            ends = earlier.intervals(start, rows, out, self.predicts_from_memory, rule)
        kept = slice(None) if every == 1 else wanted.kept(rows.steps) - 1
        out, is_exact = out._replace(innovation=out.innovation[:, kept]), False
        if details and rows.steps:
            is_exact = leaves_only_rounding(rows, out.theta[0, -1], out.innovation, out.variance)
        return Trace(
            **self._trace_columns(out, rows, wanted, ends[kept] if rule else None),
            **self._held_back(),
            _kept=range(before + every, self.steps + every, every),
            _last=self.steps,
            index=None if matched.index is None else matched.index[kept],
            _is_exact=is_exact,
            _fit=self._deferred_fit(start, rows, every) if details else None,
        )

    def filter(self, u: Any, y: Any, taps: int | None = None, *, every: int | None = None) -> Trace:
        """Run as an adaptive filter, on x(t) = (u(t), u(t−1), …) with zeros before the start.

        The trace has an innovation for every sample, and the taps at some of them. A later call
        goes on where this one ended. Unless they were given, `p0`, `eps` and the `mu` of `lms` are
        scaled to the input of the first call that is not silent.

        Parameters
        ----------
        u : array_like
            The input: (T,), real or complex. NaN makes each row that holds it a missing one.
        y : array_like
            The output to be matched: (T,), with NaN where it is missing.
        taps : int, optional
            The length of the filter. Only the first call needs it.
        every : int, optional
            The trace keeps the taps at each `every`-th sample, and the last. By default that is
            about 200 times, but beyond 128 taps at most once in `taps`/4 samples.
        """
        u, y, index = checked_signals(u, y)
        rows = self._rows_of_signals(u, y, TAPS.checked(taps, "taps"))
        if every is None:
            # Reading n taps costs the lattice as much as about n/4 samples.
            shortest = rows.shape.n // 4 if rows.shape.n > _LONG_FILTER else 1
            every = max(-(-rows.steps // _KEPT_ROWS), shortest)
        every = min(_EVERY.checked(every, "every") or 1, max(rows.steps, 1))
        before, wanted = self.steps, Wanted(every, extras=self.signal is not None)
        if rows.steps:
            with self._settings_matched(self._known, rows.shape.n) as known:
                out = self._take(rows, wanted, known)
        else:
            out = wanted.allocate(rows, len(self._names_for(rows.shape.n, self._known)))
            self._filter_row = np.zeros(rows.shape.n) if not self._backend else self._filter_row
        return FilterTrace(
            **self._trace_columns(out, rows, wanted, None),
            **self._held_back(),
            _kept=range(before + every, self.steps + every, every),
            _last=self.steps,
            index=None if index is None else index[wanted.kept(rows.steps) - 1],
        )

    def for_delay_line(self, power: float, taps: int) -> Self:
        """A fresh copy with the numbers that `filter` would choose for an input of this power.

        Use it where the first call is too short or too quiet to stand for the whole input.

        Parameters
        ----------
        power : float
            The mean of |u|².
        taps : int
            The length of the filter.
        """
        energy = (_POWER.checked(power, "power") or 0) * (_EVERY.checked(taps, "taps") or 0)
        names = scaling.left_open(self) | scaling.automatic(self)
        return self.replace(**scaling.values_for(self, names, energy))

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
        storage.write(
            path, {"estimator": self.name, "is_built_in": self.is_built_in(), **header}, state
        )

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
        Constraints.of(self, self._names_for(len(names), known))  # Refuses an unknown name.
        self._known = known

    def __dir__(self) -> list[str]:
        return _for_users(type(self), super().__dir__())


def make_estimator(name: str, **settings: Any) -> Estimator:
    """Create an estimator by its name.

    Parameters
    ----------
    name : str
        Such as "rls", "kalman" or "auto", or that of a plugin.
    **settings
        Its settings, which `help` on its class lists.
    """
    return registry.find("estimator", name)(**settings)


def load(path: str | os.PathLike[str]) -> Estimator:
    """Open a saved estimator. It continues exactly as the original would have.

    Parameters
    ----------
    path : str or path
        The file, which may be from an earlier release.
    """
    header, state = storage.read(path)
    name = str(header.get("estimator"))
    # Before version 3, the only built-in estimators were those with reserved names.
    is_built_in = header.get("is_built_in", registry.is_reserved("estimator", name))
    own = registry.built_in("estimator", name) if is_built_in else None
    plugin = own or registry.find("estimator", name)
    if plugin.is_built_in() and not is_built_in:
        raise UnknownPluginError(
            f"'{path}' was saved by a plugin named '{name}', not by the built-in estimator of that "
            "name. Load the plugin's file first."
        )
    estimator = plugin.__new__(plugin)
    try:
        estimator.__setstate__((header, state))
    except (KeyError, TypeError, ValueError) as error:
        raise storage.damaged(path) from error
    return estimator
