"""The sample time of a column of time stamps, and warnings where it has none."""

from collections.abc import Callable, Sequence

import numpy as np

# Wide enough for a logger's jitter and for months of 28 to 31 days.
TOLERANCE = 0.1
LONG = 10
"""A gap is long if it is this many times the steps around it, and most of all the steps."""
RECORD_REMEDY = (
    "If a separate record begins there, name a column that tells the records apart with "
    "data.record, or give each as a table of its own in a list."
)
_GRID_REMEDY = "fit with data.resample=true, which puts the rows on an even grid"


class _Uneven(str):
    """A warning that lags and forgetting count rows."""

    of_lags: str

    @classmethod
    def of(cls, finding: str, consequence: str) -> "_Uneven":
        warning = cls(f"{finding} Lags and forgetting count rows, {consequence}")
        warning.of_lags = f"{finding} Lags count rows, {consequence}"
        return warning


def in_time(warnings: Sequence[str], lags: int) -> list[str]:
    """Those that hold for an estimator that forgets in time, on a model with so many lags."""
    kept = (one for one in warnings if lags or not isinstance(one, _Uneven))
    return [one.of_lags if isinstance(one, _Uneven) else one for one in kept]


def backward_warning(place: str, name: str, count: str = "", remedy: str = RECORD_REMEDY) -> str:
    return (
        f"{place}: the time stamps in '{name}' go backward{count}. {remedy} Otherwise sort the "
        "rows by time, since they are used in the order in which they come."
    )


def gap_warning(
    place: str, name: str, step: float, usual: float, count: str = "", remedy: str = RECORD_REMEDY
) -> str:
    return _Uneven.of(
        f"{place}: the time stamps in '{name}' are uneven, with a long gap{count} of {step:g} "
        f"where {usual:g} is usual.",
        f"so they ignore it. {remedy}",
    )


def uneven_warning(
    place: str, name: str, step: float, usual: float, count: str = "", remedy: str = _GRID_REMEDY
) -> str:
    return _Uneven.of(
        f"{place}: the time stamps in '{name}' are uneven{count}, with a step of {step:g} where "
        f"{usual:g} is usual.",
        f"not time: {remedy}, or add a row with missing values for each sample that was lost.",
    )


def other_spacing_warning(name: str, step: float, fitted: float | None) -> list[str]:
    """If rows that are `step` apart do not suit a model with lags."""
    if not fitted or abs(step / fitted - 1) <= TOLERANCE:
        return []
    return [
        f"The time stamps in '{name}' are {step:g} apart, but the model was fitted on rows that "
        f"were {fitted:g} apart. Its lags count rows, so resample the data."
    ]


def as_seconds(times: np.ndarray) -> np.ndarray:
    """Dates as Unix time; numbers as they are."""
    if times.dtype.kind != "M":
        return times
    return (times - np.datetime64(0, "s")) / np.timedelta64(1, "s")


def long_gaps(steps: np.ndarray) -> np.ndarray:
    """A mask of the steps that are far longer than the logger's pace. NaN is no step.

    A run of long steps is a slower pace, as where a logger saves rows while the plant rests.
    """
    places, is_long = np.flatnonzero(steps > 0), np.zeros(len(steps), bool)
    if len(places):
        own = steps[places]
        suspects = np.flatnonzero(own > LONG * np.quantile(own, 0.75, method="lower"))
        around = np.pad(own, 2)[suspects[:, None] + np.arange(5)]
        is_long[places[suspects]] = own[suspects] > LONG * np.median(around, axis=1)
    return is_long


def check_spacing(
    times: np.ndarray, name: str, place: Callable[[int], str], starts: Sequence[int] = ()
) -> tuple[float | None, list[str]]:
    """The usual time between rows (in seconds for dates), and the warnings.

    A new record begins at each of the rows `starts`, and no step is measured across one.
    """
    rows = np.flatnonzero(~np.isnan(times))
    if not len(rows):
        return None, [f"'{name}' holds no time stamp. Check data.time."]
    record = np.searchsorted(starts, rows, "right")
    within = np.diff(record) == 0
    gaps = np.diff(times[rows])
    if times.dtype.kind == "M":
        gaps = gaps / np.timedelta64(1, "s")
    steps, ends, record = (gaps / np.diff(rows))[within], rows[1:][within], record[1:][within]
    if not len(steps):
        return None, []
    usual, warnings = np.full(len(steps), _middle(steps)), []
    if rates := _other_rates(steps, record):
        usual, row = rates[0], rates[1]
        warnings.append(
            f"{place(ends[row])}: the time stamps in '{name}' are {usual[row]:g} apart in this "
            f"record, but {usual[0]:g} apart in the first. Lags count rows, so one model cannot "
            f"suit both: {_GRID_REMEDY}."
        )
    has_one_rate, even = not warnings, _is_even(steps, usual)
    backward, is_long = steps < 0, long_gaps(steps) & (steps > LONG * usual)
    uneven = ~even & ~backward & ~is_long
    if backward.any():
        count = f" ({backward.sum()} of {len(steps)} steps)"
        warnings.append(backward_warning(place(ends[backward.argmax()]), name, count))
    if uneven.any():
        i, count = uneven.argmax(), f" ({uneven.sum()} of {len(steps)} steps)"
        warnings.append(uneven_warning(place(ends[i]), name, steps[i], usual[i], count))
    if is_long.any():
        i, count = is_long.argmax(), f" (the first of {is_long.sum()})" if is_long.sum() > 1 else ""
        remedy = f"{RECORD_REMEDY} Otherwise {_GRID_REMEDY}."
        warnings.append(gap_warning(place(ends[i]), name, steps[i], usual[i], count, remedy))
    # Where most steps differ from the usual one, no sample time describes the data.
    if even.mean() < 0.5 or not has_one_rate:
        return None, warnings
    step, runs = float(steps[even].mean()), 1 + (~even).sum() + len(starts)
    return plainest(step, _rounding(step, as_seconds(times[rows]), runs / even.sum())), warnings


def _middle(steps: np.ndarray) -> float:
    forward = np.sort(steps[steps > 0])
    return float(forward[(len(forward) - 1) // 2]) if len(forward) else 0.0


def _is_even(steps: np.ndarray, usual: np.ndarray | float) -> np.ndarray:
    return (steps > 0) & (abs(steps - usual) <= TOLERANCE * usual * (1 + 1e-9))


def _other_rates(steps: np.ndarray, record: np.ndarray) -> tuple[np.ndarray, int] | None:
    """If records keep different paces: that of each step's record, and the first that differs."""
    if record[0] == record[-1]:
        return None
    parts = np.split(steps, np.flatnonzero(np.diff(record)) + 1)
    usual = np.repeat([_middle(part) for part in parts], [len(part) for part in parts])
    differs = ~_is_even(usual, usual[0])
    # The middle steps of uneven records differ by chance.
    if not differs.any() or not usual.all() or _is_even(steps, usual).mean() < 0.5:
        return None
    return usual, int(differs.argmax())


def _rounding(step: float, stamps: np.ndarray, runs_per_step: float) -> float:
    """How far the stamps' own rounding may have moved their mean step."""
    with np.errstate(over="ignore"):
        single = stamps.astype(np.float32)
    rounding = float(np.spacing(abs(single if (single == stamps).all() else stamps).max()))
    # The errors cancel within a run of even steps, unless the stamps were made by adding steps.
    error = max(rounding * runs_per_step, min(rounding, 1e-5 * step))
    return float(np.clip(error, 1e-9 * step, 1e-3 * step))


def plainest(step: float, tolerance: float) -> float:
    """The step, or its rate, in the fewest digits."""
    spellings = (
        value
        for digits in range(1, 11)
        for value in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}"))
    )
    return next((value for value in spellings if abs(value - step) <= tolerance), step)
