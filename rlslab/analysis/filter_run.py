"""What a filter's run adds: its scores in decibels, and advice that is run before it is given."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rlslab import registry
from rlslab.analysis.remedies import Changes
from rlslab.data.base import Recording
from rlslab.errors import RlslabError
from rlslab.estimators.base import Estimator
from rlslab.inputs.rows import MAX_PARAMETERS
from rlslab.inputs.samples import Samples
from rlslab.metrics.learning import learning_curves
from rlslab.metrics.sums import Totals
from rlslab.quoting import settings_line
from rlslab.result import Note, Result, RunSpec
from rlslab.text import counted

WORTHWHILE_DB = 2.0
POOR_ERLE_DB = 3.0
MEMORIES = (4, 30)
"""Those that are tried, in lengths of the filter."""
SCREENED_SAMPLES = 1 << 17
CLEAR_PEAK = 12
"""Times the RMS of a correlation. Chance gives about half of that."""
MOST_WORK = 2e9
"""Samples times the size of the state. A costlier remedy is tried with the lattice."""


def add_learning(result: Result, totals: Totals, names: Sequence[str]) -> None:
    """Those of `misalignment_db` and `erle_db` that are named, and the learning curves."""
    if names:
        result.curves |= learning_curves(totals)
    for name in names:
        values = np.concatenate(totals.plugin_values[name])
        is_whole = 0 < totals.finished == np.isfinite(values).sum()
        result.metrics[name] = float(np.nanmean(values)) if is_whole else None
        if is_whole and not result.measured:
            result.paired_errors[name] = values
        elif is_whole and name == "erle_db":
            result.paired_errors[name] = totals.totals["late_energy"]


def add_recording(result: Result, recording: Recording, residual: np.ndarray | None) -> None:
    assert recording.filter and residual is not None
    result.facts["filter"] |= recording.filter
    result.facts |= {"reading": recording.reading, "output": recording.output}
    result.facts["time_name"] = recording.time_name or "time"
    result.curves["time"] = (result.curves["step"] - 1) / recording.filter["rate"]
    result.errors = np.empty(0)
    if result.status == "finished":
        result.residual = residual


@dataclass
class FilterAdviser:
    estimator: Estimator
    result: Result
    samples: Samples | None
    """Of a recording."""
    state_size: int
    score: float | None
    """The first trial's erle_db."""
    run: Callable[[RunSpec], Result] | None
    """Without it, no remedy is tried."""

    def notes(self) -> Iterator[Note]:
        if self.result.steps < 4 * self._taps:
            more = "a longer recording" if self.result.measured else "more steps"
            message = (
                f"With {counted(self.result.steps, 'sample')} for {counted(self._taps, 'tap')}, "
                f"the scores show the start more than the settled filter. Use {more} or fewer taps."
            )
            yield Note("few_rows", message)
            return
        # A filter that is too short also gains by forgetting, though its path stands still.
        remedies = [*(list(self._reach()) or self._changing()), *self._short_memory()]
        yield from remedies
        if self.score is not None and self.score < POOR_ERLE_DB and not remedies and self.samples:
            message = (
                "The filter removes little or nothing. Check that the two signals belong together, "
                "and any step size. Speech or noise in the output alone also lowers erle_db, and "
                "is rightly kept."
            )
            yield Note("no_echo", message)

    @property
    def _taps(self) -> int:
        return self.result.spec.value_of("data.taps")

    def _reach(self) -> Iterator[Note]:
        if not (self.samples and self.run):
            return
        found = _Correlations(self.samples.x[:, 0], self.samples.y)
        own_delay = self.result.spec.value_of("data.delay")
        if found.lag < 0 <= found.lag + own_delay:
            earlier = {"data.delay": max(own_delay + found.lag - self._taps // 4, 0)}
            cause = "The strongest echo comes before the filter's first tap."
            yield from self._advised(Note("delay", cause), [earlier])
        elif found.lag < 0:
            yield Note(
                "delay",
                f"The output comes {counted(-found.lag - own_delay, 'sample')} before the input, "
                "and a filter cannot cancel what it has not yet heard. Check that the two signals "
                "are not swapped, and that they start together.",
            )
        elif better := found.better_reach(self._taps):
            taps, delay = better
            changes = {"data.taps": taps} if taps != self._taps else {}
            changes |= {"data.delay": own_delay + delay} if delay else {}
            cause = "Some of the echo comes later than the filter reaches."
            yield from self._advised(Note("missing_lags", cause), [changes])

    @property
    def _lams(self) -> list[float]:
        return [round(1 - float(f"{1 / (memory * self._taps):.1g}"), 12) for memory in MEMORIES]

    def _short_memory(self) -> Iterator[Note]:
        lam, lams, result = self.result.spec.forgetting_factor, self._lams, self.result
        is_troubled = any(note.code in ("windup", "diverged") for note in result.notes)
        if isinstance(lam, float) and lam < 1 and (lam < lams[0] or is_troubled):
            cause = f"The filter remembers only about {1 / (1 - lam):,.0f} samples."
            options: list[Changes] = [{"lambda": lams[-1] if lam < lams[0] else 1.0}]
            # The lattice stops forgetting while its input is silent.
            if is_troubled and result.spec.estimator != "lattice" and _has_lattice():
                options.append({"estimator": "lattice"})
            yield from self._advised(Note("short_memory", cause), options)

    def _changing(self) -> Iterator[Note]:
        never_forgets = self.result.spec.forgetting_factor == 1
        if never_forgets and not self.estimator.follows_change() and self._ends_above_its_floor():
            cause = "The path seems to change, but with lambda=1 the taps are only its average."
            shorter = [{"lambda": lam} for lam in self._lams]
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
        tried = [(self._score_with(changes), changes) for changes in map(self._affordable, options)]
        scored = [(score, changes) for score, changes in tried if score is not None]
        score, changes = max(scored, key=lambda pair: pair[0], default=(-np.inf, {}))
        if score > max(self.score or 0.0, 0.0) + WORTHWHILE_DB:
            where = "" if self.result.measured else " in the first trial"
            start = "" if self.score is None else f" from {self.score:.1f}"
            advice = f"{settings_line(changes)} raises erle_db{where}{start} to {score:.1f}."
            yield note.advising(f"On these data, {advice}", changes)

    def _score_with(self, changes: Changes) -> float | None:
        """The first trial's erle_db, as the command would give it with these keys added."""
        spec = replace(self.result.spec, trials=1, metrics=(), derive=None)
        if name := changes.get("estimator"):
            lam = {} if spec.forgetting_factor is None else {"lam": spec.forgetting_factor}
            spec = replace(spec, estimator=name, estimator_settings=lam)
        for key in changes.keys() - {"estimator"}:
            spec = spec.with_value(key, changes[key])
        try:
            return self.run(spec).metrics["erle_db"] if self.run else None
        except RlslabError:
            return None

    def _affordable(self, changes: Changes) -> Changes:
        growth = changes.get("data.taps", self._taps) / self._taps
        is_quadratic = self.state_size > self._taps**2 / 2
        is_costly = is_quadratic and self.result.steps * self.state_size * growth**2 > MOST_WORK
        return {"estimator": "lattice", **changes} if is_costly and _has_lattice() else changes


def _has_lattice() -> bool:
    """A user's plugin may have taken the name."""
    return bool((plugin := registry.get("estimator", "lattice")) and plugin.is_built_in())


class _Correlations:
    """Of the input with itself and with the output, on the loudest part of a recording."""

    def __init__(self, u: np.ndarray, y: np.ndarray) -> None:
        from scipy.fft import irfft, next_fast_len, rfft

        self.count = count = min(len(u), SCREENED_SAMPLES)
        parts = (slice(at, at + count) for at in range(0, len(u) - count + 1, count // 4))
        part = max(parts, key=lambda part: np.linalg.norm(u[part]))
        # Without a taper, the cut ends would count as echo that no filter explains.
        taper, size = np.minimum(1, 4 * np.hanning(count)), next_fast_len(2 * count)
        u, y = (taper * signal[part] for signal in (u, y))
        u, y = (rfft(signal / (np.linalg.norm(signal) or 1.0), size) for signal in (u, y))
        cross = y * u.conj()
        self.auto, self.cross = irfft(abs(u) ** 2, size), irfft(cross, size)
        self.auto[0] += 1e-8
        # With its spectrum made flat, the cross-correlation peaks at the echo's delay.
        flat = abs(irfft(cross / (abs(cross) + 1e-6 * abs(cross).max() + 1e-300), size))
        peak = int(flat.argmax())
        is_clear = flat[peak] > CLEAR_PEAK * np.sqrt(np.mean(flat**2))
        self.lag = (peak if peak < size // 2 else peak - size) if is_clear else 0
        """Of the strongest echo behind the input; 0 if none stands out."""

    def better_reach(self, taps: int) -> tuple[int, int] | None:
        """The fewest taps, with a further delay, that do about as well as any and much better."""
        most = min(MAX_PARAMETERS, self.count // 8)
        lengths = [taps << doublings for doublings in range(7) if taps << doublings <= most]
        delays = {n: min(max(self.lag - n // 4, 0), self.count // 2) for n in lengths}
        options = [(taps, 0), *((n, delay) for n in lengths for delay in (0, delays[n]))]
        left = {option: self._left_db(*option) for option in dict.fromkeys(options)}
        best = next(option for option in left if left[option] < min(left.values()) + 1)
        return best if left[best] < left[taps, 0] - WORTHWHILE_DB else None

    def _left_db(self, taps: int, delay: int) -> float:
        """What a Wiener filter leaves of the output, with Akaike's allowance for its size."""
        from scipy.linalg import solve_toeplitz

        own = self.cross[delay : delay + taps]
        left = max(1 - own @ solve_toeplitz(self.auto[:taps], own), 1e-8)
        return 10 * np.log10(left * (self.count + taps) / (self.count - taps))
