"""What a summary should speak up about. Each test is strict, so healthy data get no advice."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rlslab.analysis import regressors
from rlslab.analysis.evidence import Evidence
from rlslab.data.base import Description
from rlslab.estimators.base import Estimator
from rlslab.result import Note, Result
from rlslab.runtime.messages import listed, users_of

FALSE_ALARM = 1e-3
NOTICEABLE_CORRELATION = 0.1
NOTICEABLE_PRIOR = 0.01
WEAK_F = 10
INPUT_ROWS = 100_000


@dataclass
class Adviser:
    estimator: Estimator
    data: Description
    evidence: Evidence
    result: Result

    def notes(self) -> Iterator[Note]:
        for remark in self.estimator.remarks(self.data.offers):
            yield Note("remark", remark, is_warning=False)
        yield from self._unused()
        if self.evidence.steps == 0:
            return
        yield from self._prior()
        if len(self._x) <= len(self.result.names):
            usable = (
                f"Only {len(self._x)} of the rows can be used"
                if len(self._x)
                else "No row is usable"
            )
            yield Note(
                "few_rows",
                f"{usable}{' in the first trial' * (self.result.trials > 1)}, which is too few to "
                "estimate the parameters and their errors. Use more rows or a smaller model.",
            )
            return
        for caution in self.estimator.cautions(self._x, self.evidence.P):
            yield Note("setting", caution)
        yield from self._short_memory()
        yield from self._poor_input()
        yield from self._confounded()
        if self.evidence.is_noisy and self.result.metrics["diverged"] != self.result.trials:
            yield from self._weak_instruments()
            yield from self._coloured()
            yield from self._changing()
            yield from self._wrong_noise()

    @cached_property
    def _x(self) -> np.ndarray:
        x = self.evidence.complete("x")
        assert x is not None
        return x

    @cached_property
    def _residuals(self) -> np.ndarray:
        return self.evidence.complete("y") - self._x @ self.evidence.theta[: self.data.shape.n]

    def _unused(self) -> Iterator[Note]:
        for offer in sorted(
            self.data.offers - self.estimator.accepts if self.result.measured else ()
        ):
            yield Note(
                "unused",
                f"{self.estimator.name} does not use the data's {offer}. "
                f"To use them, choose estimator={users_of(offer, self.estimator.name)}.",
            )

    def _prior(self) -> Iterator[Note]:
        P, weight = self.evidence.P, self.estimator.prior_weight(self.result.steps)
        if P is None or weight == 0 or not np.isfinite(P).all():
            return
        prior, theta = self.estimator.prior(len(P)), self.evidence.theta
        pull = weight * P @ prior.information
        shift = abs(pull @ (theta - prior.theta))
        stderr = np.inf if self.evidence.stderr is None else self.evidence.stderr
        shaped = abs(pull.diagonal()) > NOTICEABLE_PRIOR
        shaped |= (shift > 0.25 * stderr) & (shift > 1e-4 * abs(theta).max())
        if shaped.any():
            yield Note(
                "prior",
                f"The prior still shapes {self._listed(np.flatnonzero(shaped))}, pulling towards "
                "theta0. Unless you mean it to, use p0=inf or a larger p0.",
            )

    def _short_memory(self) -> Iterator[Note]:
        P, stderr = self.evidence.P, self.evidence.stderr
        if P is not None and stderr is not None and np.isfinite(P).all() and np.isinf(stderr).all():
            yield Note(
                "few_rows",
                "The estimator remembers too few rows to tell the size of the noise, so there are "
                "no standard errors. Use a lambda nearer to 1, or a longer window.",
            )

    def _poor_input(self) -> Iterator[Note]:
        arx = self.data.arx
        if (
            arx
            and arx.na
            and not regressors.excites(self.evidence.series("x")[-INPUT_ROWS:, 0], arx)
        ):
            yield Note(
                "poor_input",
                "An input has too few frequencies to identify a model of this order, so the noise "
                "decides the estimate. Use a richer input, such as a random binary one.",
            )

    def _confounded(self) -> Iterator[Note]:
        columns = regressors.confounded_columns(self._x)
        if len(columns) == 1:
            cause = (
                f"The column {self._listed(columns)} carries no information, so its parameter is"
            )
        else:
            cause = (
                f"The columns {self._listed(columns)} cannot be told apart, so their parameters are"
            )
        if columns:
            yield Note(
                "collinear",
                f"{cause} arbitrary or very uncertain, though predictions can still be right. "
                "Drop one, or record data in which each varies on its own.",
            )

    def _weak_instruments(self) -> Iterator[Note]:
        if "instruments" not in self.estimator.accepts:
            return
        lam, rows = self.estimator.settings.get("lam", 1.0), len(self._x)
        if lam < 1:
            rows = min(rows, round((1 + lam) / (1 - lam)) * (self.data.shape.block or 1))
        z, stderr = self.evidence.complete("z"), self.evidence.stderr
        if z is not None:
            f = regressors.first_stage_f(self._x, z, rows)
        elif stderr is not None and self.evidence.steps == self.result.steps:
            f = regressors.implied_first_stage_f(self._x[-rows:], self._residuals[-rows:], stderr)
        else:
            f = np.inf
        arx = self.data.arx
        if z is None and arx and arx.na and arx.nb:
            recent = self.evidence.series("x")[-INPUT_ROWS:, 0]
            f = min(f, regressors.input_strength(recent, arx, rows))
        if f < WEAK_F:
            yield Note(
                "weak_instruments",
                f"The instruments are weak (first-stage F is {f:.2g}, and should exceed {WEAK_F}), "
                "so the estimate and its standard errors are unreliable. Use instruments that "
                "follow the regressors more closely, a richer input, or a lambda nearer to 1.",
            )

    def _coloured(self) -> Iterator[Note]:
        test, arx = self.evidence.whiteness, self.data.arx
        if test is None or test.p_value > FALSE_ALARM / 10:
            return
        lag = int(abs(test.autocorrelation).argmax())
        if abs(test.autocorrelation[lag]) < NOTICEABLE_CORRELATION:
            return
        correlation = test.autocorrelation[lag]
        found = f"The innovations are coloured (correlation {correlation:.2f} at lag {lag + 1})"
        has_stderr = self.evidence.stderr is not None
        if arx and arx.na and self.estimator.assumes_white_noise:
            remedy = "estimator=ivrls, or els" if arx.nb else "estimator=els"
            yield Note(
                "coloured",
                f"{found}, so this estimate is probably biased"
                f"{' and its standard errors are unreliable' * has_stderr}. "
                f"Try {remedy}, or a higher order.",
            )
        elif has_stderr:
            yield Note(
                "coloured_stderr",
                f"{found}. The standard errors assume white noise, and may be wrong several times "
                "over. Judge the estimate by "
                + ("held-out rows (data.holdout)." if self.result.measured else "param_error."),
            )

    def _changing(self) -> Iterator[Note]:
        if self.estimator.follows_change() or len(self._x) < 30:
            return
        if regressors.constancy_p_value(self._x, self._residuals) < FALSE_ALARM:
            yield Note(
                "changing",
                "The parameters seem to change over time, but with lambda=1 the estimate is only "
                "their average. Try lambda=best, a lambda below 1, or estimator=auto.",
            )

    def _wrong_noise(self) -> Iterator[Note]:
        nis = self.result.metrics["nis"]
        count = len(self._x) * self.result.trials / 4
        if nis and abs(np.log(nis)) > max(np.log(2), 6 / np.sqrt(count)):
            yield Note(
                "wrong_noise",
                f"nis is {nis:.3g}, and should be near 1: the noise covariance or the drift that "
                f"the estimator assumes is too {'small' if nis > 1 else 'large'}, and so are P and "
                "the standard errors. Correct them (estimator.r and estimator.q for kalman).",
            )

    def _listed(self, columns: "np.ndarray | list[int]") -> str:
        return listed([self.result.names[column] for column in columns])
