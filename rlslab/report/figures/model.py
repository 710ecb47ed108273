"""Figures of a plant's model: its simulated output, its responses, its poles and its residuals."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from rlslab.report.figures.drawn import Drawn, few, time_axis
from rlslab.report.figures.over_time import autocorrelation_panel
from rlslab.report.figures.shapes import Axis, Figure, Panel, Rules, Series, figure_of

MOST_INPUTS = 3
_BANDS = "Bands reach 1.96 standard errors each way."


def output_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    runs = few([run for run in drawn if "output_simulated" in run.result.diagnostics], 2)
    if not runs:
        return []
    found, facts = runs[0].result.diagnostics, runs[0].result.facts
    axis, key = time_axis(runs, "output_")
    x = _continued(found[key], found["output_step"])
    simulated = (run.diagnostic(key, "output_simulated") for run in runs)
    steps = (run.result.diagnostics["output_step"] for run in runs)
    series = [replace(s, x=_continued(s.x, at)) for s, at in zip(simulated, steps, strict=True)]
    series.append(Series(x, found["output_measured"], "measured", "#b9bfc9", is_covered=True))
    # An unstable model's simulation runs away, and would flatten the measurements.
    finite = series[-1].y[np.isfinite(series[-1].y)]
    margin = 0.2 * np.ptp(finite) if len(finite) else 0
    limits = (finite.min() - margin, finite.max() + margin) if margin else None
    held_out = x[found["output_step"] >= facts.get("holdout_from", np.inf)]
    rules: Rules = [("x", start) for start in held_out[np.isfinite(held_out)][:1]]
    caption = "The model, driven by the measured input alone."
    if rules:
        caption += " Rows to the right of the vertical line were not fitted."
    if len(found[key]) < len(x):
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
    runs = few([run for run in drawn if "step_response" in run.result.diagnostics])
    if not runs:
        return []
    facts = runs[0].result.facts
    arx, output = facts["arx"], facts["output"]
    has_unit = arx.get("sample_time")
    span, unit = (facts.get("time_name", "time"), "unit of time") if has_unit else ("rows", "row")
    if has_unit and runs[0].result.curves.get("time", np.empty(0)).dtype.kind == "M":
        span, unit = "seconds", "second"
    time, cycles = Axis(span), Axis(f"cycles per {unit}", log=True)
    steps, gains, phases = [], [], []
    for name in arx["inputs"][:MOST_INPUTS]:
        step, gain, phase = zip(*_responses(runs, name), strict=True)
        steps.append(Panel(time, Axis(f"change of {output}"), step, f"{name} rises by 1"))
        gains.append(Panel(cycles, Axis("gain", log=True), gain, f"Gain from {name}"))
        phases.append(Panel(cycles, Axis("degrees"), phase, f"Phase from {name}"))
    caption = _BANDS + " The model is linearised in the middle of its range." * arx["is_linearised"]
    bode = [panel for pair in zip(gains, phases, strict=True) for panel in pair]
    return [
        *figure_of("step-response", "Step response", caption, steps),
        *figure_of("bode-plot", "Bode plot", caption, bode),
    ]


def _responses(runs: Sequence[Drawn], name: str) -> Iterator[tuple[Series, Series, Series]]:
    """For each run that has this input: its step response, its gain and its phase."""
    for run in (run for run in runs if name in run.result.facts["arx"]["inputs"]):
        found, column = run.result.diagnostics, run.result.facts["arx"]["inputs"].index(name)
        step, gain, phase = (
            found[k][:, column] for k in ("step_response", "bode_gain", "bode_phase")
        )
        step_reach, gain_reach, phase_reach = (
            1.96 * found[f"{key}_stderr"][:, column]
            for key in ("step_response", "bode_log_gain", "bode_phase")
        )
        # Near a notch the relative error has no bound, and its band would flatten the rest.
        factor, phase_reach = np.exp(np.minimum(gain_reach, 3)), np.minimum(phase_reach, 180)
        times, frequencies = found["step_time"], found["bode_frequency"]
        yield (
            Series(times, step, run.name, run.colour, band=(step - step_reach, step + step_reach)),
            Series(frequencies, gain, run.name, run.colour, band=(gain / factor, gain * factor)),
            Series(
                frequencies,
                phase,
                run.name,
                run.colour,
                band=(phase - phase_reach, phase + phase_reach),
            ),
        )


def residual_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    run = drawn[0]
    found = run.result.diagnostics
    if "input_correlation" not in found:
        return []
    panels, lags = [autocorrelation_panel([run])], np.arange(len(found["input_correlation"]))
    for column, name in enumerate(run.result.facts["arx"]["inputs"][:MOST_INPUTS]):
        reach = found["input_correlation_band"][column]
        series = [
            Series(lags, found["input_correlation"][:, column], run.name, run.colour, "joined")
        ]
        series += [
            Series(lags[[0, -1]], np.full(2, sign * reach), style="dotted") for sign in (1, -1)
        ]
        panels.append(Panel(Axis("lag"), Axis(), series, f"Correlation with earlier {name}"))
    caption = (
        "The errors that the model leaves, with 95% limits. Correlation with the input means that "
        "dynamics are missing. Autocorrelation alone means a disturbance that is not white, which "
        "does no harm to an output-error model."
    )
    return figure_of("residuals", "Residual checks", caption, panels)


def pole_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    caption = "A model is stable when its poles lie inside the unit circle."
    return figure_of("poles", "Poles", caption, _pole_panels(drawn))


def _pole_panels(drawn: Sequence[Drawn]) -> list[Panel]:
    series = []
    for run in drawn:
        poles = np.array(run.result.facts.get("arx", {}).get("poles", []), dtype=float)
        if poles.size:
            series.append(Series(poles[:, 0], poles[:, 1], run.name, run.colour, "points"))
    circle = np.exp(2j * np.pi * np.linspace(0, 1, 91))
    lines = [Series(circle.real, circle.imag, style="dotted"), *series]
    reach = 1.1 * max(np.nanmax(np.abs([one.x, one.y]), initial=1.0) for one in lines)
    x, y = (Axis(f"{part} part", limits=(-reach, reach)) for part in ("real", "imaginary"))
    panel = Panel(x, y, lines, is_square=True)
    return [panel] if series else []
