"""Uneven rows on an even grid: the output is interpolated, and the other columns are held."""

import math
from dataclasses import dataclass, replace

import numpy as np

from rlslab.data.file_settings import seconds_in
from rlslab.data.records import Records
from rlslab.data.tables import limits, spacing
from rlslab.errors import InputError
from rlslab.models.clock import Ending
from rlslab.text import counted

# A grid is refused if it is this many times finer than the closest readings.
_FINEST = 100
# Enough for a model to judge by them whether the next row comes after a long gap.
_REMEMBERED_ROWS = 8


@dataclass(frozen=True)
class _Deadband:
    """The marks of a log that has a row only when something has changed."""

    width: float
    """How far the output moves before it is logged."""
    scan: float
    """The time between rows while the output moves fast."""
    largest_move: float


@dataclass(frozen=True)
class _Rows:
    """The rows that have a time stamp, with the records laid end to end on one axis."""

    axis: np.ndarray
    record: np.ndarray
    columns: dict[str, np.ndarray]
    y: str

    def readings(self, end: int | None = None) -> np.ndarray:
        """The rows before `end` that have an output; of those with equal stamps, the last."""
        rows = np.flatnonzero(~np.isnan(self.columns[self.y][:end]))
        return rows[np.diff(self.axis[rows], append=np.inf) > 0]

    def intervals(self, rows: np.ndarray) -> np.ndarray:
        """The time from each of these rows to the next; NaN between records."""
        return np.where(np.diff(self.record[rows]), np.nan, np.diff(self.axis[rows]))

    def held(self, name: str, longest: float = np.inf) -> np.ndarray:
        """Each blank cell has the value above it, if that is at most `longest` rows away."""
        values, rows = self.columns[name], np.arange(len(self.axis))
        latest = np.maximum.accumulate(np.where(np.isnan(values), 0, rows))
        is_known = (self.record[latest] == self.record) & (rows - latest <= longest)
        return np.where(is_known, values[latest], np.nan)

    def deadband(self, end: int) -> _Deadband | None:
        """From the rows before `end`, if they show that only changes were logged.

        A sampled output moves by all sorts of amounts, and further if the logger waits. One that
        is logged on a change hardly ever moves by less than it does after a wait.
        """
        rows = self.readings(end)
        intervals, moves = self.intervals(rows), abs(np.diff(self.columns[self.y][rows]))
        if np.isnan(intervals).all():
            return None
        is_own = ~np.isnan(intervals)
        for name in self.columns.keys() - {self.y}:
            is_own &= ~(abs(np.diff(self.held(name)[rows])) > 0)
        scan, is_long = np.nanquantile(intervals, 0.1), spacing.long_gaps(intervals)
        largest = moves[~is_long & ~np.isnan(intervals)].max(initial=0.0)
        waits = moves[is_own & (intervals > 1.5 * scan)]
        if len(waits) >= 3 and np.quantile(moves[is_own], 0.1) >= 0.6 * np.median(waits) > 0:
            return _Deadband(float(np.median(waits)), scan, largest)
        # An output that settles at once shows few waits, but stands still until an input moves.
        if is_long.any() and not moves[is_long].any() and moves[is_own].all():
            return _Deadband(0.0, scan, largest)
        return None


def resampled(
    records: Records, y: str, step: float | str | bool, fitted: int
) -> tuple[Records, int]:
    """The records on a grid, and how many of its rows come from the first `fitted` rows alone.

    `step` is as for data.resample. A long gap gets no rows, and a new record begins after it.
    """
    assert records.times is not None
    stamped = np.flatnonzero(~np.isnan(records.times))
    rows, earlier = _laid_out(records, y, stamped)
    end = earlier + int(np.searchsorted(stamped, fitted))
    deadband, warnings = rows.deadband(end), _unstamped_warning(records)
    if not records.clock.resamples:
        step, doubts = _chosen_step(records, rows, end, deadband, step)
        warnings += doubts
    step, seconds = float(step), spacing.as_seconds(records.times[stamped])
    # Stamps that lie on the grid must be found there, whatever their rounding.
    slack = min(1e-6 * step + 4 * float(np.spacing(abs(seconds).max())), 0.01 * step)
    readings = rows.readings()
    is_lost = _lost(rows, readings, deadband, step)
    firsts = _first_rows(rows, readings, is_lost)
    lasts = np.append(firsts[1:], len(rows.axis)) - 1

    # Each record's grid begins at its first stamp, or goes on from that of the earlier rows.
    origins = rows.axis[np.searchsorted(rows.record, rows.record[firsts])]
    if earlier:
        due = records.clock.ending.due or 0.0
        origins[rows.record[firsts] == 0] = rows.axis[earlier] + (due - seconds[0])
    low = np.maximum(np.ceil((rows.axis[firsts] - origins - slack) / step), 0)
    counts = np.maximum(np.floor((rows.axis[lasts] - origins + slack) / step) - low + 1, 0)
    if not counts.sum() <= limits.MAX_ROWS:
        raise InputError(
            f"data.resample: a step of {step:g} makes {counts.sum():.3g} rows of {records.title}, "
            f"and the limit is {limits.MAX_ROWS}. Check the unit of '{records.clock.name}', or "
            "take a longer step."
        )
    counts, origins = counts.astype(int), origins + low * step
    before = np.cumsum(counts) - counts
    stretch = np.repeat(np.arange(len(firsts)), counts)
    grid = origins[stretch] + step * (np.arange(len(stretch)) - before[stretch])

    latest = np.clip(np.searchsorted(rows.axis, grid + slack) - 1, firsts[stretch], lasts[stretch])
    columns = {name: _held(rows, name, deadband)[latest] for name in rows.columns}
    columns[y] = _interpolated(rows, readings, is_lost, deadband, grid, slack)
    nearby = np.maximum(latest, earlier)
    times = _later(records.times[stamped[nearby - earlier]], grid - rows.axis[nearby], step)

    own = np.repeat(np.arange(len(firsts)), lasts - firsts + 1)[earlier:]
    place = (rows.axis[earlier:] - origins[own]) / step
    place = np.where(abs(place - place.round()) <= slack / step, place.round(), place)
    positions = np.full(records.rows, np.nan)
    place = before[own] + np.clip(place, 0, counts[own] - 1)
    positions[stamped] = np.where(counts[own], place, np.nan)

    gaps = len(firsts) - len(np.unique(rows.record))
    account = [f"{counted(records.rows, 'row', '')} resampled at a step of {step:g}"]
    account[0] += " s" if records.in_seconds else ""
    account += ["read as a log of changes"] if deadband else []
    account += [f"{counted(gaps, 'long gap')} left open"] if gaps else []
    due = seconds[-1] + origins[-1] + counts[-1] * step - rows.axis[-1]
    clock = records.clock._replace(step=step, resamples=True, ending=_ending(records, rows, due))
    on_grid = replace(
        records,
        columns=columns,
        source=records.source[stamped[nearby - earlier]],
        clock=clock,
        starts=tuple((np.flatnonzero(np.diff(stretch)) + 1).tolist()),
        times=times,
        account=[*records.account, *account],
        warnings=[*records.warnings, *warnings],
        follows=bool(earlier) and (stretch[0] == 0 if len(grid) else len(firsts) == 1),
        logged=records,
        positions=positions,
    )
    if end == len(rows.axis):
        return on_grid, on_grid.rows
    # Beyond the last fitted reading, the grid leans on a held-out one.
    known = rows.axis[readings][rows.axis[readings] < rows.axis[end]]
    return on_grid, int(np.searchsorted(grid, known.max(initial=-np.inf) + slack))


def _laid_out(records: Records, y: str, stamped: np.ndarray) -> tuple[_Rows, int]:
    """Also how many rows of the model's `Ending` come first."""
    assert records.times is not None
    name, ending = records.clock.name, records.clock.ending
    if not len(stamped):
        raise InputError(
            f"'{name}' holds no time stamp, which data.resample needs. Check data.time."
        )
    times, record = records.times[stamped], np.searchsorted(records.starts, stamped, "right")
    elapsed = times - times[np.searchsorted(record, record)]
    axis = elapsed / np.timedelta64(1, "s") if times.dtype.kind == "M" else elapsed
    if (is_backward := (np.diff(axis) < 0) & (np.diff(record) == 0)).any():
        raise InputError(
            f"{records.place(stamped[is_backward.argmax() + 1])}: the time stamps in '{name}' go "
            f"backward, so data.resample cannot place the row. {spacing.RECORD_REMEDY} Otherwise "
            "sort the rows by time."
        )
    columns = {key: values[stamped] for key, values in records.columns.items()}
    first, earlier = spacing.as_seconds(times[:1])[0], 0
    if records.follows and ending.rows and ending.time is not None and ending.time <= first:
        known = np.array(ending.rows).astype(complex)
        known = known if known.imag.any() else known.real
        axis = np.append(known[:, 0].real + (ending.time - first), axis)
        record, earlier = np.append(np.full(len(known), record[0]), record), len(known)
        columns = {k: np.append(known[:, i + 1], v) for i, (k, v) in enumerate(columns.items())}
    record = np.cumsum(np.diff(record, prepend=record[0]) > 0)
    lengths = axis[np.diff(record, append=record[-1] + 1) > 0]
    room = max(lengths.mean(), records.clock.step or 0) or 1.0
    return _Rows(
        axis + np.append(0, np.cumsum(lengths + room))[record], record, columns, y
    ), earlier


def _ending(records: Records, rows: _Rows, due: float) -> Ending:
    assert records.times is not None
    kept = np.flatnonzero(rows.record == rows.record[-1])[-_REMEMBERED_ROWS:]
    columns = [v if name == rows.y else rows.held(name) for name, v in rows.columns.items()]
    table = np.column_stack([rows.axis[kept] - rows.axis[-1], *(v[kept] for v in columns)])
    time = spacing.as_seconds(records.times[~np.isnan(records.times)][-1:])[0]
    texts = [list(map(repr, row)) for row in table.tolist()]
    return Ending(records.label(-1), float(time), float(due), texts)


def _unstamped_warning(records: Records) -> list[str]:
    assert records.times is not None
    has_value = np.logical_or.reduce([~np.isnan(values) for values in records.columns.values()])
    lost = np.flatnonzero(has_value & np.isnan(records.times))
    if not len(lost):
        return []
    return [
        f"{records.place(lost[0])} has no time stamp in '{records.clock.name}', so data.resample "
        f"leaves it out ({counted(len(lost), 'row')} in all). Fill in the stamps to use such rows."
    ]


def _chosen_step(
    records: Records, rows: _Rows, end: int, deadband: _Deadband | None, given: float | str | bool
) -> tuple[float, list[str]]:
    """The step that data.resample stands for, and any warning about it."""
    name, readings = records.clock.name, rows.readings(end)
    intervals = rows.intervals(readings)
    intervals = intervals[~np.isnan(intervals)]
    if not len(intervals):
        raise InputError(
            f"data.resample needs values of '{rows.y}' at two different times in one record. "
            f"Check data.time, which is '{name}'."
        )
    if isinstance(given, str) and not records.in_seconds:
        raise InputError(
            f"data.resample={given} is a duration, but '{name}' holds numbers, whose unit is "
            "unknown. Give the step as a number in that unit."
        )
    usual = deadband.scan if deadband else float(np.quantile(intervals, 0.5, method="lower"))
    is_exact = abs(intervals - usual) <= 1e-4 * usual
    if is_exact.mean() > 0.25:
        plain = spacing.plainest(float(intervals[is_exact].mean()), 1e-6 * usual)
    else:
        unit = max(u for u in (0, 60, 3600) if u <= usual * records.in_seconds) or 1
        plain = unit * float(f"{usual / unit:.2g}")
    step = plain if given is True else seconds_in(given) if isinstance(given, str) else given
    remedy = f"Try data.resample={plain:g}, the usual time between its readings."
    between_rows = np.diff(rows.axis)
    if step * _FINEST < np.quantile(between_rows[between_rows > 0], 0.1):
        raise InputError(
            f"data.resample={given} is over {_FINEST} times finer than the stamps in '{name}', so "
            f"nearly every row would be made up. {remedy}"
        )
    if step > intervals.sum():
        raise InputError(f"data.resample={given} is longer than the whole log. {remedy}")
    shared = np.count_nonzero(~np.isnan(rows.columns[rows.y][:end])) - len(readings)
    warnings = []
    if 2 * step < usual:
        warnings.append(
            f"With data.resample={given}, most values of '{rows.y}' are interpolated, so the "
            f"errors of prediction and the standard errors come out too small. {remedy}"
        )
    if shared > 0.1 * len(readings):
        warnings.append(
            f"{shared} values of '{rows.y}' have the same stamp in '{name}' as the next, and "
            "data.resample keeps only the last of them. If the rows are evenly spaced and only "
            "the clock is coarse, give data.sample_time in place of data.resample."
        )
    return step, warnings


def _lost(rows: _Rows, readings: np.ndarray, deadband: _Deadband | None, step: float) -> np.ndarray:
    """For each reading: whether the output is unknown from it to the next."""
    intervals = rows.intervals(readings)
    is_long = spacing.long_gaps(intervals) & (intervals > 2 * step)
    if deadband:
        # Silence means no change, unless the output turns up where no single move could take it.
        is_long &= abs(np.diff(rows.columns[rows.y][readings])) > 2 * deadband.largest_move
    return np.append(is_long | np.isnan(intervals), True)[: len(readings)]


def _first_rows(rows: _Rows, readings: np.ndarray, is_lost: np.ndarray) -> np.ndarray:
    """Of each record, and after each long gap in which neither output nor inputs were logged."""
    distinct = np.flatnonzero(np.diff(rows.axis, prepend=-np.inf) > 0)
    intervals = rows.intervals(distinct)
    # After the last reading nothing could start again, so there the inputs are just held.
    is_open = np.append(is_lost[:-1] & (np.diff(rows.record[readings]) == 0), False)
    before = np.searchsorted(rows.axis[readings], rows.axis[distinct[:-1]], "right") - 1
    is_gap = spacing.long_gaps(intervals) & is_open[before]
    return distinct[np.append(True, is_gap | np.isnan(intervals))]


def _held(rows: _Rows, name: str, deadband: _Deadband | None) -> np.ndarray:
    """In a column that is sampled with nearly every row, a long run of blanks is a loss."""
    is_sampled = not deadband and np.isnan(rows.columns[name]).mean() < 0.5
    return rows.held(name, spacing.LONG if is_sampled else np.inf)


def _interpolated(
    rows: _Rows,
    readings: np.ndarray,
    is_lost: np.ndarray,
    deadband: _Deadband | None,
    grid: np.ndarray,
    slack: float,
) -> np.ndarray:
    if not len(readings):
        return np.full(len(grid), np.nan)
    times, values = rows.axis[readings], rows.columns[rows.y][readings]
    below = np.searchsorted(times, grid + slack) - 1
    above = np.minimum(below + 1, len(times) - 1)
    start, move = times[below], values[above] - values[below]
    if deadband:
        # A larger move would have been logged sooner, so it came within the last scan.
        late = np.maximum(start, times[above] - deadband.scan)
        start = np.where(abs(move) > 2 * deadband.width, late, start)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = values[below] + move * np.clip((grid - start) / (times[above] - start), 0, 1)
    between[is_lost[below] | (below < 0)] = np.nan
    return np.where(abs(grid - times[below]) <= slack, values[below], between)


def _later(times: np.ndarray, delays: np.ndarray, step: float) -> np.ndarray:
    """Without the digits that are only rounding."""
    digits = 6 - math.floor(math.log10(step))
    if times.dtype.kind != "M":
        return (times + delays).round(digits)
    return (times + (delays * 1e9).round().astype("timedelta64[ns]")).astype(times.dtype)
