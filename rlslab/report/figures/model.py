"""Figures of a plant's model: its simulated output, its responses and its poles."""

from collections.abc import Sequence

import numpy as np

from rlslab.report.figures.checks import MOST_INPUTS
from rlslab.report.figures.drawn import Drawn, having, time_axis
from rlslab.report.figures.shapes import Axis, Figure, Panel, Rules, Series, figure_of
from rlslab.result_types import Bode, SimulatedOutput, StepResponse


def output_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    if not (found := having(drawn, SimulatedOutput, 2)):
        return []
    axis, times = time_axis(found)
    series = [run.series(_continued(times[run], o.step), o.simulated) for run, o in found.items()]
    best, output = next(iter(found.items()))
    x, facts = series[0].x, best.result.facts
    series.append(Series(x, output.measured, "measured", "#b9bfc9", is_covered=True))
    # An unstable model's simulation runs away, and would flatten the measurements.
    finite = output.measured[np.isfinite(output.measured)]
    margin = 0.2 * np.ptp(finite) if len(finite) else 0
    limits = (finite.min() - margin, finite.max() + margin) if margin else None
    held_out = x[output.step >= facts.get("holdout_from", np.inf)]
    rules: Rules = [("x", start) for start in held_out[np.isfinite(held_out)][:1]]
    caption = "The model, driven by the measured input alone."
    if rules:
        caption += " Rows to the right of the vertical line were not fitted."
    if len(times[best]) < len(x):
        caption += " The validation record is drawn as if it followed the log."
    panel = Panel(axis, Axis(facts.get("output", ""), limits=limits), series, rules=rules)
    title = "Simulated against measured output"
    return figure_of("output-simulated-and-measured", title, caption, [panel])


def _continued(times: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """A time for each step: those of a validation record go on at the log's pace."""
    first, last = np.flatnonzero(np.isfinite(times))[[0, -1]]
    later = (steps[len(times) :] - steps[last]) / max(steps[last] - steps[first], 1)
    return np.append(times, times[last] + later * (times[last] - times[first]))


def response_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    steps, bodes = having(drawn, StepResponse), having(drawn, Bode)
    if not steps:
        return []
    best = next(iter(steps)).result
    arx, span, unit = best.facts["arx"], "rows", "row"
    if arx.get("sample_time"):
        span, unit = best.facts.get("time_name", "time"), "unit of time"
        if best.curves.get("time", np.empty(0)).dtype.kind == "M":
            span, unit = "seconds", "second"
    change, cycles = Axis(f"change of {best.facts['output']}"), Axis(f"cycles per {unit}", log=True)
    step_panels, bode_panels = [], []
    for name in arx["inputs"][:MOST_INPUTS]:
        inputs = {run: run.result.facts["arx"]["inputs"] for run in steps}
        columns = {run: own.index(name) for run, own in inputs.items() if name in own}
        rises = [_rise(run, steps[run], column) for run, column in columns.items()]
        gains, phases = zip(*(_bode(run, bodes[run], j) for run, j in columns.items()), strict=True)
        step_panels.append(Panel(Axis(span), change, rises, f"{name} rises by 1"))
        bode_panels.append(Panel(cycles, Axis("gain", log=True), gains, f"Gain from {name}"))
        bode_panels.append(Panel(cycles, Axis("degrees"), phases, f"Phase from {name}"))
    caption = "Bands reach 1.96 standard errors each way."
    if arx["is_linearised"]:
        caption += " The model is linearised in the middle of its range."
    return [
        *figure_of("step-response", "Step response", caption, step_panels),
        *figure_of("bode-plot", "Bode plot", caption, bode_panels),
    ]


def _rise(run: Drawn, step: StepResponse, column: int) -> Series:
    reach = 1.96 * step.response_stderr[:, column]
    return run.series(step.time, step.response[:, column], reach=reach)


def _bode(run: Drawn, bode: Bode, column: int) -> tuple[Series, Series]:
    """The gain and the phase."""
    # Near a notch the relative error has no bound, and its band would flatten the rest.
    factor = np.exp(np.minimum(1.96 * bode.log_gain_stderr[:, column], 3))
    reach, gain = np.minimum(1.96 * bode.phase_stderr[:, column], 180), bode.gain[:, column]
    return (
        Series(bode.frequency, gain, run.name, run.colour, band=(gain / factor, gain * factor)),
        run.series(bode.frequency, bode.phase[:, column], reach=reach),
    )


def pole_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    poles = {run: np.array(run.result.facts.get("arx", {}).get("poles", [])) for run in drawn}
    series = [run.series(own[:, 0], own[:, 1], "points") for run, own in poles.items() if own.size]
    if not series:
        return []
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 91))
    series.insert(0, Series(circle.real, circle.imag, style="dotted"))
    reach = 1.1 * max(np.nanmax(np.abs([one.x, one.y]), initial=1.0) for one in series)
    x, y = (Axis(f"{part} part", limits=(-reach, reach)) for part in ("real", "imaginary"))
    caption = "A model is stable when its poles lie inside the unit circle."
    return figure_of("poles", "Poles", caption, [Panel(x, y, series, is_square=True)])
