"""The report's figures as Matplotlib figures, for `plot()` in Python."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.figure
import matplotlib.pyplot as plt
import numpy as np

from rlslab.analysis.measured import interval_plots
from rlslab.errors import InputError, suggest
from rlslab.report import static
from rlslab.report.content import Content
from rlslab.report.figures import over_time
from rlslab.report.figures.drawn import Drawn
from rlslab.report.figures.intervals import interval_figures
from rlslab.report.figures.shapes import PALETTE, Figure, select
from rlslab.report.formulas import marked
from rlslab.result import Result, RunSpec
from rlslab.runtime.trace import Trace
from rlslab.tracking.record import Record, Sweep

TRACE_POINTS = 2000


class _PyplotFigure(matplotlib.figure.Figure):
    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        """A notebook would show a figure twice: as a cell's value, and as one that is open."""
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


def plot_sweep(sweep: Sweep, name: str | None) -> matplotlib.figure.Figure:
    content = Content(marked(sweep))
    return _plot(content.figures, name, [*(one.key for one in content.opening), "estimates"])


def plot_result(result: Result, name: str | None) -> matplotlib.figure.Figure:
    if result.error:
        raise InputError(f"The run failed, so there is nothing to plot: {result.error}")
    figures = Content(Sweep([Record(result)])).chapters[0].figures
    return _plot({figure.key: figure for figure in figures}, name, ["estimates"])


def plot_trace(trace: Trace, name: str | None) -> matplotlib.figure.Figure:
    if not len(trace):
        raise InputError("The trace has no rows, so there is nothing to plot.")
    rows = np.unique(np.linspace(0, len(trace) - 1, TRACE_POINTS).round().astype(int))
    innovation = np.sqrt((abs(trace.innovation.reshape(len(trace), -1)) ** 2).mean(axis=1))
    curves = {
        "step": trace.step,
        "time": None if trace.index is None else _times(trace.index),
        "theta": trace.theta,
        "stderr": trace.stderr,
        "trace_p": trace.trace_p,
        "prediction_error": innovation,
        "gain_norm": trace.gain_norm,
        **trace.signals,
    }
    result = Result(RunSpec(), measured=True, trials=1, names=list(trace.names))
    result.curves = {key: values[rows] for key, values in curves.items() if values is not None}
    result.facts["time_name"] = str(getattr(trace.index, "name", None) or "index")
    if trace.low is not None and trace.high is not None:
        with np.errstate(invalid="ignore"):
            y = (trace.low + trace.high) / 2 + trace.innovation
        result.diagnostics = interval_plots(y, trace.low, trace.high, trace.step, curves["time"])
    drawn = [Drawn("", PALETTE[0], result)]
    makers = [over_time.estimate_figures, over_time.error_figures, over_time.gain_figures]
    makers.append(interval_figures)
    return _plot({one.key: one for make in makers for one in make(drawn)}, name, ["estimates"])


def _times(index: Any) -> np.ndarray:
    """Periods, and dates in a time zone, would become objects, which no axis takes."""
    index = index.to_timestamp() if hasattr(index, "to_timestamp") else index
    return np.asarray(index.tz_localize(None) if getattr(index, "tz", None) else index)


def _plot(
    figures: Mapping[str, Figure], name: str | None, usual: Sequence[str]
) -> matplotlib.figure.Figure:
    name = name or next((key for key in (*usual, *figures) if key in figures), "")
    if not (found := select(figures, name)):
        raise InputError(f"There is no figure '{name}' here. {suggest(name, figures)}")
    with static.style():
        return static.draw(found[0], plt.figure(FigureClass=_PyplotFigure))
