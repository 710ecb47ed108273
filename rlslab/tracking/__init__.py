"""Results to and from MLflow. Importing this package does not import MLflow."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from rlslab.result import METRICS
from rlslab.result_types import derived_columns
from rlslab.tracking.address import Address
from rlslab.tracking.codec import flat_config
from rlslab.tracking.failures import StoreError, StoreWarning
from rlslab.tracking.record import Record
from rlslab.tracking.store import Store

if TYPE_CHECKING:
    import pandas as pd

__all__ = ["StoreError", "StoreWarning", "load_results"]

_NAMES = ("run_id", "label", "scenario", "status")
_ROOT_KEYS = ("estimator", "data", "lambda", "p0", "steps", "trials", "seed")


def load_results(
    output_dir: str | Path = "outputs",
    *,
    sweep: str | None = None,
    uri: str | None = None,
    experiment: str | None = None,
) -> "pd.DataFrame":
    """A row for each stored run, oldest first.

    The columns are `run_id`, `label`, `scenario` and `status`, the settings under their keys on
    the command line, the metrics, and the estimates as `theta.NAME` and `stderr.NAME`.

    The store is not changed. Runs that cannot be read are left out, with a `StoreWarning`.

    Parameters
    ----------
    output_dir : str or path
        The folder that the runs were written to.
    sweep : str, optional
        Keep only the runs of one sweep: give its name, its study's name, or "last".
    uri, experiment : str, optional
        Another store or experiment, as with the keys `tracking.uri` and `tracking.experiment`.
    """
    import pandas as pd

    store = Store(Address.of(output_dir, uri, experiment), create=False)
    records = store.records() if sweep is None else store.sweep(sweep).records
    rows = [_row(record) for record in records]
    return pd.DataFrame(rows, columns=None if rows else [*_NAMES, *_ROOT_KEYS, *METRICS])


def _row(record: Record) -> dict[str, Any]:
    result, config = record.result, flat_config(record.config)
    row = {
        "run_id": record.run_id,
        "label": record.label,
        "scenario": record.scenario,
        "status": result.status,
        **{key: config.get(key) for key in _ROOT_KEYS},
        **{name: float("nan") if v is None else v for name, v in result.metrics.items()},
        "seconds_per_sample": result.seconds_per_sample,
        "error": result.error,
        **{key: v for key, v in config.items() if key.startswith(("estimator.", "data."))},
    }
    for shared in ("estimator.lam", "estimator.p0"):
        row.pop(shared, None)
    if result.measured:
        row.update(steps=result.steps, trials=result.trials, seed=None)
    for group, values in (("theta", result.theta), ("stderr", result.stderr)):
        row |= {f"{group}.{name}": v for name, v in zip(result.names, values, strict=False)}
    return row | derived_columns(result.facts)
