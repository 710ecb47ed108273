"""Many numbered parameters, such as a filter's taps, in a few lines instead of one each."""

import sys

import numpy as np

from rlslab import text
from rlslab.result import Result, tap_groups
from rlslab.tables import Table, numbers, words

WIDTH = 48
ENERGY_SHARE = 0.99
_BARS, _PLAIN_BARS = "▁▂▃▄▅▆▇█", "_.-:=+*#"


def single_names(result: Result) -> list[str]:
    """The parameters that belong to no group."""
    groups = tap_groups(result).values()
    return [n for i, n in enumerate(result.names) if not any(g.start <= i < g.stop for g in groups)]


def lines(result: Result) -> list[tuple[str, str]]:
    """Headings, each with its value."""
    found = []
    for name, group in tap_groups(result).items():
        taps, names = result.theta[group], result.names[group]
        if not np.isfinite(taps).all():
            continue
        truth = None if result.truth is None else result.truth[group]
        found.append((name, _outline(taps)))
        if truth is not None and np.isfinite(truth).all():
            found.append(("true sizes", _outline(truth)))
        found += [("largest", _largest(taps, names)), ("norm", _norm(taps, names))]
        if len(stderr := result.stderr[group]) and np.isfinite(stderr).all():
            found.append(("std. error", f"{text.number(float(np.median(stderr.real)))} (median)"))
    return found


def taps_table(runs: dict[str, Result]) -> Table:
    groups = [
        (label, name, result.theta[group], result.names[group])
        for label, result in runs.items()
        for name, group in tap_groups(result).items()
        if np.isfinite(result.theta[group]).all()
    ]
    columns = [
        words("contender", [label for label, *_ in groups], is_key=True),
        words("parameters", [name for _, name, *_ in groups]),
        words("largest", [_largest(*group[2:]) for group in groups]),
        numbers("norm", [float(np.linalg.norm(taps)) for *_, taps, _ in groups]),
        words(f"{ENERGY_SHARE:.0%} of the energy", [_span(*group[2:]) for group in groups]),
    ]
    caption = "Of the final estimates, or of their mean over the trials. results.csv has each one."
    return Table(columns, "The estimates as a whole", caption).filled()


def _outline(taps: np.ndarray) -> str:
    """The largest size in each stretch."""
    sizes = np.array([abs(part).max() for part in np.array_split(taps, min(WIDTH, len(taps)))])
    # Printing a bar would fail where the output has an older encoding, as in a pipe on Windows.
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    bars = _BARS if encoding.lower().startswith("utf") else _PLAIN_BARS
    levels = np.round((len(bars) - 1) * (sizes / (sizes.max() or 1.0))).astype(int)
    return "".join(bars[level] for level in levels)


def _largest(taps: np.ndarray, names: list[str]) -> str:
    place = int(abs(taps).argmax())
    return f"{names[place]} = {text.number(taps[place].item(), 4)}"


def _norm(taps: np.ndarray, names: list[str]) -> str:
    if not taps.any():
        return "0"
    norm = text.number(float(np.linalg.norm(taps)), 4)
    return f"{norm}, with {ENERGY_SHARE:.0%} of the energy in {_span(taps, names)}"


def _span(taps: np.ndarray, names: list[str]) -> str:
    energy, rest = np.cumsum(abs(taps / (abs(taps).max() or 1.0)) ** 2), (1 - ENERGY_SHARE) / 2
    first, last = np.searchsorted(energy, [rest * energy[-1], (1 - rest) * energy[-1]])
    return names[first] if first == last else f"{names[first]} to {names[last]}"
