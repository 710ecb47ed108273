"""How the first two revisions simulated, which their stored models and reports still do."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rlslab.inputs.samples import Samples
from rlslab.models.problem import Problem, first_sound_row
from rlslab.models.simulation import Simulated, Simulator, scores
from rlslab.numerics.batch import least_squares
from rlslab.numerics.filters import free_responses, radius
from rlslab.numerics.gaps import bridged

# A start that moves the output by this many times its own error is amplifying noise.
_AMPLIFIED = 3.0


def as_released(
    problem: Problem, simulator: Simulator, path: np.ndarray | None, revision: int
) -> Simulated:
    """`Problem.simulated` in revision 1 or 2."""
    fitted, released = problem.fitted, ReleasedSimulator(simulator, bridges_gaps=revision > 1)
    if revision == 1:
        own, ahead = released.run(fitted.x), released.run(problem.held_out.x)
    else:
        released = released.suited_to(fitted)
        x = fitted.x if problem.is_separate else problem.samples.x
        own, ahead = released.across(x, fitted.y)
        if problem.is_separate or path is not None:
            ahead = released.run(problem.held_out.x)
        if path is not None:
            start = first_sound_row(path)
            output, *masks = released.run(fitted.x[start:], path[start - 1 : -1])
            output = np.append([np.nan] * start, output)
            own = Simulated(output, *(np.pad(mask, (start, 0)) for mask in masks))
    return Simulated(*map(np.concatenate, zip(own, ahead, strict=True)))


@dataclass(frozen=True)
class ReleasedSimulator:
    simulator: Simulator
    bridges_gaps: bool = True

    def run(
        self, x: np.ndarray, path: np.ndarray | None = None, starts: Sequence[int] = ()
    ) -> Simulated:
        """From the first row's measured lags. A `path` has an estimate for each row."""
        simulator, terms = self.simulator, self.simulator.structure.terms
        if self.bridges_gaps:
            x = np.where(terms.is_past_output, x, bridged(x, starts=starts))
        theta = simulator.theta if path is None else path[:, : len(terms)]
        return replace(simulator, theta=theta, holds_all_lags=True).from_lags(x)

    def suited_to(self, fitted: Samples) -> "ReleasedSimulator":
        """After a gap in a fast input, the measured lags are a better guide than holding it."""
        both = self, replace(self, bridges_gaps=False)
        errors = [scores(fitted.y, one._settled(fitted.x, fitted.y).output)[0] for one in both]
        return both[errors[1] < errors[0]]

    def across(self, x: np.ndarray, y: np.ndarray) -> list[Simulated]:
        """The fitted rows, which y covers, and the rows after them, each from its measured lags.

        Where those start a large transient, the run from the best start takes its place.
        """
        settled, lags = self._settled(x, y), max(self.simulator.structure.na, 1)
        errors = np.nan_to_num(abs(y - settled.output[: len(y)]), nan=0.0)
        typical = 1.5 * np.median(errors[errors > 0]) if errors.any() else 0.0
        parts = []
        for rows in (slice(len(y)), slice(len(y), None)):
            own, other = self.run(x[rows]), settled.during(rows)
            moved = np.nan_to_num(abs(own.output - other.output), nan=0.0)
            cause = errors[-lags:] if rows.start else moved[:lags]
            is_amplified = moved.max(initial=0.0) > _AMPLIFIED * max(typical, *cause)
            parts.append(other if is_amplified and np.isfinite(other.output).any() else own)
        return parts

    def _settled(self, x: np.ndarray, y: np.ndarray) -> Simulated:
        """`run` over all of x, from the start that best fits y, which covers the first rows."""
        simulated, structure = self.run(x), self.simulator.structure
        output, running = simulated.output, ~np.isnan(simulated.output)
        a, first = structure.terms.denominator(self.simulator.theta), int(running.argmax())
        is_free = running.any() and x[first, structure.terms.is_past_output].any()
        if structure.is_linear and is_free and radius(a) < 1:
            end = first + int(np.append(running[first:], False).argmin())
            responses, errors = free_responses(a, end - first), (y - output[: len(y)])[first:end]
            seen = np.flatnonzero(~np.isnan(errors))
            output[first:end] += responses @ least_squares(responses[seen], errors[seen])
        return simulated
