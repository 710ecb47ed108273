"""Forgetting, drift and windows that are measured in time: from rows' stamps to their timing."""

from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from rlslab.errors import InputError
from rlslab.inputs.rows import Rows
from rlslab.inputs.times import length_of, parse_duration, usual_step
from rlslab.kernels.arguments import DECAY, DRIFT, EDGE, NOW, TIMING_COLUMNS
from rlslab.keys import key_of
from rlslab.settings import Plugin, SharedSetting

HALF_LIFE = SharedSetting(
    "half_life", "time in which a row's weight halves, such as 50 or 30D", parse_duration
)
Q_PER = SharedSetting("q_per", "time in which the change is Q, such as 1 or 1h", parse_duration)
DURATION = SharedSetting("duration", "length of the window in time, such as 30D", parse_duration)

TWO_FORGETTINGS = (
    "lambda and estimator.half_life both say how fast to forget. Give only one of them."
)
LONGEST_GAP = 50
"""In half-lives. Older rows are then below rounding error, but settle what new ones do not."""

_ROWS, _NUMBERS, _DATES, _SPANS = "no times", "numbers", "dates", "durations"
_ZONED, _NAIVE = "dates with a time zone", "dates without a time zone"
_KINDS = ("", _ROWS, _NUMBERS, _DATES, _SPANS, _ZONED, _NAIVE)
_SAVED = "clock/"


def _unknown() -> np.ndarray:
    return np.full(1, np.nan)


@dataclass(frozen=True)
class Clock:
    """Times count from the first stamp. With dates, they and the lengths are in nanoseconds."""

    setting: str
    """For messages: one of the settings that need it, with its value."""
    is_dated: bool
    lam: float = 1.0
    """The forgetting in each row, where there is no half-life."""
    half_life: float | None = None
    q_per: float | None = None
    duration: float | None = None
    longest_gap: float = LONGEST_GAP
    kind: str = ""
    """What the stamps have been."""
    origin: Any = None
    now: np.ndarray = field(default_factory=_unknown)
    """For each trial, the time of the last row."""
    last_seen: np.ndarray = field(default_factory=_unknown)
    """For each trial, the time of the last row that was not missing, or else of the first."""
    step: float = np.nan
    """The usual time between the latest rows; with dates, in seconds."""

    @classmethod
    def of(cls, estimator: Plugin) -> Self | None:
        """A fresh one, if the estimator has a setting that needs it."""
        given = {s.name: v for s in (HALF_LIFE, Q_PER, DURATION) if (v := s.of(estimator))}
        if not given:
            return None
        spelled = [f"{key_of('estimator', name)}={value}" for name, value in given.items()]
        is_dated = {isinstance(value, str) for value in given.values()}
        if len(is_dated) > 1:
            raise InputError(
                f"Of {' and '.join(spelled)}, only one has a unit. Give units for dates, and "
                "plain numbers for other times."
            )
        lam = estimator.settings.get("lam", 1.0)
        if "half_life" in given and lam != 1:
            raise InputError(TWO_FORGETTINGS)
        lengths: dict[str, Any] = {name: length_of(value) for name, value in given.items()}
        return cls(spelled[0], is_dated.pop(), lam, **lengths)

    def rows_in(self, length: float) -> float:
        """How many of the latest rows make up this length of time."""
        return length / (self.step * (1e9 if self.is_dated else 1) if self.step > 0 else 1.0)

    @property
    def decay_per_row(self) -> float:
        return 0.5 ** (1 / self.rows_in(self.half_life)) if self.half_life else 1.0

    def advanced(self, rows: Rows, steps: int = 0) -> tuple[Self, np.ndarray]:
        """The clock after rows that follow so many `steps`, and their timing for a kernel."""
        clock, own = self._offsets(rows)
        earlier = np.broadcast_to(self.now, len(own))[:, None]
        times = np.fmax.accumulate(np.hstack([earlier, own]), axis=1)
        before, now = times[:, :-1], times[:, 1:]
        if (is_backward := own < before).any():
            trial, row = np.argwhere(is_backward)[0]
            place = f"at step {steps + row + 1}" if steps else f"in row {row}"
            assert rows.times is not None
            raise InputError(backward_message(place, rows.times[trial, row]))
        elapsed = np.fmax(now - before, 0.0)
        timing = np.empty((*own.shape, TIMING_COLUMNS))
        timing[..., DECAY], timing[..., NOW], timing[..., EDGE] = self.lam, now, np.nan
        timing[..., DRIFT] = elapsed / self.q_per if self.q_per else 1.0
        if self.half_life:
            clock, timing[..., DECAY] = clock._decays(rows, times, self.half_life)
        if self.duration:
            # A row that is just this old has left, although decimal stamps are rounded.
            size = abs(now) + (abs(clock.origin) if isinstance(clock.origin, float) else 0.0)
            timing[..., EDGE] = now - self.duration + 4 * np.finfo(float).eps * size
        if (step := usual_step(times[0])) > 0:
            clock = replace(clock, step=step / 1e9 if self.is_dated else step)
        return replace(clock, now=times[:, -1].copy()), timing

    def standing_still(self, steps: int) -> np.ndarray | None:
        """`Rows.times` that it takes for any number of next rows, where only θ so far matters."""
        if self.origin is None:
            return np.zeros((1, steps), "M8[s]") if self.is_dated else None
        # Rounding must not put them before the last row.
        ahead = self.now[0] * (1 + 1e-9) + 1
        later = np.timedelta64(int(ahead / 1e9) + 1, "s") if self.is_dated else ahead
        return np.full((1, steps), self.origin + later)

    def _decays(self, rows: Rows, times: np.ndarray, half_life: float) -> tuple[Self, np.ndarray]:
        """A gap lasts from one measurement to the next, however many missing rows it has."""
        is_missing = np.isnan(rows.y)
        if np.isnan(rows.x).any():
            is_missing |= np.isnan(rows.x).any(axis=3)
        first = np.where(np.isnan(self.last_seen), np.fmin.reduce(times, axis=1), self.last_seen)
        seen_at = np.where(is_missing.all(axis=2), np.nan, times[:, 1:])
        seen_at = np.fmax.accumulate(np.hstack([first[:, None], seen_at]), axis=1)
        before, after = (
            np.minimum((end - seen_at[:, :-1]) / half_life, self.longest_gap)
            for end in (times[:, :-1], times[:, 1:])
        )
        decays = np.exp2(np.fmin(before - after, 0.0))
        return replace(self, last_seen=seen_at[:, -1].copy()), decays

    def _offsets(self, rows: Rows) -> tuple[Self, np.ndarray]:
        """The rows' times since the first, with NaN for a missing stamp."""
        stamps = rows.times
        if stamps is None and rows.steps:
            counted = np.nan_to_num(self.now, nan=-1)[:, None] + np.arange(1, rows.steps + 1)
            return self._taking(_ROWS), np.broadcast_to(counted, rows.y.shape[:2])
        if stamps is None or (is_missing := np.isnan(stamps)).all():
            return self, np.full(rows.y.shape[:2], np.nan)
        dates = {True: _ZONED, False: _NAIVE, None: _DATES}[rows.is_zoned]
        clock = self._taking({"M": dates, "m": _SPANS}.get(stamps.dtype.kind, _NUMBERS))
        if clock.origin is None:
            clock = replace(clock, origin=stamps.flat[is_missing.argmin()])
        since = stamps - clock.origin
        if not self.is_dated:
            return clock, since.astype(float)
        tick = np.ones((), since.dtype) / np.timedelta64(1, "ns")
        return clock, np.where(is_missing, np.nan, since.view(np.int64) * tick)

    def _taking(self, kind: str) -> Self:
        if self.is_dated and kind in (_ROWS, _NUMBERS):
            raise InputError(
                f"{self.setting} needs a date for each row, and these rows have {kind}. Give their "
                "dates as times, or a plain number in place of the length of time."
            )
        if not self.is_dated and kind not in (_ROWS, _NUMBERS):
            raise InputError(
                f"{self.setting} has no unit, and the times are {kind}. Give a length of time, "
                "such as 30D or 12h."
            )
        # NumPy's dates do not say whether they had a zone, so they go with either.
        kinds = {self.kind, kind} - {""}
        if kinds & {_ZONED, _NAIVE}:
            kinds.discard(_DATES)
        if len(kinds) > 1:
            raise InputError(
                f"These rows have {kind}, but the estimator's earlier rows had {self.kind}. Give "
                "the same kind of times, or make a new estimator."
            )
        return replace(self, kind=kinds.pop())

    def export(self) -> dict[str, np.ndarray]:
        """The state of the first trial."""
        state = {"kind": _KINDS.index(self.kind), "step": self.step}
        state |= {"now": self.now[0], "last_seen": self.last_seen[0]}
        if self.origin is not None:
            state["origin"] = self.origin
        return {_SAVED + key: np.array(value) for key, value in state.items()}

    def restored(self, arrays: dict[str, np.ndarray]) -> Self:
        own = {key.removeprefix(_SAVED): a for key, a in arrays.items() if key.startswith(_SAVED)}
        return replace(
            self,
            kind=dict(enumerate(_KINDS))[int(own["kind"])],
            origin=own["origin"][()] if "origin" in own else None,
            now=own["now"].reshape(1),
            last_seen=own["last_seen"].reshape(1),
            step=float(own["step"]),
        )


def backward_message(place: str, stamp: Any) -> str:
    shown = np.datetime_as_string(stamp, "auto") if stamp.dtype.kind == "M" else stamp
    return (
        f"Time runs backwards {place}: {shown} is earlier than the time before it. Sort the rows "
        "by time, and give local times their time zone."
    )
