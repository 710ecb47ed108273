"""A saved model on a new file."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rlslab.data.file import File
from rlslab.data.file_reading import read_for_model
from rlslab.data.logger_codes import code_warnings
from rlslab.data.tables.options import ReadOptions
from rlslab.errors import InputError
from rlslab.keys import ROW_OPTIONS, setting_of
from rlslab.lab import locations
from rlslab.lab.plan import Plan, chosen_settings
from rlslab.lab.plugin_errors import plugin_errors_named
from rlslab.models.model import Model, load_model
from rlslab.models.simulation import scores
from rlslab.runtime.intervals import checked_level, interval_scores
from rlslab.runtime.trace import frame_of

if TYPE_CHECKING:
    import pandas as pd

_READING_KEYS = {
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


def predict_as_requested(plan: Plan, output_dir: Path) -> tuple[Prediction, Path]:
    """The predictions of the plan's `model` for its file, and the CSV file that holds them."""
    spec, model_path = plan.spec, plan.context["model"]
    if model_path is None or spec.data != File.name:
        raise InputError("Name the model and the new file: predict model=FILE data.path=FILE.")
    if key := min(plan.given - _READING_KEYS - _OTHER_KEYS, default=None):
        raise InputError(
            f"predict takes the columns and the estimate from the model. Leave out {key}."
        )
    if spec.smooth:
        raise InputError("predict keeps the model's estimate as it is. Leave out smooth.")
    level = None if spec.interval is None else checked_level(spec.interval, "interval")
    chosen = {k: value for k, value in chosen_settings(plan).items() if k in _READING_KEYS}
    data = File(**{setting_of(key)[1]: value for key, value in chosen.items()})
    with plugin_errors_named():
        found = predict_file(load_model(model_path), data, level)
    locations.check_writable(output_dir)
    path = output_dir / "predictions" / f"{locations.unique_name()}.csv"
    with locations.rows_file(path) as write:
        write(found.frame)
    return found, path


def predict_file(model: Model, data: File, interval: float | None = None) -> Prediction:
    """`data` names the files, and says how they are written. `interval` is a checked level.

    Resampled rows are scored on their grid, as in a run.
    """
    structure = model.structure
    data = data.replace(missing=[*model.missing, *data.missing])
    # A model with inputs can simulate without the output.
    needed = [*structure.u, *structure.x] if structure.u else model.predicted_from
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
    given = logged.row_labels(by_time=bool(data.time or records.logged))
    given += [(structure.y, logged.columns[structure.y])] if has_output else []
    frame = frame_of(
        [(name, logged.by_table_row(values)) for name, values in given]
        + [(name, records.by_table_row(values)) for name, values in outputs.items()]
    )
    warnings = [*code_warnings(logged.columns, data.missing), *records.warnings, *cautions]
    reading = f"{records.reading}; {records.rows} rows"
    if not has_output:
        reading += f". It has no values of '{structure.y}', so the predictions are not scored."
    return Prediction(frame, metrics, model.equation, reading, warnings)
