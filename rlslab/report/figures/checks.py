"""Figures that check a model: recursive residuals, CUSUM, poles and simulated output."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rlslab.report.figures.drawn import Drawn, few
from rlslab.report.figures.shapes import Axis, Figure, Panel, Series, figure_of

_STEP = Axis("step")


def stability_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    runs = few([run for run in drawn if len(run.result.diagnostics.get("cusum", ()))])
    if not runs:
        return []

    def series(name: str) -> list[Series]:
        return [_diagnostic(run, "cusum_step", name) for run in runs]

    def bound(name: str, sign: int = 1) -> Series:
        found = runs[0].result.diagnostics
        return Series(found["cusum_step"], sign * found[name], "95% band", style="dotted")

    sums = [*series("cusum"), bound("cusum_band"), bound("cusum_band", -1)]
    squares = [*series("cusum_squares"), bound("cusum_squares_low"), bound("cusum_squares_high")]
    panels = [
        Panel(_STEP, Axis(), series("recursive_residual")[:1], "Recursive residuals"),
        Panel(_STEP, Axis(), sums, "CUSUM"),
        Panel(_STEP, Axis(), squares, "CUSUM of squares"),
    ]
    caption = (
        "A CUSUM that leaves its band points to a change that the estimator does not follow; a "
        "CUSUM of squares, to noise of changing size. "
        f"The residuals and the bands are those of {runs[0].name}"
        f"{'' if runs[0].result.measured else ', in the first trial'}."
    )
    return figure_of("cusum", "Recursive residuals and CUSUM", caption, panels)


def dynamics_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    caption = "The final model, driven by the measured input alone."
    if any("holdout_from" in run.result.facts for run in drawn):
        caption += " Steps to the right of the vertical line were held out."
    stability = "A model is stable when its poles lie inside the unit circle."
    return [
        *figure_of("output", "Simulated against measured output", caption, _output_panels(drawn)),
        *figure_of("poles", "Poles", stability, _pole_panels(drawn)),
    ]


def _output_panels(drawn: Sequence[Drawn]) -> list[Panel]:
    runs = few([run for run in drawn if "output_simulated" in run.result.diagnostics], 2)
    if not runs:
        return []
    found, facts = runs[0].result.diagnostics, runs[0].result.facts
    measured = Series(
        found["output_step"], found["output_measured"], "measured", "#b9bfc9", is_covered=True
    )
    simulated = [_diagnostic(run, "output_step", "output_simulated") for run in runs]
    # An unstable model's simulation runs away, and would flatten the measurements.
    finite = measured.y[np.isfinite(measured.y)]
    margin = 0.2 * np.ptp(finite) if len(finite) else 0
    limits = (finite.min() - margin, finite.max() + margin) if margin else None
    y = Axis(facts.get("output", ""), limits=limits)
    panel = Panel(_STEP, y, [*simulated, measured])
    return [
        replace(panel, rules=[("x", facts["holdout_from"])]) if "holdout_from" in facts else panel
    ]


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


def _diagnostic(run: Drawn, x: str, y: str) -> Series:
    return Series(run.result.diagnostics[x], run.result.diagnostics[y], run.name, run.colour)
