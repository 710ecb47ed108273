"""Warnings about a stream's time stamps, from the last stamp and the first steps alone."""

import math
from datetime import UTC, datetime

from rlslab.data.tables.spacing import (
    TOLERANCE,
    backward_warning,
    other_spacing_warning,
    uneven_warning,
)

_LEARNING_STEPS = 5


class ClockWatch:
    """Follows numbers and ISO dates, and no other spellings. Each warning comes once."""

    def __init__(self, name: str, fitted_step: float | None) -> None:
        self._name, self._fitted_step = name, fitted_step
        self._last = math.nan
        self._first_steps: list[tuple[float, int]] = []
        self.usual: float | None = None
        self._told: set[str] = set()

    def see(self, stamp: str, line: int) -> list[str]:
        now = _seconds(stamp)
        step, self._last = now - self._last, now
        if not math.isfinite(step):
            return []
        if step < 0:
            return self._once("backward", backward_warning(f"line {line}", self._name))
        steps = [(step, line)]
        found = []
        if self.usual is None:
            steps = self._first_steps = [*self._first_steps, *steps]
            middle = sorted(steps)[(len(steps) - 1) // 2][0]
            # A lost row may make one step long, so it takes two to tell.
            if len(steps) > 1 and middle:
                for warning in other_spacing_warning(self._name, middle, self._fitted_step):
                    found += self._once("other", warning)
            if len(steps) < _LEARNING_STEPS:
                return found
            self.usual = middle
        for step, line in steps:
            if abs(step - self.usual) > TOLERANCE * self.usual:
                warning = uneven_warning(f"line {line}", self._name, step, self.usual)
                return found + self._once("uneven", warning)
        return found

    def _once(self, kind: str, warning: str) -> list[str]:
        is_new = kind not in self._told
        self._told.add(kind)
        return [warning] * is_new


def _seconds(stamp: str) -> float:
    try:
        return float(stamp.replace(",", "."))
    except ValueError:
        pass
    try:
        moment = datetime.fromisoformat(stamp)
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
