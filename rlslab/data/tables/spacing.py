"""The sample time of a column of time stamps, and warnings where it has none."""

from collections.abc import Callable

import numpy as np

# Wide enough for a logger's jitter and for months of 28 to 31 days.
TOLERANCE = 0.1


def backward_warning(place: str, name: str, count: str = "") -> str:
    return (
        f"{place}: the time stamps in '{name}' go backward{count}. Rows are used in the order in "
        "which they come; sort them by time if that is wrong."
    )


def uneven_warning(place: str, name: str, step: float, usual: float, count: str = "") -> str:
    return (
        f"{place}: the time stamps in '{name}' are uneven{count}, with a step of {step:g} where "
        f"{usual:g} is usual. Lags and forgetting count rows, not time: resample the data, or add "
        "a row with missing values for each sample that was lost."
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


def check_spacing(
    times: np.ndarray, name: str, place: Callable[[int], str]
) -> tuple[float | None, list[str]]:
    """The usual time between rows (in seconds for dates), and the warnings."""
    rows = np.flatnonzero(~np.isnan(times))
    if len(rows) < 2:
        return None, [] if len(rows) else [f"'{name}' holds no time stamp. Check data.time."]
    gaps = np.diff(times[rows])
    if times.dtype.kind == "M":
        gaps = gaps / np.timedelta64(1, "s")
    steps = gaps / np.diff(rows)
    forward = np.sort(steps[steps > 0])
    usual = float(forward[(len(forward) - 1) // 2]) if len(forward) else 0.0
    even = (steps > 0) & (abs(steps - usual) <= TOLERANCE * usual * (1 + 1e-9))
    backward = steps < 0
    uneven = ~even & ~backward

    def first(mask: np.ndarray) -> tuple[str, str]:
        return place(rows[mask.argmax() + 1]), f" ({mask.sum()} of {len(steps)} steps)"

    warnings = []
    if backward.any():
        at, count = first(backward)
        warnings.append(backward_warning(at, name, count))
    if uneven.any():
        at, count = first(uneven)
        warnings.append(uneven_warning(at, name, steps[uneven.argmax()], usual, count))
    # Where most steps differ from the usual one, no sample time describes the data.
    if even.mean() < 0.5:
        return None, warnings
    return _plainest(float(steps[even].mean()), as_seconds(times[rows]), even), warnings


def _plainest(step: float, stamps: np.ndarray, even: np.ndarray) -> float:
    """The step, or its rate, in the fewest digits that the stamps' own rounding allows."""
    with np.errstate(over="ignore"):
        single = stamps.astype(np.float32)
    rounding = float(np.spacing(abs(single if (single == stamps).all() else stamps).max()))
    # The errors cancel within a run of even steps, unless the stamps were made by adding steps.
    error = max(rounding * (1 + (~even).sum()) / even.sum(), min(rounding, 1e-5 * step))
    tolerance = np.clip(error, 1e-9 * step, 1e-3 * step)
    spellings = (
        value
        for digits in range(1, 11)
        for value in (float(f"{step:.{digits}g}"), 1 / float(f"{1 / step:.{digits}g}"))
    )
    return next((value for value in spellings if abs(value - step) <= tolerance), step)
