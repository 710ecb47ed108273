"""`data=published`: public series whose relations drift, each with a textbook regression."""

from collections.abc import Callable
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from rlslab.data.base import Measured, Recording
from rlslab.errors import InputError
from rlslab.inputs.samples import Samples
from rlslab.models.structure import Structure
from rlslab.registry import register
from rlslab.settings import Setting, choice, shown_in_editors

if TYPE_CHECKING:
    import pandas as pd


def statsmodels_table(name: str, asked_by: str) -> "pd.DataFrame":
    """A data set that is installed with statsmodels. `asked_by` is for the message."""
    try:
        datasets = import_module("statsmodels.datasets")
    except ImportError:
        raise InputError(
            f"{asked_by} takes its numbers from statsmodels, which is not installed. "
            'Install the datasets extra: pip install ".[datasets]"'
        ) from None
    return getattr(datasets, name).load_pandas().data


class _Regression(NamedTuple):
    years: Any
    output: str
    y: Any
    regressors: dict[str, Any]
    """Besides the constant."""


def _season(years: Any) -> dict[str, Any]:
    return {"sine": np.sin(2 * np.pi * years), "cosine": np.cos(2 * np.pi * years)}


def _lagged(values: Any, lag: int) -> np.ndarray:
    return np.append(np.full(lag, np.nan), np.asarray(values)[:-lag])


def _quarters(table: "pd.DataFrame") -> Any:
    return table["year"] + (table["quarter"] - 1) / 4


def _co2(table: "pd.DataFrame") -> _Regression:
    dates: Any = table.index
    years = dates.year + (dates.day_of_year - 1) / 365.25
    return _Regression(years, "co2", table["co2"], _season(years))


def _sea_temperature(table: "pd.DataFrame") -> _Regression:
    y = table.drop(columns="YEAR").to_numpy().ravel()
    years = table["YEAR"].iloc[0] + np.arange(len(y)) / 12
    return _Regression(years, "temperature", y, {"last_month": _lagged(y, 1), **_season(years)})


def _sunspots(table: "pd.DataFrame") -> _Regression:
    y = table["SUNACTIVITY"]
    lags = {"last_year": _lagged(y, 1), "year_before": _lagged(y, 2)}
    return _Regression(table["YEAR"], "sunspots", y, lags)


def _inflation(table: "pd.DataFrame") -> _Regression:
    # The first quarter has no earlier prices, and the table gives it an inflation of 0.
    table = table[1:]
    return _Regression(
        _quarters(table), "inflation", table["infl"], {"unemployment": table["unemp"]}
    )


def _interest(table: "pd.DataFrame") -> _Regression:
    table = table[1:]
    regressors = {"inflation": table["infl"], "unemployment": table["unemp"]}
    return _Regression(_quarters(table), "interest", table["tbilrate"], regressors)


_SERIES: dict[str, tuple[str, Callable[["pd.DataFrame"], _Regression]]] = {
    "co2": ("co2", _co2),
    "sea_temperature": ("elnino", _sea_temperature),
    "sunspots": ("sunspots", _sunspots),
    "inflation": ("macrodata", _inflation),
    "interest": ("macrodata", _interest),
}


@register("published")
@shown_in_editors
class Published(Measured):
    """Public climate and economic series, with textbook regressions."""

    series: Setting[str] = choice("co2", "which series", tuple(_SERIES))

    def load(self) -> Recording:
        dataset, regression = _SERIES[self.series]
        years, output, y, regressors = regression(statsmodels_table(dataset, "data=published"))
        x, y = np.column_stack([np.ones(len(y)), *regressors.values()]), np.array(y, float)
        used = int((~np.isnan(x.sum(axis=1) + y)).sum())
        return Recording(
            Samples(x, y),
            names=("const", *regressors),
            output=output,
            reading=f"statsmodels.datasets.{dataset}: {used} of {len(y)} rows used",
            times=np.array(years, float),
            time_name="year",
            structure=Structure(output, tuple(regressors)),
        )
