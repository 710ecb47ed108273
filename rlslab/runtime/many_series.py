"""Running a copy of one backend over each of many series, on all cores."""

import threading
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from rlslab.errors import DivergenceWarning, WindupWarning, warn_caller
from rlslab.kernels.arguments import LOST, STOP_CODE, STOP_ROW, WINDUP_ROW, Outputs
from rlslab.kernels.inputs import USABLE
from rlslab.keys import in_callers_terms
from rlslab.runtime.backends.base import Backend, Wanted
from rlslab.runtime.grouping import Grouping
from rlslab.runtime.messages import divergence_message, listed, loss_message
from rlslab.runtime.rows import Rows
from rlslab.runtime.threads import available_threads

# One call takes as many series as have this many values in their states or their regressors:
# enough to drown Python's overhead, and few enough to share out evenly and to keep memory flat.
BATCH_VALUES = 1 << 19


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
        start.between_pieces = stop_once_ended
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
    names = listed([repr(label) for label in labels])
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
