"""The warnings and advice for an adaptive filter. A remedy is run before it is recommended."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from rlslab import registry
from rlslab.analysis.remedies import Changes
from rlslab.estimators.base import Estimator
from rlslab.inputs.rows import MAX_PARAMETERS
from rlslab.inputs.samples import Samples
from rlslab.quoting import settings_line
from rlslab.result import Note, Result

WORTHWHILE_DB = 2.0
POOR_ERLE_DB = 3.0
MEMORIES = (4, 30)
"""Those that are tried, in lengths of the filter."""
SCREENED_SAMPLES = 1 << 17
MOST_WORK = 2e9
"""Samples times the size of the state. A costlier remedy is tried with the lattice."""


@dataclass
class FilterAdviser:
    estimator: Estimator
    result: Result
    samples: Samples | None
    """Of a recording."""
    state_size: int
    score: float | None
    """The first trial's erle_db."""
    score_with: Callable[[Changes], float | None] | None
    """The same from a run with some keys changed. Without it, no remedy is tried."""

    def notes(self) -> Iterator[Note]:
        if self.result.steps < 4 * self._taps:
            more = "a longer recording" if self.result.measured else "more steps"
            message = (
                f"{self.result.steps:,} samples are few for {self._taps} taps, so the scores "
                f"show the start more than the settled filter. Use {more} or fewer taps."
            )
            yield Note("few_rows", message)
            return
        # A filter that is too short also gains by forgetting, though its path stands still.
        remedies = list(self._reach()) or list(self._memory())
        yield from remedies
        if self.score is not None and self.score < POOR_ERLE_DB and not remedies and self.samples:
            message = (
                "The filter removes little or nothing. Check that the input is the reference and "
                "the output the signal to clean, and that the output does not come first. "
                "Speech or noise in the output alone also lowers erle_db, and is rightly kept."
            )
            yield Note("no_echo", message)

    @property
    def _taps(self) -> int:
        return self.result.spec.value_of("data.taps")

    def _reach(self) -> Iterator[Note]:
        if not (self.samples and self.score_with):
            return
        if found := _better_reach(self.samples.x[:, 0], self.samples.y, self._taps):
            taps, delay = found
            changes = {"data.taps": taps} if taps != self._taps else {}
            if delay:
                changes["data.delay"] = self.result.spec.value_of("data.delay") + delay
            cause = "Some of the echo comes later than the filter reaches."
            yield from self._advised(Note("missing_lags", cause), [changes])

    def _memory(self) -> Iterator[Note]:
        lam, result = self.result.spec.forgetting_factor, self.result
        if not isinstance(lam, float):
            return
        lams = [1 - float(f"{1 / (memory * self._taps):.1g}") for memory in MEMORIES]
        is_troubled = any(note.code in ("windup", "diverged") for note in result.notes)
        if lam < 1 and (lam < lams[0] or is_troubled):
            cause = f"The filter remembers only about {1 / (1 - lam):,.0f} samples."
            longer = round(lams[-1], 12) if lam < lams[0] else 1.0
            yield from self._advised(Note("short_memory", cause), [{"lambda": longer}])
        elif not self.estimator.follows_change() and self._ends_above_its_floor():
            cause = "The path seems to change, but with lambda=1 the taps are only its average."
            shorter = [{"lambda": round(one, 12)} for one in lams]
            yield from self._advised(Note("changing", cause), shorter)

    def _ends_above_its_floor(self) -> bool:
        """Is the error of the second half well above that of its quieter moments?"""
        steps, levels = self.result.curves["step"], self.result.curves.get("error_db")
        if levels is None or np.isnan(late := levels[steps > self.result.steps // 2]).all():
            return False
        floor = np.nanpercentile(levels[steps > self.result.steps // 16], 5)
        return bool(10 * np.log10(np.nanmean(10 ** (late / 10))) > floor + 3 * WORTHWHILE_DB)

    def _advised(self, note: Note, options: Sequence[Changes]) -> Iterator[Note]:
        """The note with the best of the options, if that helps."""
        if self.score_with is None:
            return
        tried = [(self.score_with(changes), changes) for changes in map(self._affordable, options)]
        scored = [(score, changes) for score, changes in tried if score is not None]
        score, changes = max(scored, key=lambda pair: pair[0], default=(-np.inf, {}))
        if score > max(self.score or 0.0, 0.0) + WORTHWHILE_DB:
            where = "" if self.result.measured else " in the first trial"
            start = "" if self.score is None else f" from {self.score:.1f}"
            advice = f"{settings_line(changes)} raises erle_db{where}{start} to {score:.1f}."
            yield note.advising(f"On these data, {advice}", changes)

    def _affordable(self, changes: Changes) -> Changes:
        growth = changes.get("data.taps", self._taps) / self._taps
        is_quadratic = self.state_size > self._taps**2 / 2
        is_costly = is_quadratic and self.result.steps * self.state_size * growth**2 > MOST_WORK
        # A user's plugin may have the name.
        is_known = (lattice := registry.get("estimator", "lattice")) and lattice.is_built_in()
        return {"estimator": "lattice", **changes} if is_costly and is_known else changes


def _better_reach(u: np.ndarray, y: np.ndarray, taps: int) -> tuple[int, int] | None:
    """The taps and the further delay with which a Wiener filter would remove much more.

    They are the fewest that do about as well as any, on the loudest part of the recording.
    """
    from scipy.fft import irfft, next_fast_len, rfft
    from scipy.linalg import solve_toeplitz

    count = min(len(u), SCREENED_SAMPLES)
    parts = (slice(at, at + count) for at in range(0, len(u) - count + 1, count // 4))
    part = max(parts, key=lambda part: np.linalg.norm(u[part]))
    # Without a taper, the cut ends would count as echo that no filter explains.
    taper = np.minimum(1, 4 * np.hanning(count))
    size, y = next_fast_len(2 * count), taper * y[part]
    spectrum = rfft(taper * u[part], size)
    cross = rfft(y, size) * spectrum.conj()
    auto, reach = irfft(abs(spectrum) ** 2, size), irfft(cross, size)
    if not (auto[0] > 0 and y.any()):
        return None
    auto[0] *= 1 + 1e-8

    def left_db(option: tuple[int, int]) -> float:
        n, delay = option
        own = reach[delay : delay + n]
        left = max(1 - own @ solve_toeplitz(auto[:n], own) / (y @ y), 1e-8)
        return 10 * np.log10(left * (count + n) / (count - n))

    # With its spectrum made flat, the cross-correlation peaks at the echo's delay.
    flat = cross / (abs(cross) + 1e-6 * abs(cross).max())
    peak = int(abs(irfft(flat, size)[: count // 2]).argmax())
    lengths = [n for n in taps * 2 ** np.arange(7) if n <= min(MAX_PARAMETERS, count // 8)]
    options = [(int(n), delay) for n in lengths for delay in (0, max(peak - int(n) // 4, 0))]
    left = {option: left_db(option) for option in dict.fromkeys([(taps, 0), *options])}
    best = next(option for option in left if left[option] < min(left.values()) + 1)
    return best if left[best] < left[taps, 0] - WORTHWHILE_DB else None
