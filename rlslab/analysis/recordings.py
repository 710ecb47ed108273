"""What only measured data have: held-out rows, a simulated output, and a table of every row."""

from typing import TYPE_CHECKING

import numpy as np

from rlslab.analysis import dynamics
from rlslab.analysis.evidence import Evidence, thinned
from rlslab.analysis.metrics import Timeline
from rlslab.data.base import Recording
from rlslab.kernels.arguments import Outputs
from rlslab.result import Note, Result
from rlslab.runtime.trace import frame_of

if TYPE_CHECKING:
    import pandas as pd


def row_errors(recording: Recording, evidence: Evidence, timeline: Timeline) -> np.ndarray:
    """The squared innovation for each of the table's rows; NaN where it is not scored."""
    errors = np.full(recording.first_row + timeline.steps, np.nan)
    if evidence.steps == timeline.steps:
        squares = (abs(evidence.series("innovation")) ** 2).mean(axis=1)
        errors[recording.first_row + timeline.startup :] = squares[timeline.startup :]
    return errors


def score_model(recording: Recording, result: Result) -> dict[str, float]:
    """Score the final θ on rows that it has not seen and in simulation, and add the plots."""
    x, y = np.asarray(recording.samples.x), np.asarray(recording.samples.y)
    theta, fitted = result.theta[: len(recording.names)], result.steps
    scores: dict[str, float] = {}
    if recording.holdout:
        result.facts["holdout_from"] = fitted + 1
        error, fit = dynamics.scores(y[fitted:], x[fitted:] @ theta)
        scores |= {"holdout_prediction_error": error, "holdout_prediction_fit": fit}
    arx = recording.arx
    if arx is None or not arx.nb or np.iscomplexobj(theta):
        return scores
    simulated = dynamics.simulate(x[:fitted], theta, arx.na)
    scores["simulation_fit"] = dynamics.scores(y[:fitted], simulated)[1]
    if recording.holdout:
        ahead = dynamics.simulate(x[fitted:], theta, arx.na)
        error, fit = dynamics.scores(y[fitted:], ahead)
        scores |= {"holdout_simulation_error": error, "holdout_simulation_fit": fit}
        simulated = np.concatenate([simulated, ahead])
    series = {
        "output_step": np.arange(1, len(y) + 1),
        "output_measured": y + recording.output_offset,
        "output_simulated": np.where(np.isinf(simulated), np.nan, simulated)
        + recording.output_offset,
    }
    result.diagnostics.update(thinned(series))
    if any(np.hypot(*pole) >= 1 for pole in result.facts["arx"]["poles"]):
        message = (
            "The estimated model is unstable, so its simulation and static gain mean little. "
            "Check the orders and the delay, or difference an output that integrates."
        )
        result.notes.append(Note("unstable", message))
    return scores


def row_table(
    recording: Recording, names: list[str], signal: str | None, start: int, out: Outputs, valid: int
) -> "pd.DataFrame":
    """The first `valid` rows of a trace that begins at sample `start`."""
    if recording.times is None:
        first = recording.first_row + start + 1
        columns = [("row", np.arange(first, first + valid))]
    else:
        columns = [(recording.time_name or "time", recording.times[start : start + valid])]
    columns += zip(names, out.theta[0, :valid].T, strict=True)
    columns += zip((f"stderr_{name}" for name in names), out.stderr[0, :valid].T, strict=True)
    innovation = out.innovation[0, :valid]
    columns += [("innovation", innovation[:, 0] if innovation.shape[1] == 1 else innovation)]
    columns += [("trace_p", out.trace_p[0, :valid])]
    columns += [(signal, out.signal[0, :valid])] if signal else []
    return frame_of(columns)
