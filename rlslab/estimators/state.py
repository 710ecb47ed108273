"""An estimator's state: how rows advance it, all or none, and how it is copied and restored."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import asdict, replace
from typing import Any, Self, TypeVar

import numpy as np

from rlslab.errors import DivergenceError, InputError, UncompiledWarning, WindupWarning, warn_caller
from rlslab.estimators import scaling
from rlslab.estimators.hooks import EstimatorHooks, Outlook
from rlslab.inputs import labels
from rlslab.inputs.delay_line import DelayLine
from rlslab.inputs.frames import Labels, as_labels, labels_as_json
from rlslab.inputs.rows import Rows, Shape, check_rows, refuse_infinity
from rlslab.inputs.times import times_in
from rlslab.kernels.arguments import Outputs
from rlslab.keys import in_callers_terms
from rlslab.runtime import intervals
from rlslab.runtime.backends.base import Backend, FastUpdate, Wanted
from rlslab.runtime.clock import Clock
from rlslab.runtime.messages import (
    divergence_message,
    loss_message,
    refusal,
    times_refusal,
    uncompiled_message,
    unshared_message,
)
from rlslab.settings import SharedSetting

REVISION = 3
"""The revision of the built-in methods. It rises when one of them changes its numbers.

Whatever was stored keeps its revision, and so goes on or reproduces as it was computed.
"""

_RECENT_ERRORS = "intervals/errors"
_LAST_ROW = "filter/last_row"

E = TypeVar("E", bound="EstimatorState")


class EstimatorState(EstimatorHooks):
    """What `Estimator`'s methods are made of."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]: ...

    @property
    def settings(self) -> Mapping[str, Any]:
        """Every setting's value, as plain data. One that came with labels is a dictionary.

        Bounds, constraints and lengths of time are left out unless they are set. A setting that
        was scaled to the input is shown as it was given, and its attribute has the number in use.
        """
        return {**super().settings, **self._before_scaling}

    def _set_up(self, *unnamed: Any, **settings: Any) -> None:
        self._before_scaling: dict[str, Any] = {}
        if "lambda" in settings and "lam" not in settings:
            settings["lam"] = settings.pop("lambda")
        if lacking := settings.keys() & SharedSetting.by_name.keys() - self.declared().keys():
            raise InputError(unshared_message(self, min(lacking)))
        super().__init__(*unnamed, **settings)
        if Clock.of(self):
            vars(self)["accepts"] = self.accepts | {"times"}
        self.attachments: dict[str, Any] = {}
        """JSON data that were saved with the estimator."""
        self.revision = REVISION
        self._backend: Backend | None = None
        self._fast_update: FastUpdate | None = None
        self._recent_errors = intervals.RecentErrors()
        self._filter_row: np.ndarray | None = None
        """The last x, once `filter` has been called."""
        self._silent_steps = 0
        """The first rows, which the backend never took because its settings awaited an input."""
        self._known = {}
        self._order_settings({})

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header = {
            "settings": self.settings,
            "revision": self.revision,
            "steps": self.steps,
            "shape": asdict(self._backend.shape) if self._backend else None,
            "names": tuple(map(str, labels.regressor_names(self._known) or ())) or None,
            "labels": {key: labels_as_json(own) for key, own in self._known.items()},
            "attachments": self.attachments,
            "left_open": sorted(scaling.left_open(self)),
            "scaled": {key: self._values[key] for key in self._before_scaling},
            "silent_steps": self._silent_steps,
        }
        state = {} if self._filter_row is None else {_LAST_ROW: self._filter_row}
        if self._backend:
            state |= self._backend.export() | {_RECENT_ERRORS: self._recent_errors.export()}
        return header, state

    def __setstate__(self, saved: tuple[dict[str, Any], dict[str, np.ndarray]]) -> None:
        header, state = saved
        self._set_up(**header["settings"])
        self.attachments = dict(header["attachments"])
        self.revision = int(header.get("revision", 1))
        self._known = _saved_labels(header)
        self._order_settings(self._known)
        state = dict(state)
        # Version 1 of the format has none, so its intervals start afresh.
        self._recent_errors = intervals.RecentErrors(state.pop(_RECENT_ERRORS, None))
        # Before version 3 nothing was scaled or filtered, and every setting counts as given.
        self._not_given = frozenset(header.get("left_open", ()))
        self._use_scaled(dict(header.get("scaled", {})))
        self._silent_steps = int(header.get("silent_steps", 0))
        self._filter_row = state.pop(_LAST_ROW, None)
        if header["shape"]:
            shape, steps = Shape(**header["shape"]), int(header["steps"]) - self._silent_steps
            if self._filter_row is not None and self._filter_row.shape != (shape.n,):
                raise ValueError("the delay line has the wrong shape")
            self._backend = self._restored(shape, steps, state)

    @property
    def _started_backend(self) -> Backend | None:
        """None also for one that has taken no row: its settings may yet follow the input."""
        return self._backend if self._backend and self._backend.steps else None

    def _use_scaled(self, values: dict[str, Any]) -> None:
        given, declared = self._values | self._before_scaling, self.declared()
        self._values = given | {key: declared[key].checked(v, key) for key, v in values.items()}
        self._before_scaling = {key: given[key] for key in values}

    def _scale_to(self, rows: Rows) -> bool:
        """Fill in what follows the size of the first input. False if these rows have none."""
        names = scaling.automatic(self)
        if isinstance(rows, DelayLine) or self._filter_row is not None:
            names |= scaling.left_open(self)
        if not names:
            self._use_scaled({})
            return True
        energy = rows.energy() if isinstance(rows, DelayLine) else scaling.energy_of([rows.x])
        self._use_scaled(scaling.values_for(self, names, energy))
        return energy > 0

    def _twin(self) -> Self:
        """A copy that can take rows without changing this one."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _fast_update=None)
        return twin

    def _restored(self, shape: Shape, steps: int, state: dict[str, np.ndarray]) -> Backend:
        backend = self.make_backend(shape, 1)
        backend.steps = steps
        backend.restore(state)
        return backend

    def _checked_rows(self, given: dict[str, Any]) -> tuple[labels.Matched, Rows]:
        """Without `times`, an estimator that needs dates takes those of the index."""
        matched = labels.match_rows(given, self._known)
        inputs = matched.inputs
        if "times" not in inputs and (clock := Clock.of(self)) and clock.is_dated:
            inputs = inputs | {"times": times_in(matched.index)}
        return matched, check_rows(**inputs)

    def _backend_for(self, rows: Rows, known: Mapping[str, Labels]) -> Backend:
        """A backend to feed, which replaces the current one only if all goes well."""
        if unusable := rows.offers - self.accepts:
            raise InputError(refusal(self.name, min(unusable)))
        if rows.times is not None and "times" not in self.accepts:
            raise InputError(times_refusal(self))
        if rows.weights is not None and rows.noise_cov is not None:
            raise InputError("weights and noise_cov say the same thing. Give only one of them.")
        if self._backend:
            self._refuse_unsuited(rows.shape)
            self._backend.refuse_change(rows.shape)
        if (backend := self._started_backend) is None:
            fresh = self.primed(rows)
            # Constraints need the names, which are only kept once the rows have been taken.
            earlier, fresh._known = fresh._known, known
            try:
                return fresh.make_backend(rows.shape, 1)
            finally:
                fresh._known = earlier
        if rows.shape.is_complex and not backend.shape.is_complex:
            shape = replace(backend.shape, is_complex=True)
            return self._restored(shape, backend.steps, backend.export())
        return backend.copy()

    def _expect(self, backend: Backend, rows: Rows) -> None:
        backend.expect(rows.steps, rows.shape, rows.offers)
        if backend.obstacle:
            warn_caller(uncompiled_message(self, backend.obstacle), UncompiledWarning)

    def _take(self, rows: Rows, wanted: Wanted, known: Mapping[str, Labels]) -> Outputs:
        is_scaled = self._started_backend is not None or self._scale_to(rows)
        backend = self._backend_for(rows, known)
        rows = rows.as_complex() if backend.shape.is_complex else rows
        if not is_scaled:
            out = _through_silence(backend, rows, wanted)
            self._silent_steps += rows.steps
            self._keep(backend, known, out.innovation)
            self._note_last_row(rows)
            return out
        self._expect(backend, rows)
        before, out = self.steps, backend.take(rows, wanted)
        if not backend.running[0]:
            _refuse_infinity(rows)
            row = int(backend.stop_row[0])
            backend = self._backend_for(rows, known)
            backend.expect(rows.steps, rows.shape, rows.offers)
            taken = rows.during(slice(row))
            self._keep(backend, known, backend.take(taken, Wanted(every=row + 1)).innovation)
            self._note_last_row(taken)
            step = before + row + 1
            raise DivergenceError(divergence_message(self.name, step, backend.is_wound_up(0)), step)
        wound_up_at, lost = int(backend.windup_row[0]), backend.lost(0)
        self._keep(backend, known, out.innovation)
        self._note_last_row(rows)
        if wound_up_at:
            names = [self.names[j] for j in lost]
            message = loss_message(self.windup_message, self.name, before + wound_up_at, names)
            warn_caller(in_callers_terms(message), WindupWarning)
        return out

    def _note_last_row(self, rows: Rows) -> None:
        if rows.steps and (isinstance(rows, DelayLine) or self._filter_row is not None):
            self._filter_row = rows.x[0, -1, -1].copy()

    def _keep(
        self, backend: Backend, known: Mapping[str, Labels], innovation: np.ndarray | None = None
    ) -> None:
        if innovation is not None and innovation.shape[2] == 1 and innovation.dtype.kind == "f":
            self._recent_errors = self._recent_errors.followed_by(innovation[0, :, 0])
        backend.clear_events()
        self._backend, self._fast_update, self._known = backend, None, known


def _refuse_infinity(rows: Rows) -> None:
    if not isinstance(rows, DelayLine):
        refuse_infinity(rows)


def _through_silence(backend: Backend, rows: Rows, wanted: Wanted) -> Outputs:
    """The outputs for rows whose regressors are all 0 or missing, and so teach nothing."""
    _refuse_infinity(rows)
    out = wanted.blank(rows, backend.parameters)
    out.theta[:], out.innovation[:] = backend.theta(), rows.y - rows.x.sum(axis=3)
    return out


def twin_of(estimator: E, backend: Backend | None = None, innovations: Any = None) -> E:
    """A copy of an unused estimator, which goes on from where a `backend` of its own stands."""
    twin = estimator._twin()
    if backend:
        twin._keep(backend, twin._known, innovations[None])
    return twin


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


def outlook_of(estimator: EstimatorState) -> Outlook:
    """After some rows. Whatever it has no theory for, or has not yet determined, counts as 0."""
    backend = estimator._backend
    assert backend is not None
    root, drift = np.nan_to_num(backend.estimates().covariance.root[0]), backend.drift()
    outlook = estimator.assumed_drift(root @ root.T, backend.clock)
    return outlook if drift is None else outlook._replace(drift=np.diag(drift[0] ** 2))
