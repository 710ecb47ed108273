"""A run on measured data, row by row: its errors, and a table of its estimates."""

from typing import TYPE_CHECKING

import numpy as np

from rlslab.analysis.evidence import Evidence
from rlslab.analysis.metrics import Timeline
from rlslab.data.base import Recording
from rlslab.kernels.arguments import Outputs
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


def row_table(
    recording: Recording,
    names: list[str],
    signal: str | None,
    start: int,
    out: Outputs,
    valid: int,
    more: list[tuple[str, np.ndarray]],
) -> "pd.DataFrame":
    """The first `valid` rows of a trace that begins at sample `start`. `more` has every sample."""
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
    return frame_of(columns + [(name, values[start : start + valid]) for name, values in more])
