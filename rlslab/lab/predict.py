"""A saved model on a new file."""

from dataclasses import dataclass, fields
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from rlslab.data.file import File
from rlslab.data.frame import columns_in, time_warnings
from rlslab.data.logger_codes import code_warnings
from rlslab.data.tables.names import matches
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
    f"data.{name}" for name in ("path", "time", *(f.name for f in fields(ReadOptions)))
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
    """`data` names the file, and says how it is written. `interval` is a checked level."""
    structure = model.structure
    data = data.replace(missing=[*model.missing, *data.missing])
    names = [*structure.u, *structure.x]
    table = data.table([structure.y, *names, *data.time])
    has_output = bool(structure.na or matches(structure.y, table.names))
    needed = [structure.y, *names] if has_output else names
    columns, doubts = columns_in(table, structure, needed, model.scored_by)
    outputs, cautions = {"prediction": model.predicted(columns)}, list[str]()
    if np.isnan(outputs["prediction"]).all():
        raise InputError(
            f"No row of {table.title} can be predicted: each lacks a value or one of its "
            f"{structure.lags} lags. Check the columns and data.missing."
        )
    if structure.u and np.isrealobj(outputs["prediction"]):
        outputs["simulation"], cautions = model.simulated(columns)
    if not cautions and (outside := model.outside_range(columns)):
        cautions = [outside]
    y, metrics = model.measured(columns), dict[str, float]()
    for kind, values in outputs.items():
        # The first rows' output is needed to start, and is too little to score by.
        if np.isfinite(y[structure.lags :]).sum() > 1:
            metrics |= dict(zip((f"{kind}_error", f"{kind}_fit"), scores(y, values), strict=True))
    if interval:
        low, high = model.predicted_interval(columns, interval)
        outputs |= {"low": low, "high": high}
        metrics |= {k: v for k, v in interval_scores(y, low, high).items() if np.isfinite(v)}
        if infinite := int(np.isinf(low).sum()):
            cautions.append(
                f"The model holds too few errors, so the first {infinite} intervals are infinite. "
                f"Give '{structure.y}' in the file, or fit the model again on more rows."
            )
    label = ("row", np.arange(1, table.rows + 1))
    if data.time:
        times = table.times(data.time)
        label = (" ".join(data.time), times.values)
        doubts += [times.warning] if times.warning else []
    if structure.lags:
        doubts += time_warnings(table, model.clock_for(data.time))[0]
    output = [(structure.y, columns[structure.y])] if has_output else []
    frame = frame_of([label, *output, *outputs.items()])
    warnings = [*code_warnings(columns, data.missing), *doubts, *cautions]
    reading = f"{table.title}: {', '.join(table.account)}; {table.rows} rows"
    if not has_output:
        reading += f". It has no column '{structure.y}', so the predictions are not scored."
    return Prediction(frame, metrics, model.equation, reading, warnings)
