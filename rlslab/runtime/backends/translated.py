"""A backend on a plugin's `step`, compiled where the work repays it."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TYPE_CHECKING, Any

from rlslab.errors import InputError
from rlslab.runtime.backends.pieces import Pace
from rlslab.runtime.backends.stepped import Feed, SteppedBackend
from rlslab.runtime.rows import Shape

if TYPE_CHECKING:
    from rlslab.runtime.backends.compiled_step import CompiledStep

FEWEST_STEPS = 10_000
"""Over all trials. Shorter work is done in Python sooner than it is compiled."""
SWITCH = "RLSLAB_COMPILE_PLUGINS"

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
    """

    _compiled: "CompiledStep | None" = None

    def expect(self, steps: int, shape: Shape, offers: frozenset[str]) -> None:
        self._compiled, self.obstacle = None, None
        if steps >= _fewest_steps.get() and not is_switched_off(self.estimator):
            from rlslab.runtime.backends.compiled_step import compiled_step
            from rlslab.runtime.step_compiler.obstacle import Obstacle

            try:
                self._compiled = compiled_step(self.estimator, self.first, shape, offers)
            except Obstacle as obstacle:
                self.obstacle = str(obstacle)
        # A step that compiles has no side effects.
        self.runs_in_threads = self._compiled is not None

    def _feed_trial(self, trial: int, feed: Feed) -> None:
        compiled, steps = self._compiled, feed.rows.steps
        if compiled is None or not compiled.takes(feed.rows):
            return self._step_through(trial, feed, 0, steps)
        n, m = self.parameters, feed.rows.y.shape[2]
        pace, t = Pace(10 * (n + m) ** 3, self.between_pieces), 0
        while t < steps and self.running[trial]:
            start, end = t, min(t + pace.length, steps)
            t = self._advance(compiled, trial, feed, start, end)
            if t < end:
                if t > start:
                    self._advance(compiled, trial, feed, start, t)
                    pace.length = _ROWS_AFTER_A_HAND_OVER
                self._step_through(trial, feed, t, t + 1)
                t += 1
                self.between_pieces()
            else:
                pace.took(end - start)
        return None

    def _advance(
        self, compiled: "CompiledStep", trial: int, feed: Feed, start: int, end: int
    ) -> int:
        """Returns `end`; or else the row that failed, with the state as it was at `start`."""
        interval = self.watches.interval if self.watches else end
        due = range(
            start + -(self.steps + start + 1) % interval, end * bool(self.watches), interval
        )
        reached, state, looks = compiled.advance(
            self.states[trial], feed, trial, range(start, end), due
        )
        if reached == end:
            self.states[trial] = state
            if due:
                self._look(trial, looks, due)
        return reached
