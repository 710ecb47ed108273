import json

import numpy as np
import pytest
from report.made import HOSTILE, diverged, grid, hostile, simulated

import rlslab
from rlslab.metrics.base import MetricInfo
from rlslab.report.content import Content
from rlslab.report.figures.shapes import Axis, Panel, Series
from rlslab.report.interactive import plotly_panel
from rlslab.report.plots import draw
from rlslab.tracking.record import Record, Sweep


def figures_of(records, rank_by=None):
    return Content(Sweep(records, rank_by=rank_by)).figures


def with_metric(records, of_error, **declared):
    """Adds a user's metric, `gain`, as a function of each trial's parameter error."""
    info = MetricInfo("gain", "gain in $", can_rank=True, per_trial=True, **declared)
    for result in (record.result for record in records):
        values = of_error(np.sqrt(result.errors))
        result.plugin_metrics["gain"], result.paired_errors["gain"] = info, values
        result.metrics["gain"] = float(values.mean())
    return records


def test_two_hundred_runs_draw_eight_lines_from_the_best_to_the_worst():
    records = grid(np.linspace(0.9, 0.995, 20), list(range(1, 11)))
    figures = figures_of(records)
    lines = [s for s in figures["error-over-time"].panels[0].series if s.name != "theory"]
    assert len({line.colour for line in lines}) == len(lines) == 8
    by_error = sorted((r.result for r in records), key=lambda r: r.metrics["param_error"])
    assert lines[0].y is by_error[0].curves["param_error"]
    assert lines[-1].y is by_error[-1].curves["param_error"]
    errors = np.reshape([r.result.metrics["param_error"] for r in records], (20, 10))
    np.testing.assert_array_equal(
        figures["heat-map-of-error-by-lambda-and-p0"].panels[0].heat.values, errors.T
    )


def test_a_swept_setting_is_drawn_in_order_with_theory_gaps_and_untuned_rivals():
    records = grid([1.0, 0.9, 0.999, 0.99], [1e4])
    for record in records:
        record.result.facts["theory"] = {"param_error": 0.3, "best_lambda": 0.99}
    diverged(records[1])
    rival = simulated(0.15, "auto", p0=1e4)
    (panel,) = figures_of([*records, rival])["error-against-lambda"].panels
    drawn = {series.name: series for series in panel.series}
    assert [name for _, name in panel.x.ticks] == ["0.9", "0.99", "0.999", "1"]
    expected = [np.nan, *(records[i].result.metrics["param_error"] for i in (3, 2, 0))]
    np.testing.assert_array_equal(drawn["rls"].y, expected)
    assert set(drawn["theory"].y) == {0.3}
    assert set(drawn["auto"].y) == {rival.result.metrics["param_error"]}
    assert panel.rules == [("x", drawn["rls"].x[1])]


def test_a_heat_map_across_estimators_takes_those_with_other_settings_too():
    records = [
        simulated(error * noise, name, {"noise": noise}, **settings)
        for name, error, settings in [("rls", 1, {"lam": 1, "form": "ud"}), ("auto", 3, {})]
        for noise in (1, 2)
    ]
    (panel,) = figures_of(records)["heat-map-of-error-by-data-noise-and-estimator"].panels
    assert [name for _, name in panel.y.ticks] == ["rls", "auto"]
    np.testing.assert_allclose(panel.heat.values / panel.heat.values[0, 0], [[1, 2], [3, 6]])


def test_a_setting_that_changes_the_cost_gets_a_figure_of_it():
    records = grid([0.9, 0.99], [1e4])
    assert "cost-against-lambda" not in figures_of(records)
    records[0].result.seconds_per_sample = 2e-6
    assert figures_of(records)["cost-against-lambda"].panels[0].series[0].y[0] == pytest.approx(
        2000
    )


def test_a_line_that_lies_under_another_is_drawn_wider():
    runs = [simulated(0.1, "ls"), simulated(0.1, "rls"), simulated(0.2, "nlms")]
    layers = figures_of(runs)["error-over-time"].panels[0].layers
    assert [series.name for series in layers if series.is_covered] == ["rls"]


def test_a_data_setting_is_drawn_across_scenarios():
    records = grid([0.99], [1e4], noises=[4.0, 1.0, 2.0])
    figure = figures_of(records)["error-against-data-noise"]
    (series,) = figure.panels[0].series
    assert figure.title == "Error against data.noise"
    assert series.x.tolist() == [1, 2, 4]
    assert series.y / series.y[0] == pytest.approx([1, 2, 4], rel=0.05)


def test_trace_p_meets_the_squared_error_only_for_runs_with_nis():
    known, unknown = simulated(0.1, "kalman"), simulated(0.2, "rls")
    unknown.result.metrics["nis"] = None
    (panel,) = figures_of([known, unknown])["trace-p-and-squared-error"].panels
    assert panel.title == "kalman"
    np.testing.assert_array_equal(panel.series[0].y, known.result.curves["param_error"] ** 2)


def test_the_gain_figure_draws_the_signal_that_a_run_names_and_no_other_curve():
    for estimator, signals in [("auto", ["Effective λ"]), ("rls", [])]:
        result = rlslab.run(rlslab.RunSpec(estimator, "static", steps=100, trials=2))
        result.curves["novelty"] = np.ones(100)
        titles = [panel.title for panel in figures_of([Record(result)])["gain"].panels]
        assert titles == ["Norm of the gain", *signals]


def test_a_run_stored_before_signals_were_named_still_draws_its_own():
    record = simulated(0.1)
    record.result.curves["effective_lambda"] = np.linspace(0.9, 1, 200)
    titles = [panel.title for panel in figures_of([record])["gain"].panels]
    assert titles == ["Norm of the gain", "Effective λ"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("higher_is_better", [False, True])
@pytest.mark.parametrize("shift", [-3, 0.3, 3], ids=["positive", "both signs", "negative"])
def test_figures_follow_the_direction_and_the_sign_of_a_metric(higher_is_better, shift):
    sign = -1 if higher_is_better else 1
    records = grid([0.9, 0.99, 1], [1, 1e4], noises=[1, 2])
    declared = {"higher_is_better": higher_is_better, "by_difference": True}
    figures = figures_of(with_metric(records, lambda e: sign * (e - shift), **declared), "gain")
    assert not any(figure.absent for key, figure in figures.items() if "error-" in key)
    scores = np.reshape([record.result.metrics["gain"] for record in records], (2, 3, 2))
    lines = figures["error-against-lambda"]
    assert lines.title == "Gain in $ against lambda" and not lines.panels[0].y.log
    assert {y for one in lines.panels[0].series for y in one.y} == set(scores[0].ravel())
    heat = figures["heat-map-of-error-by-lambda-and-p0"].panels[0].heat
    assert heat.shades[1, 1] == 0 and heat.values[1, 1] == scores[0, 1, 1]
    low, high = heat.limits
    for shade, name in heat.colour_bar.ticks:
        assert low + shade * (high - low) == pytest.approx(float(name))
    (ranking,) = next(one for key, one in figures.items() if key.startswith("ranking")).panels
    assert ranking.x.title == f"gain in $ − the {'highest' if higher_is_better else 'lowest'}"
    assert ranking.rules == [("x", 0)]
    gaps = [sign * one.x[0] for one in ranking.series]
    assert gaps == pytest.approx(sorted(sign * (scores[0].ravel() - scores[0, 1, 1])))
    draw(figures["heat-map-of-error-by-lambda-and-p0"]).draw_without_rendering()


def test_of_too_many_contenders_those_with_the_highest_scores_are_drawn():
    records = [
        simulated(noise * (12 - i), data={"noise": noise}, label=f"c{i}")
        for noise in (1, 2)
        for i in range(10)
    ]
    figures = figures_of(
        with_metric(records, lambda e: -e, higher_is_better=True, by_difference=True), "gain"
    )
    for key in ("error-by-scenario", "error-against-data-noise"):
        assert set(figures[key].absent) == {"c0", "c1"}


def test_the_theory_of_the_parameter_error_is_not_drawn_beside_another_metric():
    records = grid([0.9, 0.99, 0.999], [1e4])
    for record in records:
        record.result.facts["theory"] = {"param_error": 0.3, "best_lambda": 0.99}
    figure = figures_of(records, "trace_p")["error-against-lambda"]
    assert figure.names == {"rls"} and not figure.panels[0].rules


def test_complex_parameters_get_a_panel_for_each_part():
    record = simulated(0.1)
    curves = record.result.curves
    curves["theta"], curves["truth"] = curves["theta"] * 1j, curves["truth"] * 1j
    real, imaginary, *_ = figures_of([record])["estimates"].panels
    assert (real.title, imaginary.title) == ("theta1, real part", "theta1, imaginary part")
    assert (set(real.series[1].y), set(imaginary.series[1].y)) == ({0}, {1})


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0.0, -1.0, np.nan, np.inf, 1e300, 1e-300])
def test_extreme_curves_can_be_drawn(value):
    record = simulated(0.1)
    for name in record.result.curves.keys() - {"step"}:
        record.result.curves[name][2:] = value
    figures = figures_of([record])
    for panel in (panel for figure in figures.values() for panel in figure.panels):
        json.dumps(plotly_panel(panel), allow_nan=False)
    draw(figures["error-over-time"]).draw_without_rendering()


@pytest.mark.parametrize("limits", [(1e-11, 1e112), (0.9, 1.1), (1.0001, 1.0002), (3, 400)])
def test_a_logarithmic_axis_has_a_readable_number_of_ticks(limits):
    panel = Panel(Axis(), Axis(log=True, limits=limits), [Series(np.arange(2), np.array(limits))])
    shown = [name for tick, name in panel.axis("y").ticks if limits[0] <= tick <= limits[1]]
    assert 3 <= len(set(shown)) == len(shown) <= 9


def test_rounding_for_the_page_keeps_small_changes_of_a_large_value():
    y = 1e6 + np.sin(np.arange(50)) / 100
    (trace,) = plotly_panel(Panel(Axis(), Axis(), [Series(np.arange(50), y)]))["data"]
    np.testing.assert_allclose(trace["y"], y, rtol=0, atol=1e-4)


def test_matplotlib_takes_no_name_for_mathtext_and_hides_none():
    figures = figures_of(hostile())
    shown = set()
    for key in (key for key in figures if key.startswith("error-over-time")):
        drawn = draw(figures[key])
        drawn.draw_without_rendering()
        shown |= {text.get_text().replace(r"\$", "$").strip() for text in drawn.legends[0].texts}
    assert set(HOSTILE) <= shown


def test_categories_are_not_joined_and_do_not_hide_each_other():
    records = [
        simulated(0.1, lam=lam, form=form) for lam in (0.9, 1) for form in ("ud", "qr", "textbook")
    ]
    (panel,) = figures_of(records)["error-against-estimator-form"].panels
    assert {series.style for series in panel.series} == {"points"}
    assert len({x for series in panel.series for x in series.x}) == 6


def test_panels_of_one_measure_share_their_kind_of_scale_and_a_logarithmic_one_says_so():
    errors = {1.0: (1, 1.1), 2.0: (1, 100)}
    records = [
        simulated(error, data={"noise": noise}, lam=lam)
        for noise, pair in errors.items()
        for lam, error in zip((0.9, 1), pair, strict=True)
    ]
    for panel in figures_of(records)["error-against-lambda"].panels:
        assert plotly_panel(panel)["layout"]["yaxis"]["type"] == "log"
        assert panel.axis("y").title == "parameter error (log scale)"


def test_a_heat_map_has_a_colour_bar_whose_ticks_stand_at_their_values():
    figure = figures_of(grid([0.9, 0.99, 1], [0.01, 1]))["heat-map-of-error-by-lambda-and-p0"]
    heat = figure.panels[0].heat
    bar = plotly_panel(figure.panels[0])["data"][0]["colorbar"]
    low, high = heat.values.min(), heat.values.max()
    values = low * (high / low) ** np.array(bar["tickvals"])
    np.testing.assert_allclose(values, [float(name) for name in bar["ticktext"]])
    printed = draw(figure).axes[1].get_ylabel().replace("\n", " ")
    assert bar["title"]["text"] == printed == "parameter error (log scale)"
