"""Many series in one table: which rows belong to which, and running them on all cores."""

import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from rlslab.errors import DivergenceWarning, InputError, WindupWarning, warn_caller
from rlslab.inputs import frames
from rlslab.inputs.rows import Rows, refuse_infinity
from rlslab.inputs.times import backward_rows, times_in
from rlslab.kernels.arguments import LOST, STOP_CODE, STOP_ROW, USABLE, WINDUP_ROW, Outputs
from rlslab.keys import in_callers_terms
from rlslab.runtime.backends.base import Backend, Wanted
from rlslab.runtime.clock import backward_message
from rlslab.runtime.messages import divergence_message, loss_message
from rlslab.runtime.threads import available_threads
from rlslab.settings import masks_as_nan
from rlslab.text import listed

BACKWARD = (
    "The times in the index go backward. Rows are used in the order in which they come; sort them "
    "by time if that is wrong."
)
# One call takes as many series as have this many values in their states or their regressors:
# enough to drown Python's overhead, and few enough to share out evenly and to keep memory flat.
BATCH_VALUES = 1 << 19


@dataclass(frozen=True)
class Grouping:
    """Groups in the order of their first rows. To be *gathered* is to lie group after group."""

    labels: list[Any]
    bounds: np.ndarray
    """Where each group begins among the gathered rows, and where the last ends."""
    order: np.ndarray | None = None
    """The row that each gathered row is; None if the rows came gathered."""

    def gathered(self, rows: Rows) -> Rows:
        if self.order is None:
            return rows
        moved: dict[str, Any] = {
            name: array.take(self.order, axis=1)
            for name, array in rows.arrays().items()
            if array.shape[1] == rows.steps
        }
        return replace(rows, **moved)

    def scattered(self, values: np.ndarray, axis: int = 0) -> np.ndarray:
        """Gathered values, back in the order of the rows."""
        return values if self.order is None or not values.size else values.take(self._places, axis)

    @cached_property
    def _places(self) -> np.ndarray:
        places = np.empty(self.bounds[-1], np.intp)
        places[self.order] = np.arange(len(places))
        return places

    def parts(self) -> list[slice]:
        """Each group's gathered rows."""
        return list(map(slice, self.bounds[:-1], self.bounds[1:]))

    def rows_of(self, group: int) -> np.ndarray:
        gathered = np.arange(self.bounds[group], self.bounds[group + 1])
        return gathered if self.order is None else self.order[gathered]

    def running_backward(self, index: Any) -> list[Any]:
        """The groups in which a row is older than the one before, if the index holds times."""
        if (times := times_in(index)) is None:
            return []
        return [self.labels[group] for group in np.unique(self._backward(times.values)[1])]

    def refuse_backward(self, times: np.ndarray) -> None:
        rows, groups = self._backward(times)
        if len(rows):
            place = f"in row {rows[0]}, within group {self.labels[groups[0]]!r}"
            raise InputError(backward_message(place, times[rows[0]]))

    def _backward(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows that are older than the one before them in their group, and those groups."""
        rows = np.arange(len(times)) if self.order is None else self.order
        groups = np.arange(len(self.labels)).repeat(np.diff(self.bounds))
        places = backward_rows(times[rows], groups)
        return rows[places], groups[places]

    def row_labels(self) -> np.ndarray:
        labels = np.fromiter(self.labels, object, len(self.labels))
        return self.scattered(labels.repeat(np.diff(self.bounds)))

    def row_numbers(self) -> np.ndarray:
        """Each row's number within its group, from 1."""
        firsts = self.bounds[:-1].repeat(np.diff(self.bounds))
        return self.scattered(np.arange(1, len(firsts) + 1) - firsts)


def group_rows(groups: Any, steps: int) -> Grouping:
    """From one label for each row, or a table with one row of labels for each."""
    import pandas as pd

    values = _label_array(groups)
    if values.shape != (steps,):
        raise InputError(
            f"groups has the shape {values.shape}, but x has {steps} rows. Give one label for "
            "each row, such as a column of the frame."
        )
    # Rows mostly come in long runs of one label, and then only the runs need to be looked up.
    try:
        starts = np.flatnonzero(np.append(steps > 0, values[1:] != values[:-1]))
    except (TypeError, ValueError):
        starts = np.arange(steps)
    try:
        codes, uniques = pd.factorize(values[starts])
    except TypeError:
        raise InputError(
            "groups holds lists or other values that cannot be labels. Use numbers, text, dates "
            "or tuples."
        ) from None
    if (codes < 0).any():
        raise InputError(
            f"groups has no label in row {starts[codes.argmin()]}. Give every row a label, or "
            "drop the rows without one."
        )
    labels = list(pd.Index(uniques)) if values.dtype.kind in "mM" else uniques.tolist()
    bounds = np.append(starts, steps).astype(np.int64)
    if len(labels) == len(starts):
        return Grouping(labels, bounds)
    # NumPy sorts narrow integers in linear time.
    codes = codes.astype(np.min_scalar_type(len(labels))).repeat(np.diff(bounds))
    bounds = np.append(0, np.bincount(codes).cumsum()).astype(np.int64)
    return Grouping(labels, bounds, np.argsort(codes, kind="stable"))


def _label_array(groups: Any) -> np.ndarray:
    if isinstance(groups, list | tuple):
        # NumPy would turn 1 and "1" into one label, and tuples into rows.
        return np.fromiter(groups, object, len(groups))
    values: np.ndarray
    foreign: Any = None if frames.is_pandas(groups) else frames.as_narwhals(groups)
    if foreign is not None and hasattr(foreign, "rows"):
        values = np.array(foreign.rows(), object)
    elif foreign is not None and hasattr(foreign, "to_numpy"):
        values = foreign.to_numpy()
    else:
        is_masked = np.ma.is_masked(groups)
        values = np.asarray(masks_as_nan(groups.astype(object)) if is_masked else groups)
    if values.ndim == 2 and values.shape[1] == 1:
        return values[:, 0]
    if values.ndim == 2 or (values.ndim == 1 and values.dtype.names):
        import pandas as pd

        present = ~pd.DataFrame(values).isna().any(axis=1)
        return np.where(present, np.fromiter(map(tuple, values.tolist()), object), np.array(None))
    return values


def feed_groups(
    start: Backend, given: Rows, rows: Rows, bounds: np.ndarray, wanted: Wanted
) -> tuple[Outputs, np.ndarray]:
    """`feed_series` for `rows` that were gathered from those `given`."""
    try:
        known_obstacle = start.obstacle
        out, events = feed_series(start, rows, bounds, wanted)
        if start.obstacle != known_obstacle:
            # A check found the compiled step wrong, so Python takes every group.
            out, events = feed_series(start, rows, bounds, wanted)
    except InputError:
        # Only the rows as they were given have the right numbers for the message.
        refuse_infinity(given)
        raise
    if events[:, STOP_CODE].any():
        refuse_infinity(given)
    return out, events


def feed_series(
    start: Backend, rows: Rows, bounds: np.ndarray, wanted: Wanted
) -> tuple[Outputs, np.ndarray]:
    """The outputs of the series between each two `bounds`, and the `events` of each.

    A series that stops has NaN from that row on.
    """
    out = wanted.allocate(rows, start.parameters)
    if not rows.steps:
        return out, start.events[:0]
    sizes = np.maximum(np.diff(bounds) * rows.x[0, 0].size, start.state_size)
    firsts = np.flatnonzero(np.diff((sizes.cumsum() - sizes) // BATCH_VALUES, prepend=-1))
    batches = [bounds[a : b + 1] for a, b in zip(firsts, [*firsts[1:], len(sizes)], strict=True)]

    def feed(batch: np.ndarray) -> np.ndarray:
        part = slice(batch[0], batch[-1])
        return start.feed_copies(rows.during(part), batch - batch[0], wanted, cut(out, part))

    threads = min(available_threads(), len(batches)) if start.runs_in_threads else 1
    if threads == 1:
        events = np.concatenate([feed(batch) for batch in batches])
    else:
        start = start.copy()
        start.warm_up()
        ended = threading.Event()

        def stop_once_ended() -> None:
            if ended.is_set():
                raise InterruptedError

        # Only this thread sees Ctrl-C, and it would wait for the others to end their series.
        start.between_slices = stop_once_ended
        with ThreadPoolExecutor(threads) as pool:
            try:
                events = np.concatenate(list(pool.map(feed, batches)))
            finally:
                ended.set()
    for i in np.flatnonzero(events[:, STOP_CODE] != USABLE):
        for array in out:
            array[:, bounds[i] + events[i, STOP_ROW] : bounds[i + 1]] = np.nan
    return out, events


def cut(out: Outputs, part: slice) -> Outputs:
    """Views of some rows, where every row was kept."""
    return Outputs(*(array[:, part] for array in out))


def affected(labels: list[Any], total: int) -> str:
    """A sentence that names some of the groups, before a message about the first of them."""
    names = listed([repr(label) for label in labels], 8)
    return f"This concerns {len(labels):,} of {total:,} groups: {names}. In group {labels[0]!r}: "


def warn_of_windup(
    name: str, text: str, names: tuple[str, ...], grouping: Grouping, events: np.ndarray, steps: int
) -> None:
    """Once for all the groups, with the estimator's `text`. It had taken `steps` before them."""
    if len(hit := np.flatnonzero(events[:, WINDUP_ROW])):
        lost = [names[j] for j in np.flatnonzero(events[hit[0], LOST:])]
        message = affected([grouping.labels[i] for i in hit], len(events))
        message += loss_message(text, name, steps + events[hit[0], WINDUP_ROW], lost)
        warn_caller(in_callers_terms(message), WindupWarning)


def diverged_groups(
    name: str, grouping: Grouping, events: np.ndarray, steps: int
) -> dict[Any, int]:
    """The step at which each did, after one warning for them all."""
    stopped = np.flatnonzero(events[:, STOP_CODE])
    diverged = {grouping.labels[i]: steps + int(events[i, STOP_ROW]) + 1 for i in stopped}
    if diverged:
        message = affected(list(diverged), len(events))
        message += divergence_message(name, next(iter(diverged.values())))
        message += " Such a group's rows are NaN from that step on; see trace.diverged."
        warn_caller(in_callers_terms(message), DivergenceWarning)
    return diverged
