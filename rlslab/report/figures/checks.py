"""Figures that ask whether the parameters stay constant: recursive residuals and CUSUM."""

from collections.abc import Sequence

from rlslab.report.figures.drawn import Drawn, few, time_axis
from rlslab.report.figures.shapes import Axis, Figure, Panel, Series, figure_of


def stability_figures(drawn: Sequence[Drawn]) -> list[Figure]:
    runs = few([run for run in drawn if len(run.result.diagnostics.get("cusum", ()))])
    if not runs:
        return []
    axis, x = time_axis(runs, "cusum_")

    def series(name: str) -> list[Series]:
        return [run.diagnostic(x, name) for run in runs]

    def bound(name: str, sign: int = 1) -> Series:
        found = runs[0].result.diagnostics
        return Series(found[x], sign * found[name], "95% band", style="dotted")

    sums = [*series("cusum"), bound("cusum_band"), bound("cusum_band", -1)]
    squares = [*series("cusum_squares"), bound("cusum_squares_low"), bound("cusum_squares_high")]
    panels = [
        Panel(axis, Axis(), series("recursive_residual")[:1], "Recursive residuals"),
        Panel(axis, Axis(), sums, "CUSUM"),
        Panel(axis, Axis(), squares, "CUSUM of squares"),
    ]
    caption = (
        "A CUSUM that leaves its band points to a change that the estimator does not follow; a "
        "CUSUM of squares, to noise of changing size. "
        f"The residuals and the bands are those of {runs[0].name}"
        f"{'' if runs[0].result.measured else ', in the first trial'}."
    )
    return figure_of("cusum", "Recursive residuals and CUSUM", caption, panels)
