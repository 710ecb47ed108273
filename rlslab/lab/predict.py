"""A saved model on a new file."""

from dataclasses import dataclass, fields
from itertools import pairwise
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rlslab.data.file import File
from rlslab.data.file_reading import read_for_model
from rlslab.data.future import after_last_output
from rlslab.data.logger_codes import code_warnings
from rlslab.data.records import Records
from rlslab.data.tables.options import ReadOptions
from rlslab.errors import InputError
from rlslab.keys import ROW_OPTIONS, setting_of
from rlslab.lab import locations
from rlslab.lab.plan import Plan, chosen_settings
from rlslab.lab.plugin_errors import plugin_errors_named
from rlslab.models.forecast import MOST_STEPS, Forecast
from rlslab.models.model import Model, load_model
from rlslab.models.simulation import Course, scores
from rlslab.runtime.intervals import checked_level, interval_scores
from rlslab.runtime.trace import frame_of

if TYPE_CHECKING:
    import pandas as pd

LEVEL = 0.95
"""Of a forecast's intervals, unless `interval` gives another."""
READING_KEYS = {
    f"data.{name}"
    for name in ("path", "time", "record", "resample", *(f.name for f in fields(ReadOptions)))
}
_OTHER_KEYS = {"data", "model", "output_dir", "format", "tracking", "threads", *ROW_OPTIONS}


@dataclass(frozen=True)
class Prediction:
    frame: "pd.DataFrame"
    """A row for each of the file's: the measured output, the prediction, and any others."""
    metrics: dict[str, float]
    """Errors and fits, where the file has the output."""
    equation: str
    reading: str
    warnings: list[str]

    @property
    def forecast_rows(self) -> int:
        return int(self.frame["forecast_low"].count()) if "forecast_low" in self.frame else 0


def predict_as_requested(plan: Plan, output_dir: Path) -> tuple[Prediction, Path]:
    """The predictions of the plan's `model` for its file, and the CSV file that holds them."""
    spec, model_path = plan.spec, plan.context["model"]
    if model_path is None or spec.data != File.name:
        raise InputError("Name the model and the new file: predict model=FILE data.path=FILE.")
    if key := min(plan.given - READING_KEYS - _OTHER_KEYS, default=None):
        raise InputError(
            f"predict takes the columns and the estimate from the model. Leave out {key}."
        )
    if spec.smooth:
        raise InputError("predict keeps the model's estimate as it is. Leave out smooth.")
    level = None if spec.interval is None else checked_level(spec.interval, "interval")
    data = File(**reading_settings(plan))
    with plugin_errors_named():
        found = predict_file(load_model(model_path), data, level)
    locations.check_writable(output_dir)
    path = output_dir / "predictions" / f"{locations.unique_name()}.csv"
    with locations.rows_file(path) as write:
        write(found.frame)
    if found.forecast_rows:
        from rlslab.report.figures.forecast import fan
        from rlslab.report.plots import export_figure

        export_figure(fan(found.frame), path)
    return found, path


def reading_settings(plan: Plan) -> dict[str, Any]:
    """Those that name the files for a saved model, and say how they are written."""
    chosen = chosen_settings(plan).items()
    return {setting_of(key)[1]: value for key, value in chosen if key in READING_KEYS}


def predict_file(model: Model, data: File, interval: float | None = None) -> Prediction:
    """`data` names the files, and says how they are written. `interval` is a checked level.

    Resampled rows are scored on their grid, as in a run.
    """
    structure = model.structure
    data = data.replace(missing=[*model.missing, *data.missing])
    # A model with inputs can simulate without the output.
    needed = [*structure.inputs] if structure.u else model.predicted_from
    records = read_for_model(data, model, needed, model.scored_by)
    columns, starts, logged = records.columns, records.starts, records.as_logged
    has_output = not np.isnan(logged.columns[structure.y]).all()
    outputs, cautions = {"prediction": model.predicted(columns, starts)}, list[str]()
    if structure.u and np.isrealobj(outputs["prediction"]) and records.rows > structure.lags:
        outputs["simulation"], cautions = model.simulated(columns, starts)
    if all(np.isnan(values).all() for values in outputs.values()):
        raise InputError(
            f"No row of {records.title} can be predicted: each lacks a value or one of its "
            f"{structure.lags} lags. Check the columns and data.missing."
        )
    if not cautions and (outside := model.outside_range(columns)):
        cautions = [outside]
    y, metrics = model.measured(columns), dict[str, float]()
    for kind, values in outputs.items():
        if kind == "simulation" and model.estimator.revision > 2:
            unknowable = model.simulator.unknowable(Course.of(structure, columns, starts))
            values = np.where(unknowable, np.nan, values)
        # The first rows' output is needed to start, and is too little to score by.
        if np.isfinite(y[structure.lags :]).sum() > 1:
            metrics |= dict(zip((f"{kind}_error", f"{kind}_fit"), scores(y, values), strict=True))
    if interval:
        low, high = model.predicted_interval(columns, interval, starts)
        outputs |= {"low": low, "high": high}
        metrics |= {k: v for k, v in interval_scores(y, low, high).items() if np.isfinite(v)}
        if infinite := int(np.isinf(low).sum()):
            cautions.append(
                f"The model holds too few errors, so the first {infinite} intervals are infinite. "
                f"Give '{structure.y}' in the file, or fit the model again on more rows."
            )
    outputs |= _forecasts(model, records, interval or LEVEL, cautions) if has_output else {}
    given = logged.row_labels(by_time=bool(data.time or records.logged))
    given += [(structure.y, logged.columns[structure.y])] if has_output else []
    frame = frame_of(
        [(name, logged.by_table_row(values)) for name, values in given]
        + [(name, records.by_table_row(values)) for name, values in outputs.items()]
    )
    warnings = [
        *code_warnings(structure.entries.quantities(logged.columns), data.missing),
        *records.warnings,
        *cautions,
    ]
    reading = f"{records.reading}; {records.rows} rows"
    if not has_output:
        reading += f". It has no column '{structure.y}' with values, so nothing is scored."
    return Prediction(frame, metrics, model.equation, reading, warnings)


def _forecasts(
    model: Model, records: Records, level: float, cautions: list[str]
) -> dict[str, np.ndarray]:
    """Columns for the rows at the end of each record whose output is blank, if there are any."""
    found, y = np.full((len(Forecast._fields), records.rows), np.nan), model.structure.y
    for start, end in pairwise([0, *records.starts, records.rows]):
        columns = {name: records.columns[name][start:end] for name in (y, *model.structure.inputs)}
        first = start + len(np.trim_zeros(~np.isnan(columns[y]), "b"))
        if start + max(model.structure.lags, 1) <= first < end and np.isrealobj(columns[y]):
            own = after_last_output(model, columns, level)
            found[:, first : first + len(own.forecast)] = own
            if lacking := np.flatnonzero(np.isnan(found[0, first:end]))[:1].tolist():
                cautions.append(
                    f"{records.place(first + lacking[0])}: the forecast ends here. It needs the "
                    f"inputs in each row, and reaches at most {MOST_STEPS:,} rows ahead."
                )
    names = ("forecast", "forecast_low", "forecast_high")
    return {} if np.isnan(found).all() else dict(zip(names, found, strict=True))
