"""A log with `data.time` is plotted against its time."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num

import rlslab
from rlslab.report.content import Content
from rlslab.report.interactive import plotly_panel
from rlslab.tracking.codec import read_record, write_record
from rlslab.tracking.record import Record, Sweep

ROWS = 300
CLOCKS = {
    "seconds": 1000 + 0.5 * np.arange(ROWS),
    "coarse": 1000.0 + np.arange(ROWS) // 4,
    "dates": pd.date_range("2024-03-01", periods=ROWS, freq="h").to_numpy(),
}
OVER_TIME = ("output-simulated-and-measured", "cusum", "estimates", "error-over-time", "intervals")


def log(times):
    rng = np.random.default_rng(0)
    u = rng.standard_normal(ROWS)
    return pd.DataFrame({"when": times, "u": u, "y": np.roll(u, 1) + rng.normal(0, 0.1, ROWS)})


def fitted(times, **settings):
    data = rlslab.from_frame(log(times), y="y", u="u", na=1, nb=1, time="when", **settings)
    return rlslab.run(rlslab.RunSpec("rls", data, interval=0.9), remedies=False)


def figures_of(result):
    return Content(Sweep([Record(result)])).figures


@pytest.mark.filterwarnings("ignore:.*are uneven")
@pytest.mark.parametrize("clock", CLOCKS)
def test_every_figure_over_the_rows_has_time_on_its_axis_after_storing(clock, tmp_path):
    times = CLOCKS[clock]
    write_record(Record(fitted(times, holdout=0.3)), tmp_path / "run")
    result = read_record(tmp_path / "run").result
    figures = figures_of(result)
    assert "step" not in {panel.x.title for one in figures.values() for panel in one.panels}
    for panel in (panel for name in OVER_TIME for panel in figures[name].panels):
        assert panel.x.title == "when" and np.isin(panel.series[0].x, times).all()
    # Uneven stamps give no sample time.
    unit = {"seconds": "when", "coarse": "rows", "dates": "seconds"}[clock]
    assert figures["step-response"].panels[0].x.title == unit
    (output,) = figures[OVER_TIME[0]].panels
    np.testing.assert_array_equal(output.series[-1].x, times[1:])
    np.testing.assert_allclose(output.series[-1].y, log(times)["y"][1:])
    first_held_out = times[210]
    on_page = plotly_panel(output)["layout"]["shapes"][0]["x0"]
    assert np.array(on_page).astype(times.dtype) == first_held_out
    ends = date2num(times[[1, -1]]) if clock == "dates" else times[[1, -1]]
    np.testing.assert_allclose(result.plot("output").axes[0].dataLim.intervalx, ends)


@pytest.mark.parametrize("clock", ["seconds", "dates"])
def test_a_validation_record_goes_on_at_the_pace_of_the_log(clock):
    times = CLOCKS[clock]
    figure = figures_of(fitted(times, validation=log(times)))[OVER_TIME[0]]
    steps = np.diff(figure.panels[0].series[-1].x) / (times[1] - times[0])
    assert len(steps) > ROWS and "as if it followed" in figure.caption
    np.testing.assert_allclose(steps, 1, rtol=1e-3)


def test_a_run_stored_without_times_is_drawn_by_step():
    result = fitted(CLOCKS["dates"], holdout=0.3)
    del result.diagnostics["output_time"], result.diagnostics["cusum_time"]
    for name in OVER_TIME[:2]:
        assert result.plot(name).axes[0].get_xlabel() == "step"


@pytest.mark.parametrize("change", [lambda t: t.tz_localize("CET"), lambda t: t.to_period("h")])
def test_a_trace_is_drawn_against_periods_and_dates_in_a_time_zone(change):
    frame = log(0).set_index(change(pd.DatetimeIndex(CLOCKS["dates"], name="hour")))
    axes = rlslab.RLS().run(frame[["u"]], frame["y"]).plot().axes[0]
    assert axes.get_xlabel() == "hour"
    assert axes.dataLim.x1 == pytest.approx(date2num(CLOCKS["dates"][-1]))
