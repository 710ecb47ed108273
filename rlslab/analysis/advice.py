"""The warnings and advice for a run. Each test is strict, so healthy data get none."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rlslab.analysis import regressors
from rlslab.analysis.first_trial import FirstTrial
from rlslab.analysis.remedies import MOST_PARAMETERS, Remedies
from rlslab.data.base import Description
from rlslab.estimators.base import Estimator
from rlslab.inputs.samples import Samples
from rlslab.models.problem import Problem
from rlslab.models.structure import structure_behind
from rlslab.result import Note, Result, tap_groups
from rlslab.runtime.clock import DURATION, HALF_LIFE
from rlslab.runtime.messages import users_of
from rlslab.text import listed

FALSE_ALARM = 1e-3
NOTICEABLE_CORRELATION = 0.1
NOTICEABLE_PRIOR = 0.01
# Where noise makes up most of the prediction error, a small gain in it is a large one in θ.
NOTICEABLE_GAIN = 0.01
WEAK_F = 10
FEEDBACK_BEHIND_TAPS = 0.2
INPUT_ROWS = 100_000
_LONGER_MEMORY = {"lambda": None, "estimator.window": None}


def _longer_memory(estimator: Estimator) -> tuple[str, dict[str, None]]:
    for key in (f"estimator.{one.name}" for one in (HALF_LIFE, DURATION) if one.of(estimator)):
        return f"Use a longer {key}.", {key: None}
    return "Use a lambda nearer to 1, or a longer window.", _LONGER_MEMORY


@dataclass
class Adviser:
    estimator: Estimator
    data: Description
    first_trial: FirstTrial
    result: Result
    problem: Problem | None = None
    """Of measured data."""
    tries_remedies: bool = True

    def notes(self) -> Iterator[Note]:
        for remark in self.estimator.remarks(self.data.offers):
            yield Note("remark", remark, is_warning=False)
        if self.estimator.looks_ahead():
            message = (
                "The estimate was fitted to all the rows at once. It is therefore the same in "
                "every row, and the innovations are residuals rather than errors of prediction."
            )
            yield Note("remark", message, is_warning=False)
        yield from self._unused()
        if self.first_trial.steps == 0:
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
                f"{usable}{self._in_first_trial}, which is too few to estimate the parameters and "
                "their errors. Use more rows or a smaller model.",
            )
            return
        for caution in self.estimator.cautions(self._x, self.first_trial.P):
            yield Note("setting", caution)
        yield from self._moving()
        yield from self._short_memory()
        yield from self._poor_input()
        yield from self._confounded()
        if self.first_trial.is_noisy and self.result.metrics["diverged"] != self.result.trials:
            yield from self._weak_instruments()
            yield from self._feedback
            yield from self._wrong_lags()
            yield from self._coloured()
            yield from self._changing()
            yield from self._wrong_noise()

    @property
    def _in_first_trial(self) -> str:
        return " in the first trial" if self.result.trials > 1 else ""

    @cached_property
    def _x(self) -> np.ndarray:
        x = self.first_trial.complete("x")
        assert x is not None
        return x

    @property
    def _recent_x(self) -> np.ndarray:
        """With a row for every step, missing or not."""
        return self.first_trial.series("x")[-INPUT_ROWS:, 0]

    @cached_property
    def _residuals(self) -> np.ndarray:
        theta = self.first_trial.theta[: self.data.shape.n]
        return self.first_trial.complete("y") - self._x @ theta

    @cached_property
    def _remedies(self) -> Remedies | None:
        """None where they cannot be tried; then none is recommended."""
        shape, problem = self.data.shape, self.problem
        if not self.tries_remedies or shape.n > MOST_PARAMETERS or self._feedback:
            return None
        if problem is None:
            x, y = (self.first_trial.series(name) for name in "xy")
            rows = Samples(x, y) if shape.block else Samples(x[:, 0], y[:, 0])
            problem = Problem(structure_behind(self.data.names, "y", self.data.arx), rows, len(y))
        where = "" if self.result.measured else " in the first trial"
        return Remedies(self.estimator, problem, where)

    def _unused(self) -> Iterator[Note]:
        if not self.result.measured:
            return
        for offer in sorted(self.data.offers - self.estimator.accepts):
            yield Note(
                "unused",
                f"{self.estimator.name} does not use the data's {offer}. "
                f"To use them, choose estimator={users_of(offer, self.estimator.name)}.",
            )

    def _prior(self) -> Iterator[Note]:
        P, weight = self.first_trial.P, self.estimator.prior_weight(self.result.steps)
        if P is None or weight == 0 or not np.isfinite(P).all():
            return
        prior, theta = self.estimator.prior(len(P)), self.first_trial.theta
        pull = weight * P @ prior.information
        shift = abs(pull @ (theta - prior.theta))
        stderr = np.inf if self.first_trial.stderr is None else self.first_trial.stderr
        shaped = abs(pull.diagonal()) > NOTICEABLE_PRIOR
        shaped |= (shift > 0.25 * stderr) & (shift > 1e-4 * abs(theta).max())
        if shaped.any():
            yield Note(
                "prior",
                "The prior (the starting values theta0 and p0) still pulls the estimate of "
                f"{self._listed(np.flatnonzero(shaped))} towards theta0. If that is not intended, "
                "set p0=inf or a larger p0.",
            )

    def _moving(self) -> Iterator[Note]:
        drift = self.first_trial.drift
        if drift is None or not drift.any():
            return
        rates = [f"{self.result.names[j]} ({drift[j]:.2g})" for j in np.flatnonzero(drift)]
        message = (
            f"Parameters that move{self._in_first_trial}, with the standard deviation of a step: "
            f"{listed(rates, 8)}."
        )
        if not drift.all():
            message += f" No movement shows in {self._listed(np.flatnonzero(drift == 0))}."
        yield Note("moving", message, is_warning=False)

    def _short_memory(self) -> Iterator[Note]:
        P, stderr = self.first_trial.P, self.first_trial.stderr
        if P is not None and stderr is not None and np.isfinite(P).all() and np.isinf(stderr).all():
            yield Note(
                "few_rows",
                "The estimator remembers too few rows to estimate the noise variance, so there are "
                "no standard errors.",
            ).advising(*_longer_memory(self.estimator))

    def _poor_input(self) -> Iterator[Note]:
        arx = self.data.arx
        # From a known rest, one step is enough.
        is_from_rest = self.problem and self.problem.rest_rows
        if arx and arx.na and not is_from_rest and not regressors.excites(self._recent_x, arx):
            yield Note(
                "poor_input",
                "An input has too few frequencies to identify a model of this order, so the "
                "estimate depends mostly on the noise. Use a richer input, such as one that "
                "switches between two levels at random.",
            )

    def _confounded(self) -> Iterator[Note]:
        columns = regressors.confounded_columns(self._x)
        names = self._listed(columns)
        for name, group in tap_groups(self.result).items() if self.data.arx else ():
            if len(columns) > 1 and set(columns) <= set(range(group.start, group.stop)):
                # Neighbouring taps are always alike where the input lacks some frequencies.
                message = (
                    f"The signal behind {name} has almost no power at some frequencies, so single "
                    "taps are uncertain, though predictions for such a signal can still be right. "
                    "To learn every tap, record a signal with a wider band."
                )
                yield Note("collinear", message, is_warning=False)
                return
        if len(columns) == 1:
            cause = f"The column {names} carries no information, so its parameter is"
        else:
            cause = (
                f"The columns {names} cannot be told apart, because they are collinear or nearly "
                "so. Their parameters are"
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
        z, stderr = self.first_trial.complete("z"), self.first_trial.stderr
        if z is not None:
            f = regressors.first_stage_f(self._x, z, rows)
        elif stderr is not None and self.first_trial.steps == self.result.steps:
            f = regressors.implied_first_stage_f(self._x[-rows:], self._residuals[-rows:], stderr)
        else:
            f = np.inf
        arx = self.data.arx
        if z is None and arx and arx.na and arx.nb:
            f = min(f, regressors.input_strength(self._recent_x, arx, rows))
        if f < WEAK_F:
            note = Note(
                "weak_instruments",
                f"The instruments are weak (first-stage F is {f:.2g}, and should exceed {WEAK_F}), "
                "so the estimate and its standard errors are unreliable. Use instruments that "
                "are more strongly correlated with the regressors, or a more varied input.",
            )
            yield note.advising("Or use a lambda nearer to 1.", _LONGER_MEMORY) if lam < 1 else note

    @cached_property
    def _feedback(self) -> list[Note]:
        arx = self.data.arx
        if not (arx and arx.nb) or self.data.shape.block or self.data.shape.is_complex:
            return []
        x, y = (self.first_trial.series(name)[:, 0] for name in "xy")
        rows = max(len(y) - max(arx.nk), 0)
        inputs = [x[nk : nk + rows, own.start] for own, nk in zip(arx.inputs, arx.nk, strict=True)]
        shares = regressors.feedback_shares(y[:rows], inputs)
        # Behind many taps, the output recalls more of a coloured input than the test allows for.
        if max(shares, default=0) <= (FEEDBACK_BEHIND_TAPS if tap_groups(self.result) else 0):
            return []
        name = f" '{self.problem.structure.u[np.argmax(shares)]}'" if self.problem else ""
        found = (
            f"Past outputs help to predict the input{name} (partial R² {max(shares):.2f}), so the "
            "system seems to be in a closed loop, where a controller sets the input."
        )
        if "instruments" in self.data.offers & self.estimator.accepts:
            message = f"{found} Instruments from outside the loop allow for that."
            return [Note("feedback", message, False)]
        consequence = (
            "The input then depends on the noise. This biases the estimate unless the model of "
            "the noise is right, and it makes the simulation fit misleading. If the controller's "
            "set point was logged, name that column as data.reference and use ivrls."
        )
        return [Note("feedback", f"{found} {consequence}")]

    def _wrong_lags(self) -> Iterator[Note]:
        has_columns = self.problem and self.problem.log
        remedies = self._remedies if has_columns and not self.data.shape.is_complex else None
        if remedies is None or not (remedies.simulates or self._colour):
            return
        if delay := remedies.delay:
            advice = f"The delay seems to be wrong: {remedies.gain(delay)}."
            yield Note("delay", "").advising(advice, delay.changes)
        if more := remedies.lags():
            advice = f"More lags fit better: {remedies.gain(more)}."
            yield Note("missing_lags", "").advising(advice, more.changes)

    @cached_property
    def _colour(self) -> str | None:
        test = self.first_trial.whiteness
        if test is None or test.p_value > FALSE_ALARM / 10:
            return None
        lag = int(abs(test.autocorrelation).argmax())
        if abs(correlation := test.autocorrelation[lag]) < NOTICEABLE_CORRELATION:
            return None
        return (
            "The innovations (one-step prediction errors) are coloured, with an autocorrelation "
            f"of {correlation:.2f} at lag {lag + 1}"
        )

    def _with_other_estimators(self, note: Note) -> Note:
        remedies = None if self.data.shape.is_complex else self._remedies
        if remedies is None:
            return note
        helpful = remedies.estimators(self.result.measured)
        if helpful is None:
            keys = listed([f"estimator.{name}" for name in remedies.knowledge])
            return note.advising(f"The estimators for coloured noise do not take {keys}.")
        if not helpful:
            return note.advising(
                "Estimators for coloured noise were tried, and fit these data no better."
            )
        advice = f"On these data, {'; '.join(map(remedies.gain, helpful))}."
        return note.advising(advice, *(outcome.changes for outcome in helpful))

    def _coloured(self) -> Iterator[Note]:
        found, arx, has_stderr = self._colour, self.data.arx, self.first_trial.stderr is not None
        if found is None:
            return
        if arx and arx.na and self.estimator.assumes_white_noise:
            errors = " and its standard errors are unreliable" if has_stderr else ""
            note = Note("coloured", f"{found}, so this estimate is probably biased{errors}.")
            yield self._with_other_estimators(note)
        elif has_stderr and not self.estimator.allows_for_colour(self.data.offers):
            yield Note(
                "coloured_stderr",
                f"{found}. The standard errors assume white noise, and may be several "
                "times too large or too small. Judge the estimate by "
                + ("held-out rows (data.holdout)." if self.result.measured else "param_error."),
            )

    def _changing(self) -> Iterator[Note]:
        if self.estimator.follows_change() or self.estimator.looks_ahead() or len(self._x) < 30:
            return
        # A constraint leaves a steady pull in the residuals, which the test would take for change.
        if "constraints" in self.result.facts and self.result.facts["constraints"]["active"]:
            return
        if regressors.constancy_p_value(self._x, self._residuals) >= FALSE_ALARM:
            return
        note = Note(
            "changing",
            "The parameters seem to change over time, but with lambda=1 the estimate is only "
            "their average.",
        )
        if self._remedies is None or "lam" not in self.estimator.settings:
            yield note
            return
        best, before = self._remedies.forgetting()
        if best.error < (1 - NOTICEABLE_GAIN) * before.error:
            gain = self._remedies.gain(best, before)
            advice = f"On these data, {gain}. lambda=best searches for the best value."
            yield note.advising(advice, best.changes)
        else:
            yield note.advising(
                f"No lambda that was tried predicts {NOTICEABLE_GAIN:.0%} better, so the model "
                "may lack a term instead."
            )

    def _wrong_noise(self) -> Iterator[Note]:
        nis = self.result.metrics["nis"]
        count = len(self._x) * self.result.trials / 4
        if nis and abs(np.log(nis)) > max(np.log(2), 6 / np.sqrt(count)):
            yield Note(
                "wrong_noise",
                f"The squared prediction errors are {nis:.3g} times what the estimator expects "
                "(the metric nis, which should be near 1). The noise covariance or the drift that "
                f"it assumes is too {'small' if nis > 1 else 'large'}, and so are P and the "
                "standard errors.",
            ).advising(
                "For kalman, correct estimator.r or estimator.q.",
                {"estimator.r": None, "estimator.q": None},
            )

    def _listed(self, columns: "np.ndarray | list[int]") -> str:
        names = {column: self.result.names[column] for column in columns}
        for name, group in tap_groups(self.result).items():
            within = [column for column in names if group.start <= column < group.stop]
            if len(within) > 8:
                names |= dict.fromkeys(within, f"{len(within)} of {name}")
        return listed(list(dict.fromkeys(names.values())), 8)
