"""The backend behind `ls`: it stores every row, and solves with LAPACK."""

from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Self

import numpy as np

from rlslab.inputs.rows import Rows, Shape, refuse_infinity
from rlslab.kernels.arguments import DECAY, Outputs
from rlslab.kernels.factor import NULL_SHARE
from rlslab.kernels.projection import LARGE
from rlslab.numerics.constraints import Constraints
from rlslab.numerics.factors import adjoint, noise_variance
from rlslab.numerics.prior import Prior
from rlslab.numerics.spread import Spread, SumOfSquares
from rlslab.runtime.backends.base import Backend, Wanted
from rlslab.runtime.clock import Clock
from rlslab.runtime.estimates import Estimates

GROWTH_BETWEEN_REFITS = 20
FADED = 1e-12
_LOOKOUT = "lookout/"


@dataclass(frozen=True)
class BatchFit:
    theta: np.ndarray
    P: np.ndarray
    stderr: np.ndarray


class BatchBackend(Backend):
    is_least_squares = True

    def __init__(
        self,
        prior: Prior,
        lam: float,
        refit_every: int | None,
        lookout: Backend | None,
        shape: Shape,
        count: int,
        clock: Clock | None = None,
        constraints: Constraints | None = None,
    ) -> None:
        super().__init__(shape, shape.n, count)
        self.prior, self.lam, self.refit_every = prior, lam, refit_every
        self.clock, self.constraints = clock, constraints
        self.lookout = lookout
        """A recursion with the same P. Refits are too rare to notice a lost parameter in time."""
        # Rows (x, y), zero where missing. Copies of the backend share these arrays, which is safe
        # because rows are only ever written past `stored`.
        self.table = np.zeros((count, 0, shape.n + 1), shape.dtype)
        self.seen = np.zeros((count, 0), bool)
        self.times = np.zeros(0, np.int64)
        self.faded = np.zeros((count, 0))
        """With a clock: how many half-lives had passed at each row."""
        self.stored = 0
        self.refitted_at = 0
        self.fit = self._solve(0)[0]

    def copy(self) -> Self:
        twin = super().copy()
        twin.lookout = self.lookout and self.lookout.copy()
        return twin

    def feed(self, rows: Rows, wanted: Wanted) -> Outputs:
        refuse_infinity(rows)
        self.shape = replace(self.shape, block=rows.shape.block)
        out = wanted.blank(rows, self.parameters)
        kept, done = wanted.kept(rows.steps), 0
        rows = rows.dated_only()
        self._store(rows)
        self._look_out(rows)
        while done < rows.steps:
            gap = self.refit_every or max(1, self.refitted_at // GROWTH_BETWEEN_REFITS)
            due = self.refitted_at + gap - self.steps
            end = min(due, rows.steps)
            part = slice(*np.searchsorted(kept, [done + 1, end + 1]))
            predicted = (rows.x[:, done:end] * self.fit.theta[:, None, None]).sum(axis=3)
            out.innovation[:, done:end] = rows.y[:, done:end] - predicted
            self._hold(out, part, wanted)
            if end == due:
                self.refitted_at = self.steps + end
                before, self.fit = self.fit, self._solve(self.refitted_at)[0]
                for trial in np.flatnonzero(self._has_forgotten(before) & self.running):
                    self.mark_diverged(int(trial), end - 1)
                self._hold(out, slice(np.searchsorted(kept, end), part.stop), wanted)
            done = end
        out.innovation[np.isnan(out.innovation)] *= np.nan
        self.steps += rows.steps
        return out

    def _look_out(self, rows: Rows) -> None:
        if self.lookout is None:
            return
        self.lookout.feed(rows, Wanted(every=max(rows.steps, 1)))
        for trial in np.flatnonzero(self.lookout.windup_row).tolist():
            self.mark_lost(trial, self.lookout.windup_row[trial], self.lookout.lost(trial))
        self.lookout.clear_events()

    def _has_forgotten(self, before: BatchFit) -> np.ndarray:
        """Windup: the rows that determined some parameter have faded below rounding error."""
        was, still = (np.isfinite(fit.P).all(axis=(1, 2)) for fit in (before, self.fit))
        return was & ~still & (self.lam**self.refitted_at < FADED)

    def is_wound_up(self, trial: int) -> bool:
        return self.lookout is not None and self.lookout.is_wound_up(trial)

    def _hold(self, out: Outputs, part: slice, wanted: Wanted) -> None:
        out.theta[:, part] = self.fit.theta[:, None]
        out.trace_p[:, part] = np.einsum("cii->c", self.fit.P).real[:, None]
        out.stderr[:, part] = self.fit.stderr[:, None]
        if wanted.reading and part.start < part.stop:
            with np.errstate(all="ignore"):
                out.readings[:, part] = wanted.reading(self._solve(self.refitted_at)[1])[:, None]

    def _store(self, rows: Rows) -> None:
        trials, steps, m, n = rows.x.shape
        new = np.concatenate([rows.x, rows.y[..., None]], axis=3).reshape(trials, -1, n + 1)
        seen = ~np.isnan(new).any(axis=2)
        too_large = (abs(new) > 1e150).any(axis=2) & seen
        for trial in np.flatnonzero(too_large.any(axis=1) & self.running):
            self.mark_diverged(int(trial), int(too_large[trial].argmax()) // m)
        start, end = self.stored, self.stored + steps * m
        if end > len(self.times):
            more = max(end - len(self.times), len(self.times))
            self.table = np.pad(self.table, [(0, 0), (0, more), (0, 0)])
            self.seen = np.pad(self.seen, [(0, 0), (0, more)])
            self.times = np.pad(self.times, (0, more))
            self.faded = np.pad(self.faded, [(0, 0), (0, more if self.clock else 0)])
        if self.clock:
            self.clock, timing = self.clock.advanced(rows, self.steps)
            before = self.faded[:, start - 1 : start] if start else np.zeros((trials, 1))
            faded = np.hstack([before, -np.log2(timing[..., DECAY])]).cumsum(axis=1)
            self.faded[:, start:end] = faded[:, 1:].repeat(m, axis=1)
        self.table[:, start:end] = np.where((seen & ~too_large)[..., None], new, 0)
        self.seen[:, start:end] = seen
        self.times[start:end] = self.steps + 1 + np.arange(steps).repeat(m)
        self.stored = end

    def _roots(self, t: int, used: int) -> tuple[np.ndarray, np.ndarray]:
        """The roots of the rows' weights after step t, the newest first, and of the prior's."""
        if self.clock and used:
            faded = self.faded[:, :used][:, ::-1]
            return np.exp2((faded - faded[:, :1]) / 2), np.exp2(-faded[:, :1] / 2)
        roots = np.sqrt(self.lam) ** (t - self.times[:used][::-1])
        return roots[None], np.full((1, 1), np.sqrt(self.lam) ** t)

    def _solve(self, t: int) -> tuple[BatchFit, Estimates]:
        """Minimise the criterion over the first t steps."""
        n, prior = self.parameters, self.prior
        used = int(np.searchsorted(self.times[: self.stored], t, side="right"))
        # Newest first: Householder QR wants the heaviest rows on top.
        roots, prior_root = self._roots(t, used)
        prior_rows = np.column_stack([prior.rows, prior.rows @ prior.theta])
        prior_rows = prior_root[:, None] * (prior_rows / np.sqrt(prior.row_variances)[:, None])
        data = self.table[:, :used][:, ::-1] * roots[:, :, None]
        known = np.flatnonzero(prior.known)
        if len(known):
            # A known parameter's share moves into y, and one row of its own fills its column.
            data[:, :, n] -= data[:, :, known] @ prior.theta[known]
            data[:, :, known], prior_rows[:, known, known] = 0, 1
        prior_rows = np.broadcast_to(prior_rows, (len(data), n, n + 1))
        weighted, root = np.concatenate([data, prior_rows], axis=1), None
        R = np.asarray(np.linalg.qr(weighted, mode="r"))[:, :n]
        inverse, free, rank = _generalised_inverse(R[:, :, :n], used)
        theta = (inverse @ R[:, :, n:])[:, :, 0]
        if free.any():
            unseen = (np.eye(n) - inverse @ R[:, :, :n]) @ prior.theta
            theta = theta + np.where(free, unseen, 0)
        theta[:, known], inverse[:, known], rank = prior.theta[known], 0, rank - len(known)
        with np.errstate(all="ignore"):
            P = inverse @ adjoint(inverse)
            if self.lam < 1 or self.clock:
                again = np.hstack([roots, prior_root.repeat(n, axis=1)])
                root = np.asarray(np.linalg.qr(weighted[:, :, :n] * again[:, :, None], mode="r"))
                inverse = inverse @ adjoint(root @ inverse)
            residuals = data[:, :, n] - (data[:, :, :n] * theta[:, None]).sum(axis=2)
            seen = self.seen[:, :used][:, ::-1]
            count, count2 = ((seen * roots**power).sum(axis=1) for power in (2, 4))
            residual_sum = (abs(residuals) ** 2).sum(axis=1)
            sigma2 = noise_variance(residual_sum, count, count2, rank)
            variances = sigma2[:, None] * (abs(inverse) ** 2).sum(axis=2)
        variances[:, known] = 0
        fit = BatchFit(
            theta,
            np.where(free[:, :, None] & free[:, None, :], np.inf, P),
            np.where(free | np.isnan(variances), np.inf, np.sqrt(variances)),
        )

        def sum_of_squares() -> SumOfSquares:
            weight = prior_root[:, 0] ** 2
            minimum = residual_sum + weight * prior.penalty(theta)
            return SumOfSquares(theta, minimum, prior, weight, count, count2, rank)

        spread = partial(_spread, R[:, :, :n], free, prior.known, root)
        return self._reported(fit, Estimates(theta, lambda: fit.stderr, spread, sum_of_squares))

    def _reported(self, fit: BatchFit, free: Estimates) -> tuple[BatchFit, Estimates]:
        if self.constraints is None:
            return fit, free
        assert free.read_spread
        theta, sides = self.constraints.project(free.theta, free.read_spread())
        held = replace(free, theta=theta, constraints=self.constraints, sides=sides)
        return BatchFit(theta, fit.P, held.covariance.stderr), held

    def _current(self) -> BatchFit:
        return self.fit if self.refitted_at == self.steps else self._solve(self.steps)[0]

    def estimates(self) -> Estimates:
        return self._solve(self.steps)[1]

    def theta(self) -> np.ndarray:
        return self._current().theta.copy()

    def predicting_theta(self) -> np.ndarray:
        return self.fit.theta.copy()

    def covariance(self) -> np.ndarray:
        return self._current().P.copy()

    def stderr(self) -> np.ndarray:
        return self._current().stderr.copy()

    def gain(self) -> np.ndarray:
        m, n = self.shape.block or 1, self.parameters
        last = (
            self.table[:, self.stored - m : self.stored, :n] if self.stored else np.zeros((1, m, n))
        )
        with np.errstate(invalid="ignore"):
            gain = self.covariance() @ adjoint(last)
        return gain if self.shape.block else gain[:, :, 0]

    def export(self) -> dict[str, np.ndarray]:
        lookout = self.lookout.export() if self.lookout else {}
        return {
            **{_LOOKOUT + key: value for key, value in lookout.items()},
            "table": self.table[0, : self.stored],
            "seen": self.seen[0, : self.stored],
            "times": self.times[: self.stored],
            **(
                {"faded": self.faded[0, : self.stored], **self.clock.export()} if self.clock else {}
            ),
            "refitted_at": np.array(self.refitted_at),
            **{f"fit_{key}": value[0] for key, value in vars(self.fit).items()},
        }

    def restore(self, arrays: dict[str, np.ndarray]) -> None:
        self.times = arrays["times"].copy()
        self.stored, self.refitted_at = len(self.times), int(arrays["refitted_at"])
        table = arrays["table"].reshape(1, self.stored, self.parameters + 1)
        self.table = table.astype(self.shape.dtype)
        self.seen = arrays["seen"].reshape(1, self.stored).copy()
        if self.clock:
            self.clock = self.clock.restored(arrays)
            self.faded = arrays["faded"].reshape(1, self.stored).copy()
        self.fit = BatchFit(*(arrays[f"fit_{field.name}"][None] for field in fields(BatchFit)))
        lookout = {k.removeprefix(_LOOKOUT): a for k, a in arrays.items() if k.startswith(_LOOKOUT)}
        if self.lookout and lookout:
            self.lookout.restore(lookout)
        elif self.lookout and self.stored:
            self._replay(self.lookout)

    def _replay(self, lookout: Backend) -> None:
        """Version 1 of the saved format has no lookout, which learns from the stored rows."""
        place = np.arange(self.stored) - np.searchsorted(self.times, self.times)
        table = np.full((1, self.times[-1], place.max() + 1, self.parameters + 1), np.nan)
        table = table.astype(self.shape.dtype)
        table[0, self.times - 1, place] = self.table[0]
        rows = Rows(table[..., :-1], table[..., -1], is_block=bool(place.any()))
        lookout.feed(rows, Wanted(every=rows.steps))
        lookout.clear_events()


def _spread(R: np.ndarray, free: np.ndarray, known: np.ndarray, root: np.ndarray | None) -> Spread:
    """For the information RᴴR, where the `free` parameters get a trace of their own."""
    norms = (abs(R) ** 2).sum(axis=1)
    norms = np.where(norms > 1e-280, norms, 1.0)
    faint = np.sqrt(free * norms / LARGE)[:, None] * np.eye(R.shape[1])
    R = np.asarray(np.linalg.qr(np.concatenate([R, faint], axis=1), mode="r"))
    pivots = R.diagonal(0, 1, 2)
    d = np.where(known, 0.0, 1 / abs(pivots) ** 2)
    is_large = free & (d * norms > 1e-3 * LARGE)
    moments = None if root is None else root.__matmul__
    return Spread(np.linalg.inv(R / pivots[:, :, None]), d, is_large, free, moments)


def _generalised_inverse(R: np.ndarray, rows: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """R⁻¹ where it exists, else a least-squares inverse; the free parameters; and the rank."""
    norms = np.linalg.norm(R, axis=1)
    scales = np.where(norms > 1e-150, norms, np.inf)
    left, values, right = np.linalg.svd(R / scales[:, None])
    known = values > np.finfo(float).eps * max(16, np.sqrt(rows))
    inverse = adjoint(right) / np.where(known, values, np.inf)[:, None] @ adjoint(left)
    inverse /= scales[:, :, None]
    full = known.all(axis=1)
    inverse[full] = np.linalg.inv(R[full])
    free = (abs(right) * ~known[:, :, None]).max(axis=1) > NULL_SHARE
    return inverse, free, known.sum(axis=1)
