"""A backend on a plugin's `step`, compiled where the work repays it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

import numpy as np

from rlslab.errors import InputError, UncompiledWarning, warn_caller
from rlslab.inputs.delay_line import DelayLine
from rlslab.inputs.rows import Rows, Shape
from rlslab.kernels.arguments import Outputs
from rlslab.plugin_compiler.obstacle import Obstacle
from rlslab.runtime.backends.base import Wanted
from rlslab.runtime.backends.stepped import Feed, SteppedBackend
from rlslab.runtime.backends.time_slices import Pace
from rlslab.runtime.messages import uncompiled_message

if TYPE_CHECKING:
    from rlslab.runtime.backends.compiled_step import CompiledStep

FEWEST_STEPS = 10_000
"""Over all trials. Shorter work is done in Python sooner than it is compiled."""
SWITCH = "RLSLAB_COMPILE_PLUGINS"
CHECKED_ROWS = 16
"""So many rows in a row are taken in Python too, in each check of the compiled step."""
CHECK_INTERVAL = 9973
"""In rows, over all trials. A prime, so that checks do not keep meeting one part of a cycle."""

_EARLY_CHECKS = (100, 1000, 5000)
_ROWS_AFTER_A_HAND_OVER = 16
_fewest_steps: ContextVar[float] = ContextVar("fewest_steps", default=FEWEST_STEPS)


@contextmanager
def compiling_from(steps: float) -> Iterator[None]:
    """Another threshold for a while: 0 to compile whatever can be, infinity for never."""
    token = _fewest_steps.set(steps)
    try:
        yield
    finally:
        _fewest_steps.reset(token)


def is_switched_off(estimator: Any) -> bool:
    value = os.environ.get(SWITCH) or "1"
    if value not in ("0", "1"):
        raise InputError(f"{SWITCH} is '{value}'. Set it to 0 to run plugins in Python, or to 1.")
    return value == "0" or not estimator.compile_step


class TranslatedBackend(SteppedBackend):
    """Python takes every step that compiled code cannot take, or in which it fails.

    So an error is Python's own, and a divergence is found at the step at which Python finds it.
    Which of the two takes a step depends only on the state and the row.

    If a check finds that they disagree, Python takes the whole `feed` again, and every backend of
    that estimator has an `obstacle` from then on. A caller with several feeds starts over.
    """

    _compiled: "CompiledStep | None" = None

    _obstacle: str | None = None
    _taken = 0
    """The rows of all trials so far, by which the checks are spaced."""

    @property
    def obstacle(self) -> str | None:  # type: ignore[override]
        return self.estimator.compiled_disagreement if self._compiled else self._obstacle

    def expect(self, steps: int, shape: Shape, offers: frozenset[str]) -> None:
        self._compiled, self._obstacle, self._taken = None, None, 0
        if steps >= _fewest_steps.get() and not is_switched_off(self.estimator):
            from rlslab.runtime.backends.compiled_step import compiled_step

            try:
                self._compiled = compiled_step(self.estimator, self.first, shape, offers)
            except Obstacle as obstacle:
                self._obstacle = str(obstacle)
        # A step that compiles has no side effects.
        self.runs_in_threads = self._compiled is not None

    def feed(self, rows: Rows, wanted: Wanted) -> Outputs:
        if self._compiled is None:
            return super().feed(rows, wanted)
        start = self.copy()
        try:
            return super().feed(rows, wanted)
        except Obstacle as obstacle:
            self.estimator.compiled_disagreement = str(obstacle)
        warn_caller(uncompiled_message(self.estimator, str(self.obstacle)), UncompiledWarning)
        self.states, self.watches, self.events = start.states, start.watches, start.events
        return super().feed(rows, wanted)

    def feed_line(self, line: DelayLine, wanted: Wanted) -> Outputs:
        start, known_obstacle = self.copy(), self.obstacle
        out = super().feed_line(line, wanted)
        if self.obstacle == known_obstacle:
            return out
        vars(self).update(vars(start))
        return super().feed_line(line, wanted)

    def feed_copies(
        self, rows: Rows, bounds: np.ndarray, wanted: Wanted, out: Outputs
    ) -> np.ndarray:
        """The checks are spaced over all the series, since each may be short."""
        twin, events = self.copy(), [self.events[:0]]
        for i in range(len(bounds) - 1):
            twin._taken = int(bounds[i])
            events.append(SteppedBackend.feed_copies(twin, rows, bounds[i : i + 2], wanted, out))
        return np.concatenate(events)

    def _feed_trial(self, trial: int, feed: Feed) -> None:
        compiled, steps = self._compiled, feed.rows.steps
        if compiled is None or self.obstacle or not compiled.takes(feed.rows):
            return super()._feed_trial(trial, feed)
        n, m = self.parameters, feed.rows.y.shape[2]
        pace, t, checks = Pace(10 * (n + m) ** 3, self.between_slices), 0, self._checks(steps)
        while t < steps and self.running[trial]:
            start, before = t, self.states[trial]
            is_checked = checks[-1] <= t
            end = min(t + CHECKED_ROWS, steps) if is_checked else min(t + pace.length, checks[-1])
            t = self._advance(compiled, trial, feed, start, end)
            if start < t < end:
                self._advance(compiled, trial, feed, start, t)
                pace.length = _ROWS_AFTER_A_HAND_OVER
            if is_checked and t > start:
                compiled.compare(before, self.states[trial], feed, trial, range(start, t))
                checks.pop()
            elif t == end:
                pace.took(end - start)
            if t < end and self.running[trial]:
                self._step_through(trial, feed, t, t + 1)
                t += 1
                self.between_slices()
        return None

    def _checks(self, steps: int) -> list[int]:
        """Where checks begin within a trial's next rows, from last to first, after `steps`."""
        first, self._taken = self._taken, self._taken + steps
        starts = {*range(-first % CHECK_INTERVAL, steps, CHECK_INTERVAL), steps}
        starts |= {row - first for row in _EARLY_CHECKS if first <= row < self._taken}
        if steps > CHECK_INTERVAL:
            starts.add(steps - CHECKED_ROWS)
        return sorted(starts, reverse=True)

    def _advance(
        self, compiled: "CompiledStep", trial: int, feed: Feed, start: int, end: int
    ) -> int:
        """Returns `end`; or else the row that failed, with the state as it was at `start`."""
        interval = self.watches.interval if self.watches else end
        due = range(
            start + -(self.steps + start + 1) % interval, end * bool(self.watches), interval
        )
        rows, reads_rows = range(start, end), self._reads_rows(feed.wanted)
        keeps_p = reads_rows and self.has_p
        reached, state, looks = compiled.advance(
            self.states[trial], feed, trial, rows, rows if keeps_p else due
        )
        if reached == end:
            self.states[trial] = state
            if reads_rows:
                self._read_rows(trial, feed, slice(start, end), looks)
            if due:
                looks = looks[due.start - start :: interval] if keeps_p else looks
                self._look(trial, looks, due)
        return reached
