"""From the tables of a history and of future inputs to a table of forecasts."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rlslab.data.frame import records_for
from rlslab.data.records import Records
from rlslab.errors import InputError, in_callers_terms, warn_caller
from rlslab.models.forecast import MOST_STEPS, Forecast, forecast
from rlslab.models.structure import Columns
from rlslab.runtime.intervals import checked_level
from rlslab.settings import integer
from rlslab.text import listed

if TYPE_CHECKING:
    from rlslab.models.model import Model

_STEPS = integer(1, "", at_least=1, at_most=MOST_STEPS)


def forecast_table(
    model: "Model", history: Any, asked: int | None, future: Any, level: float
) -> pd.DataFrame:
    structure, level = model.structure, checked_level(level, "level")
    inputs = [*structure.inputs]
    needed = model.predicted_from if structure.lags else []
    past = records_for(model, history, needed, [structure.y, *inputs], follows=False)
    ahead = None if future is None else records_for(model, future, inputs, (), follows=True)
    steps = _STEPS.checked((ahead.rows if ahead else 1) if asked is None else asked, "steps")
    assert steps is not None
    for doubt in past.warnings + (ahead.warnings if ahead else []):
        warn_caller(in_callers_terms(doubt))
    record = slice(max(past.starts, default=0), None)
    columns = {}
    for name in (structure.y, *inputs):
        given = ahead.columns[name][:steps] if ahead and name != structure.y else np.empty(0)
        earlier = past.columns.get(name, np.full(past.rows, np.nan))[record]
        columns[name] = np.concatenate([earlier, given, np.full(steps - len(given), np.nan)])
    found = after_last_output(model, columns, level, steps)
    frame = pd.DataFrame({name: values[-steps:] for name, values in found._asdict().items()})
    if frame["forecast"].isna().any():
        raise InputError(_without_inputs(columns, inputs, frame["forecast"].isna().argmax(), steps))
    if ahead and ahead.times is not None and ahead.rows >= steps:
        return frame.set_index(_times_of(model, future, ahead)[:steps])
    return frame.set_index(_continued_index(model, history, past, steps))


def after_last_output(model: "Model", columns: Columns, level: float, least: int = 0) -> Forecast:
    """For the rows at the end of one record whose output is blank, or at `least` so many."""
    is_blank = np.isnan(columns[model.structure.y])
    first = len(np.trim_zeros(~is_blank, "b")) or len(is_blank) - least
    rows = {name: values[: first + max(MOST_STEPS, least)] for name, values in columns.items()}
    return forecast(model.estimator, model.predictor, rows, first, level)


def _without_inputs(columns: Columns, inputs: list[str], step: int, steps: int) -> str:
    """Why the forecast so many rows after the first has no value."""
    end = len(next(iter(columns.values()))) - steps + step + 1
    lacking = [
        f"'{name}'" for name in inputs if np.isnan(columns[name][end - step - 1 : end]).any()
    ]
    if not lacking:
        return (
            "The last rows of the history lack a value that the model looks back on. Fill it in, "
            "or end the history earlier."
        )
    shorter = f", or set steps={step}" if step else ""
    return (
        f"The forecast {step + 1} ahead needs future values of {listed(lacking)}. Give future= a "
        f"table with a row for each of the {steps} steps{shorter}."
    )


def _times_of(model: "Model", table: Any, read: Records) -> Any:
    """An index, or None. A DataFrame's own stamps have their time zone or their period."""
    if isinstance(table, pd.DataFrame) and not model.clock.resamples:
        own = table.get(model.clock.name, table.index)
        if own.dtype.kind == "M" or isinstance(own, pd.PeriodIndex):
            return pd.Index(own)
    return None if read.times is None else pd.Index(read.times, name=read.clock.name)


def _continued_index(model: "Model", history: Any, past: Records, steps: int) -> pd.Index:
    """The times that follow, or else the row numbers."""
    times, ahead = _times_of(model, history, past), np.arange(1, steps + 1)
    if times is not None:
        times = times[max(past.starts, default=0) :].dropna()[-50:]
    if isinstance(times, pd.PeriodIndex):
        return pd.period_range(times[-1] + 1, periods=steps, name=times.name)
    if isinstance(times, pd.DatetimeIndex) and (rule := _calendar_rule(times)):
        return pd.date_range(times[-1], periods=steps + 1, freq=rule, name=times.name)[1:]
    if times is not None and len(times) and (step := past.clock.step or model.clock.step):
        step = pd.Timedelta(seconds=step) if times.dtype.kind in "mM" else step
        return pd.Index([times[-1] + step * row for row in ahead.tolist()], name=times.name)
    is_numbered = isinstance(history, pd.DataFrame) and history.index.dtype.kind == "i"
    return pd.Index(ahead + (history.index[-1] if is_numbered else past.rows - 1))


def _calendar_rule(dates: pd.DatetimeIndex) -> Any:
    """Such as months, or working days despite holidays; or else the usual step."""
    if len(dates) < 3:
        return dates.freq
    usual = dates.to_series().diff().median()
    is_for_work = usual == pd.Timedelta(days=1) and len(dates) > 5 and dates.day_of_week.max() < 5
    return pd.infer_freq(dates) or ("B" if is_for_work else usual)
