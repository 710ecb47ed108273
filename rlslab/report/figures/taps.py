"""Many numbered parameters, such as a filter's taps, drawn against their number."""

from collections.abc import Sequence

import numpy as np

from rlslab.report.figures.drawn import Drawn
from rlslab.report.figures.shapes import Axis, Panel, Series
from rlslab.result import tap_groups
from rlslab.result_types import Curve

SPECTRUM_POINTS = 512


def tap_panels(runs: Sequence[Drawn], curve: Curve) -> list[Panel]:
    """The last row of a curve. Runs share a panel where their groups begin with the same name."""
    kinds: dict[str, dict[Drawn, slice]] = {}
    for run in runs:
        for group in tap_groups(run.result).values():
            kinds.setdefault(run.result.names[group.start], {})[run] = group
    return [panel for groups in kinds.values() for panel in _panels(groups, curve)]


def _panels(groups: dict[Drawn, slice], curve: Curve) -> list[Panel]:
    taps = {run: run.result.curves[curve][-1, group] for run, group in groups.items()}
    longest = max(taps, key=lambda run: len(taps[run]))
    result, group = longest.result, groups[longest]
    truth = result.curves["truth"][-1, group] if "truth" in result.curves else np.empty(0)
    x = Axis("tap" if "filter" in result.facts else "parameter")
    name = f"{result.names[group.start]} to {result.names[group.stop - 1]}"
    is_complex = any(map(np.iscomplexobj, taps.values()))
    parts = {", real part": np.real, ", imaginary part": np.imag} if is_complex else {"": np.real}
    panels = []
    for suffix, part in parts.items():
        series = [run.series(_numbers(own), part(own)) for run, own in taps.items()]
        series += (
            [Series(_numbers(truth), part(truth), "truth", style="dots")] if len(truth) else []
        )
        panels.append(Panel(x, Axis(), series, name + suffix))
    if len(truth):
        misses = (
            run.series(_numbers(own), abs(own - truth[: len(own)])) for run, own in taps.items()
        )
        panels.append(Panel(x, Axis("|θ̂ − θ|", log=True), list(misses), "Error of each"))
    elif rate := result.facts.get("filter", {}).get("rate"):
        gains = [run.series(*_gain(own.real, rate)) for run, own in taps.items()]
        panels.append(Panel(Axis("frequency (Hz)"), Axis("dB"), gains, "Gain of the path"))
    return panels


def _numbers(taps: np.ndarray) -> np.ndarray:
    return np.arange(1, len(taps) + 1)


def _gain(taps: np.ndarray, rate: int) -> tuple[np.ndarray, np.ndarray]:
    size = max(2 * SPECTRUM_POINTS, len(taps))
    with np.errstate(all="ignore"):
        return np.fft.rfftfreq(size, 1 / rate), 20 * np.log10(abs(np.fft.rfft(taps, size)))
