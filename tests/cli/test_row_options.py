"""`interval` and `smooth`, and the baseline, from the command line."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rlslab import RLS, Kalman, load_model

LOG = ("data=file", "data.path=log.csv", "data.y=y", "data.x=x")


@pytest.fixture(autouse=True)
def log(own_folder):
    rng = np.random.default_rng(0)
    x = rng.standard_normal(400)
    y = 50 + 0.3 * rng.standard_normal(400).cumsum() + 0.1 * x + 0.1 * rng.standard_normal(400)
    y[[100, 101, 250]] = np.nan
    table = pd.DataFrame({"x": x, "y": y})
    table.to_csv("log.csv", index=False)
    return table


def regressors(log):
    return np.column_stack([np.ones(len(log)), log.x])


def test_a_run_has_them_in_its_rows_its_json_and_its_report(rlslab, log):
    settings = ("estimator=kalman", "estimator.q=[0.09,0]", "estimator.r=0.01", "tracking=none")
    asked = ("interval=0.9", "smooth=true", "report=true")
    (run,) = rlslab(*LOG, *settings, *asked, "format=json").runs
    rows, estimator = pd.read_csv(run["rows_file"]), Kalman(q=[0.09, 0], r=0.01, p0=np.inf)
    smoothed = estimator.smooth(regressors(log), log.y)
    trace = estimator.run(regressors(log), log.y, interval=0.9)
    assert_allclose(rows[["low", "high"]].T, [trace.low, trace.high])
    assert_allclose(rows[["smoothed_const", "smoothed_x"]], smoothed.theta)
    assert_allclose(rows[["smoothed_stderr_const", "smoothed_stderr_x"]], smoothed.stderr)
    held = log.y.between(rows.low, rows.high)[log.y.notna()].loc[40:]
    assert run["metrics"]["interval_coverage"] == pytest.approx(held.mean())
    assert (run["config"]["interval"], run["config"]["smooth"]) == (0.9, True)
    page = (Path(run["report"]) / "index.html").read_text("utf-8")
    assert "Prediction intervals" in page and "Smoothed estimates" in page
    assert "Reproduced" in rlslab("reproduce", run["report"]).out


def test_intervals_are_in_the_units_of_the_file_after_demeaning(rlslab, log):
    asked = ("data.demean=true", "data.na=1", "interval=0.95", "model=m", "tracking=none")
    (run,) = rlslab(*LOG, *asked, "format=json").runs
    rows = pd.read_csv(run["rows_file"], index_col="row")
    assert 0.9 < log.y[1:].between(rows.low.to_numpy(), rows.high.to_numpy()).mean() < 0.97
    model = load_model("m")
    low, high = model.predict_interval(log)
    assert_allclose((low + high) / 2, model.predict(log))
    trace = model.update(log[::-1][:20], interval=0.95)
    assert abs((trace.low + trace.high) / 2 - log.y[::-1][:20]).max() < 2


def test_a_sweep_ranks_alike_with_them_and_reuses_only_the_same_run(rlslab, no_pages):
    sweep = ("-m", *LOG, "lambda=0.5,0.99", "format=json")
    plain, smoothed, again, other = (
        rlslab(*sweep, *more).runs
        for more in ([], ["smooth=true"], ["smooth=true"], ["smooth=true", "interval=0.8"])
    )
    assert [run["metrics"] for run in plain] == [run["metrics"] for run in smoothed]
    ids = [{run["run_id"] for run in runs} for runs in (plain, smoothed, again, other)]
    assert ids[1] == ids[2] and len(set.union(*ids)) == 6
    assert all("smoothed" in record.result.curves for record in no_pages[2].records)
    table = rlslab("-m", *LOG, "interval=0.5,0.9", "tracking=none").out
    assert "rls interval=0.5" in table and "interval_coverage" in table


def test_predict_follows_the_errors_in_the_new_file(rlslab, log):
    rlslab(*LOG, "data.na=1", "model=m", "tracking=none")
    noisier = log.assign(y=log.y + 3 * np.random.default_rng(1).standard_normal(400))
    noisier.to_csv("new.csv", index=False)
    (run,) = rlslab("predict", "model=m", "data.path=new.csv", "interval=0.9", "format=json").runs
    rows = pd.read_csv(run["rows_file"])
    assert run["metrics"]["interval_coverage"] == pytest.approx(0.9, abs=0.04)
    assert_allclose(rows[["low", "high"]].T, load_model("m").predict_interval(noisier, 0.9))
    assert "be near 0.9" in rlslab("predict", "model=m", "data.path=new.csv", "interval=0.9").out


@pytest.mark.parametrize(
    ("times", "warning"),
    [
        (np.arange(400), None),
        (5 * np.arange(400), "are 5 apart, but the model was fitted on rows that were 1 apart"),
        (np.delete(np.arange(403), [7, 8, 9]), "line 9: the time stamps in 't' are uneven"),
        (np.arange(400)[::-1], "go backward"),
    ],
)
def test_predict_checks_that_the_lags_span_the_same_time(rlslab, log, times, warning):
    rlslab(*LOG, "data.na=1", "data.sample_time=1", "model=m", "tracking=none")
    log.assign(t=times).to_csv("new.csv", index=False)
    (run,) = rlslab("predict", "model=m", "data.path=new.csv", "data.time=t", "format=json").runs
    assert [warning in found for found in run["warnings"]] == [True] * bool(warning)


def test_a_doubt_about_a_new_files_numbers_is_passed_on(rlslab):
    rlslab(*LOG, "model=m", "tracking=none")
    Path("new.csv").write_text("x;z\n1.250;1\n2.375;1\n3.125;1\n")
    (run,) = rlslab("predict", "model=m", "data.path=new.csv", "format=json").runs
    assert "data.decimal" in run["warnings"][0]
    with pytest.warns(UserWarning, match="decimal"):
        load_model("m").predict("new.csv")


def test_a_model_without_lags_needs_no_output_for_its_intervals(rlslab, log):
    rlslab(*LOG, "lambda=0.9", "model=m", "tracking=none")
    estimator, model = RLS(lam=0.9, p0=np.inf), load_model("m")
    assert_allclose(model.smooth(log).theta, estimator.smooth(regressors(log), log.y).theta)
    estimator.run(regressors(log), log.y)
    assert_allclose(model.predict_interval(log[["x"]]), estimator.predict_interval(regressors(log)))
    log[["x"]].to_csv("new.csv", index=False)
    assert "no column 'y'" in rlslab("predict", "model=m", "data.path=new.csv").out


def test_identify_scores_the_intervals_of_its_choice(rlslab, no_pages):
    out = rlslab("identify", *LOG[1:], "interval=0.9", "tracking=none").out
    assert "90% intervals held" in out and "Repeating the last value" in out
    assert "interval=0.9" in out.partition("To fit it again")[2]


@pytest.mark.parametrize("form", ["csv", "json"])
def test_a_streams_intervals_go_on_across_a_restart(cli, log, form):
    header, *lines = Path("log.csv").read_text().splitlines(keepends=True)
    cli("stream", *LOG[2:], "lambda=0.9", "state=s", input=header + "".join(lines[:150]))
    asked = ("stream", "state=s", "interval=0.95", f"format={form}")
    out = cli(*asked, input=header + "".join(lines[150:])).stdout
    if form == "csv":
        rows = pd.read_csv(io.StringIO(out), dtype=str).map(float)
    else:
        rows = pd.DataFrame(map(json.loads, out.splitlines()))
    trace = RLS(lam=0.9, p0=np.inf).run(regressors(log), log.y, interval=0.95)
    assert_array_equal(rows[["low", "high"]].T, [trace.low[150:], trace.high[150:]])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["interval=0.95"], "interval adds to the rows of measured data"),
        (["-m", "lambda=0.9,1", "smooth=true"], "smooth adds to the rows of measured data"),
        ([*LOG, "interval=95"], "interval is 95"),
        ([*LOG, "smooth=maybe"], "smooth"),
        ([*LOG, "smooth=true", "estimator=nlms"], "nlms cannot smooth"),
        ([*LOG, "interval=0.9", "estimator.theta0=1j"], "interval needs real data"),
        (["stream", "data.y=y", "smooth=true"], "smooth needs the later rows"),
        (["identify", *LOG[1:], "smooth=true"], "no use for smooth"),
        (["predict", "model=m", LOG[1], "smooth=true"], "Leave out smooth"),
        (["predict", "model=m", LOG[1], "interval=2"], "interval is 2"),
        ([*LOG, "lambda=best", "rank_by=smoothed"], "Error: Runs cannot be ranked by 'smoothed'"),
        (["report", "interval=0.9"], "cannot add interval"),
    ],
)
def test_where_they_have_no_effect_they_are_refused(rlslab, arguments, message):
    assert message in rlslab(*arguments, status=1).err
