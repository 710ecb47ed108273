"""What a run's trials came to in the user's own terms: derived quantities and constraints."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from rlslab.kernels.arguments import Outputs
from rlslab.result_types import DerivedFacts
from rlslab.runtime.backends.base import Backend
from rlslab.runtime.estimates import Derived


class DerivedErrors:
    """Of a group of trials against their truth, in the steps after `tail`."""

    def __init__(self, derived: Derived | None, tail: int, other_truths: Sequence[float]) -> None:
        self.derived, self._tail, self._others = derived, tail, other_truths
        self._sums: np.ndarray | None = None
        """(2, trials, quantities): of the squared errors, and of the squared true values."""
        self._steps, self._last = 0, np.empty(0)

    def add(self, out: Outputs, truth: np.ndarray | None, before: int) -> None:
        """A chunk that follows so many steps."""
        late = slice(max(self._tail - before, 0), None)
        if self.derived is None or truth is None or not (theta := out.theta[:, late]).size:
            return
        # The estimates are those of the last steps, even where only one is kept.
        true = true_values(self.derived, truth[:, -theta.shape[1] :], self._others)
        errors = self.derived.values(theta) - true
        sums = np.square([errors, np.broadcast_to(true, errors.shape)]).sum(axis=2)
        self._sums = sums if self._sums is None else self._sums + sums
        self._steps, self._last = self._steps + theta.shape[1], true[:, -1]

    def by_trial(self) -> dict[str, np.ndarray]:
        if self._sums is None:
            return {}
        errors, sizes = self._sums / self._steps
        # The quantities have units of their own, so each counts relative to its true size.
        relative = errors / np.where(sizes == 0, 1.0, sizes)
        return {"truth": self._last, "squared_error": errors, "relative": relative.mean(axis=1)}


def true_values(derived: Derived, truth: np.ndarray, other_truths: Sequence[float]) -> np.ndarray:
    """`other_truths` are those of the parameters that the estimator adds."""
    others = np.broadcast_to(other_truths, (*truth.shape[:-1], len(other_truths)))
    return derived.values(np.concatenate([truth, others], axis=-1))


@dataclass
class Finals:
    """Each trial's last values. Those of a trial that diverged are NaN."""

    names: Sequence[str]
    """Of the parameters."""
    derived: Derived | None
    parts: dict[str, list[np.ndarray]] = field(default_factory=dict)
    finished: list[np.ndarray] = field(default_factory=list)
    active: Counter[str] = field(default_factory=Counter)
    """In how many trials each constraint holds the last estimate."""

    def add(self, backend: Backend, errors: DerivedErrors) -> None:
        derived, running = self.derived, backend.running
        if not (derived or backend.constraints):
            return
        estimates = backend.estimates()
        _, stderr, at_bound = estimates.covariance
        found = errors.by_trial()
        if derived:
            readings = derived(estimates)
            found["value"], stderr = readings[:, ::2], np.hstack([stderr, readings[:, 1::2]])
            at_bound = np.hstack([at_bound, derived.at_bound(estimates)])
        for key, values in (found | {"stderr": stderr, "at_bound": at_bound}).items():
            self.parts.setdefault(key, []).append(values)
        self.finished.append(running)
        for trial in np.flatnonzero(running).tolist() if backend.constraints else ():
            self.active.update(one.text for one in estimates.active(trial))

    @property
    def stderr(self) -> np.ndarray:
        """Of the parameters, then the derived quantities: the mean over the trials with one."""
        stderr = self._of("stderr")
        is_pinned = np.isnan(stderr) & self._of("at_bound")
        return np.where(is_pinned, 0.0, stderr).sum(axis=0) / (~is_pinned).sum(axis=0)

    @property
    def at_bound(self) -> dict[str, int]:
        """In how many trials each ends at a bound."""
        names = [*self.names, *(self.derived.names if self.derived else ())]
        counts = self._of("at_bound").sum(axis=0).tolist()
        return {name: count for name, count in zip(names, counts, strict=True) if count}

    @property
    def relative_errors(self) -> np.ndarray | None:
        """Squared, for every trial; None without a truth."""
        if "relative" not in self.parts:
            return None
        errors = np.concatenate(self.parts["relative"])
        return np.where(np.concatenate(self.finished), errors, np.nan)

    def derived_facts(self) -> dict[str, DerivedFacts]:
        assert self.derived
        unknown = np.full(len(self.derived.names), np.nan)
        value, truth, squares = (
            self._of(key).sum(axis=0) / len(self._of(key)) if key in self.parts else unknown
            for key in ("value", "truth", "squared_error")
        )
        table = np.column_stack([value, self.stderr[len(self.names) :], truth, np.sqrt(squares)])
        rows = np.where(np.isnan(table), np.array(None), table).tolist()
        return {
            name: DerivedFacts(value=row[0], stderr=row[1], truth=row[2], error=row[3])
            for name, row in zip(self.derived.names, rows, strict=True)
        }

    def _of(self, key: str) -> np.ndarray:
        """For the trials that finished."""
        return np.concatenate(self.parts[key])[np.concatenate(self.finished)]
