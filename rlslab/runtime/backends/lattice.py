"""The backend of `lattice`, which needs only the newest sample of each row."""

from dataclasses import replace
from typing import Self

import numpy as np

from rlslab.errors import InputError
from rlslab.inputs.delay_line import DelayLine
from rlslab.inputs.rows import Rows, Shape, refuse_infinity
from rlslab.kernels import lattice
from rlslab.kernels.arguments import Outputs
from rlslab.runtime.backends.base import Backend, Wanted
from rlslab.runtime.backends.time_slices import Pace
from rlslab.runtime.estimates import Estimates

# Forgetting takes no energy below this share of the prior's.
FLOOR = 1e-10


class LatticeBackend(Backend):
    """A trial starts at its first complete row.

    From then on the delay line cannot skip a row. So one that is missing counts as if its output
    had been just as predicted, and so do the rows that bring in the first one's older samples.
    """

    runs_in_threads = True

    def __init__(self, theta0: np.ndarray, lam: float, p0: float, shape: Shape, count: int) -> None:
        super().__init__(shape, n := shape.n, count)
        stages = np.zeros((lattice.STAGE_ROWS, lattice.width_for(n)), shape.dtype)
        # Only this prior has a delay line's structure: P0 = p0·diag(1, λ, λ², …).
        variances = p0 * np.maximum(lam ** np.arange(n), 1e-100)
        stages[lattice.F, :n], stages[lattice.B, :n] = 1 / p0, 1 / variances
        stages[lattice.H, :n], stages[lattice.GAMMA, :n] = theta0, 1.0
        first = {
            "stages": stages,
            "numbers": np.array([lam, FLOOR / p0, 0.0, 0.0]),
            "theta": theta0.astype(shape.dtype),
            "last_row": np.full(n, np.nan, shape.dtype),
            "started": np.array(False),
        }
        self.states = {key: np.repeat(value[None], count, axis=0) for key, value in first.items()}
        self._first_trace = variances.sum()

    def copy(self) -> Self:
        twin = super().copy()
        twin.states = {key: value.copy() for key, value in self.states.items()}
        return twin

    @property
    def state_size(self) -> int:
        return self.states["stages"][0].size

    def warm_up(self) -> None:
        self._take_unseen(0, np.empty(0, self.shape.dtype))

    def feed(self, rows: Rows, wanted: Wanted) -> Outputs:
        refuse_infinity(rows)
        x = rows.x[:, :, 0]
        for newer, older, first in (
            (x[:, :1, 1:], self.states["last_row"][:, None, :-1], 0),
            (x[:, 1:, 1:], x[:, :-1, :-1], 1),
        ):
            # The difference is NaN for a missing value, which fits anything.
            if (differs := newer != older).any() and (differs := abs(newer - older) > 0).any():
                raise _no_delay_line(self.steps + first + int(differs.any(axis=(0, 2)).argmax()))
        is_incomplete = np.isnan(rows.x).any(axis=3)
        return self._feed(replace(rows, y=np.where(is_incomplete, np.nan, rows.y)), wanted)

    def feed_line(self, line: DelayLine, wanted: Wanted) -> Outputs:
        return self._feed(line, wanted)

    def _feed(self, rows: Rows, wanted: Wanted) -> Outputs:
        out = wanted.blank(rows, self.parameters)
        for trial in np.flatnonzero(self.running).tolist() if rows.steps else ():
            own = Outputs(*(array[trial] for array in out))
            self._feed_trial(trial, rows.x[trial, :, 0], rows.y[trial, :, 0], wanted, own)
            if wanted.reading:
                wanted.read(Estimates(own.theta), own.stderr, own.readings)
        self.steps += rows.steps
        return out

    def _feed_trial(
        self, trial: int, x: np.ndarray, y: np.ndarray, wanted: Wanted, out: Outputs
    ) -> None:
        n, kept, last_row = self.parameters, wanted.kept(len(y)) - 1, self.states["last_row"][trial]
        series = np.full((len(kept), 3), np.nan)
        out.theta[:], series[:, 0] = self.states["theta"][trial], self._first_trace
        start = 0 if self.states["started"][trial] else self._start(trial, x, y)
        samples = np.concatenate([last_row[::-1], x[start:, 0]])
        last_row[:] = samples[: -n - 1 : -1] if start < len(y) else x[-1]
        errors = out.innovation[:, 0]
        errors[start:] = y[start:]
        if (is_lost := np.isnan(samples)).any():
            lost = np.cumsum(is_lost)
            samples[is_lost], errors[start:][lost[n:] > lost[:-n]] = 0.0, np.nan
        u, t = samples[n:], start
        pace = Pace(30 * n + n * n // wanted.every, self.between_slices)
        while t < len(y) and self.running[trial]:
            end = min(t + pace.length, len(y))
            own = slice(*np.searchsorted(kept, [t, end]))
            taken = u[t - start : end - start], errors[t:end], kept[own] - t
            if (row := self._advance(trial, *taken, out.theta[own], series[own])) >= 0:
                self.mark_diverged(trial, t + row)
            pace.took(end - t)
            t = end
        if self.running[trial]:
            self.states["theta"][trial] = out.theta[-1]
        out.trace_p[:] = series[:, 0]
        out.variance[:, 0] = series[: len(out.variance), 1]
        out.gain_norm[:] = series[: len(out.gain_norm), 2]

    def _start(self, trial: int, x: np.ndarray, y: np.ndarray) -> int:
        """Take the older samples of the first complete row. Returns that row, or the length."""
        complete = (t for t in np.flatnonzero(~np.isnan(y)) if not np.isnan(x[t]).any())
        if (first := int(next(complete, len(y)))) < len(y):
            self._take_unseen(trial, np.trim_zeros(x[first, :0:-1], "f").copy())
            self.states["last_row"][trial] = np.append(x[first, 1:], 0.0)
            self.states["started"][trial] = True
        return first

    def _advance(self, trial: int, u: np.ndarray, errors: np.ndarray, *kept: np.ndarray) -> int:
        """`run_lattice` for one trial. `kept` are the rows to keep, and the room for them."""
        stages, numbers = self.states["stages"][trial], self.states["numbers"][trial]
        samples = np.empty((lattice.LONGEST_GROUP, lattice.SAMPLE_SIZE), stages.dtype)
        return lattice.run_lattice(stages, numbers, samples, self._room(), u, errors, *kept)

    def _take_unseen(self, trial: int, u: np.ndarray) -> None:
        """Samples without outputs, and without any that are kept."""
        none = np.empty(0, np.int64), np.empty((0, self.parameters), u.dtype), np.empty((0, 3))
        self._advance(trial, u, np.full_like(u, np.nan), *none)

    def _room(self) -> np.ndarray:
        return np.empty((lattice.TAP_ROWS, lattice.width_for(self.parameters)), self.shape.dtype)

    def _filters(self, trial: int) -> tuple[np.ndarray, np.ndarray]:
        """The gain, and as rows the stages' backward error filters."""
        room, n = self._room(), self.parameters
        filters = np.zeros((n, n), room.dtype)
        lattice.read_filters(self.states["stages"][trial], room, filters)
        return room[lattice.GAIN, :n], filters

    def theta(self) -> np.ndarray:
        return self.states["theta"].copy()

    def gain(self) -> np.ndarray:
        return np.array([self._filters(trial)[0] for trial in range(len(self.events))])

    def covariance(self) -> np.ndarray:
        energies = self.states["stages"][:, lattice.B, : self.parameters].real
        filters = (self._filters(trial)[1] for trial in range(len(self.events)))
        return np.array([c.T / B @ c.conj() for c, B in zip(filters, energies, strict=True)])

    def estimates(self) -> Estimates:
        return Estimates(self.theta())

    def last_row(self) -> np.ndarray | None:
        return self.states["last_row"][0].copy() if self.steps else None

    def export(self) -> dict[str, np.ndarray]:
        own = {key: np.array(value[0]) for key, value in self.states.items()}
        return own | {"stages": own["stages"][:, : self.parameters]}

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        for key, fresh in self.export().items():
            if arrays[key].shape != fresh.shape:
                raise ValueError(f"{key} has the wrong shape")
            own = self.states[key][:1]
            (own[..., : self.parameters] if key == "stages" else own)[...] = arrays[key]


def _no_delay_line(row: int) -> InputError:
    return InputError(
        f"lattice needs the rows x(t) = (u(t), u(t−1), …) of one signal, and the row at step "
        f"{row + 1} does not continue the one before it. Give the signal itself to filter; for a "
        "table, give one data.u with data.na=0 and data.intercept=false. Start a new estimator for "
        "a new recording, and use rls for other regressors."
    )
