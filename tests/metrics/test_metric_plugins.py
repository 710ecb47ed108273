"""Metrics as declarations and as plugins, from Python."""

import pickle
import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rlslab
from rlslab import InputError, ResultWarning, RunSpec, registry
from rlslab.metrics.base import MetricInfo
from rlslab.metrics.builtin import DECLARED
from rlslab.testing import check_plugin
from rlslab.tracking.codec import read_record, write_record
from rlslab.tracking.record import Record

SMALL = {"data": "static", "steps": 80, "trials": 6}


@pytest.fixture
def metric(monkeypatch):
    """Registers a function of a trial as a metric, for this test alone."""
    monkeypatch.setitem(registry._plugins, "metric", {})

    def add(name, function, **attributes):
        members = {"of_trial": lambda self, trial: function(trial), "__doc__": "Mine."}
        return rlslab.register(name)(type(name, (rlslab.Metric,), members | attributes))

    return add


def worst(trial):
    return np.nanmax(abs(trial.innovation))


def log(rows=120):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((rows, 2))
    return x, x @ [1.0, 2.0] + 0.1 * rng.standard_normal(rows)


def test_the_manual_lists_the_declared_metrics():
    page = (Path(__file__).parents[2] / "docs" / "data.md").read_text("utf-8")
    section = page.partition("## Metrics")[2].partition("### Curves")[0]
    cells = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    on_request = [name for name, one in registry.plugins("metric").items() if one.is_built_in()]
    assert sorted(re.findall(r"`(\w+)`", " ".join(cells))) == sorted([*DECLARED, *on_request])


@pytest.mark.parametrize("data", ["static", "arx", "drifting"])
def test_a_plugin_agrees_with_the_compiled_sums(metric, monkeypatch, data):
    metric("late", lambda t: ((t.theta - t.truth)[150:] ** 2).sum(axis=1).mean())
    metric("scored", lambda t: (t.innovation[20:] ** 2).mean())
    spec = RunSpec("rls", data, steps=200, trials=5, metrics=["late", "scored"])
    result = rlslab.run(spec, quiet=True)
    assert_allclose(result.metrics["late"], result.metrics["param_error"] ** 2)
    assert_allclose(result.metrics["scored"], result.metrics["prediction_error"] ** 2)
    assert_allclose(result.paired_errors["late"], result.errors)
    monkeypatch.setattr("rlslab.montecarlo.CHUNK_VALUES", 256)
    in_chunks = rlslab.run(spec, threads=2, quiet=True)
    assert_array_equal(in_chunks.paired_errors["late"], result.paired_errors["late"])


def test_a_trial_on_measured_data_is_the_estimators_own_trace(metric):
    seen = []
    metric("spoiler", lambda trial: trial.innovation.fill(0) or 0)
    metric("spy", lambda trial: seen.append(trial) or worst(trial))
    x, y = log()
    y[7] = np.nan
    spec = RunSpec(rlslab.RLS(p0=10), rlslab.from_arrays(x, y), metrics=["spoiler", "spy"])
    result, trace = rlslab.run(spec), rlslab.RLS(p0=10).run(x, y)
    (trial,) = seen
    assert trial.truth is None
    assert_array_equal(trial.y, y)
    assert_allclose(trial.innovation, trace.innovation)
    assert_allclose(trial.theta, trace.theta)
    assert result.metrics["spy"] == worst(trial)


def test_the_truth_has_a_column_for_each_estimate(metric):
    metric("extra", lambda trial: trial.theta.shape == trial.truth.shape)
    spec = RunSpec("els", "arx", steps=50, trials=2, metrics="extra")
    assert rlslab.run(spec, quiet=True).metrics["extra"] == 1


def test_memory_does_not_grow_with_the_trials(metric):
    metric("worst", worst)
    peaks = []
    for trials in (2, 200, 800):
        tracemalloc.start()
        rlslab.run(RunSpec(data="static", trials=trials, metrics=["worst"]), threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # The arrays of the further trials would take more than 50 MB.
    assert peaks[2] < peaks[1] + 5e6


def test_diverged_trials_are_counted_and_not_passed(metric, monkeypatch):
    monkeypatch.setitem(registry._plugins, "data", dict(registry._plugins["data"]))

    @rlslab.register("bursts")
    class Bursts(rlslab.Simulation):
        def generate(self, rng, steps):
            x = rng.standard_normal((steps, 2))
            x[20:] *= 1e200 if rng.random() < 0.5 else 1
            return rlslab.Samples(x, x.sum(axis=1), np.ones(2))

    metric("rows", lambda trial: np.isfinite(trial.innovation).sum())
    result = rlslab.run(RunSpec(data="bursts", steps=40, trials=10, metrics="rows"), quiet=True)
    assert 0 < result.metrics["diverged"] == np.isnan(result.paired_errors["rows"]).sum() < 10
    assert result.metrics["rows"] == pytest.approx(40)


@pytest.mark.parametrize("value", [None, np.nan, np.inf, np.ma.masked])
def test_one_trial_without_a_value_leaves_the_run_without_one(metric, value):
    values = iter([1, value, 1, 1, 1, 1])
    metric("holey", lambda trial: next(values))
    with pytest.warns(ResultWarning, match="'holey' returned None, NaN or infinity in 1 of 6"):
        assert rlslab.run(RunSpec(**SMALL, metrics="holey")).metrics["holey"] is None


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda trial: trial.innovation, r"returned a value of type ndarray of shape \(80,\)"),
        (lambda trial: "1", "returned a value of type str"),
        (lambda trial: np.complex128(1j), "returned a value of type complex"),
        (lambda trial: 1 / 0, "failed.*: ZeroDivisionError"),
    ],
)
def test_a_fault_names_the_plugin(metric, function, message):
    metric("faulty", function)
    with pytest.raises(InputError, match=f"metric plugin 'faulty' {message}"):
        rlslab.run(RunSpec(**SMALL, metrics="faulty"))


def test_names_are_checked(metric):
    plugin = metric("worst", worst)
    assert RunSpec(metrics=[plugin, plugin(), "worst"]).metrics == ("worst",)
    for taken in ("nis", "holdout_baseline_error", "status", "ratio"):
        with pytest.raises(InputError, match="is taken"):
            metric(taken, worst)
    with pytest.raises(InputError, match="Did you mean 'worst'"):
        rlslab.run(RunSpec(metrics="wurst"))
    with pytest.raises(InputError, match="takes names"):
        RunSpec(metrics=[worst])
    with pytest.raises(InputError, match="needs a name"):
        RunSpec(metrics=[type("Unregistered", (plugin,), {})])
    with pytest.warns(ResultWarning, match="no simulation_fit. It needs measured data"):
        rlslab.run(RunSpec(**SMALL, metrics=["prediction_error", "simulation_fit"]))


def test_a_plugin_wins_over_a_metric_that_is_declared_later(metric, monkeypatch):
    monkeypatch.setitem(DECLARED, "later", MetricInfo("later", "built in"))
    metric("later", lambda trial: 3, heading="mine")
    result = rlslab.run(RunSpec(**SMALL, metrics="later"))
    assert (result.metrics["later"], result.metric_info("later").heading) == (3, "mine")


def test_a_result_keeps_the_declaration(metric, tmp_path):
    metric("gain", worst, higher_is_better=True, heading="my gain")
    result = rlslab.run(RunSpec(**SMALL, metrics="gain"))
    write_record(Record(result), tmp_path / "run")
    registry._plugins["metric"].clear()
    for again in (read_record(tmp_path / "run").result, pickle.loads(pickle.dumps(result))):
        assert (again.spec, again.metrics) == (result.spec, result.metrics)
        assert again.metric_info("gain") == result.metric_info("gain")
        assert again.metric_info("gain").heading == "my gain"


def compared(name, **more):
    return rlslab.compare("rls", grid={"lambda": [0.7, 1]}, rank_by=name, **SMALL | more)


def test_a_positive_loss_is_compared_by_ratios(metric):
    metric("mean_square", lambda trial: (trial.innovation[8:] ** 2).mean())
    own, roots = compared("mean_square").table, compared("prediction_error").table
    columns = ["score", "ratio", "ratio_low", "ratio_high"]
    assert_allclose(own[columns], roots[columns] ** 2)


@pytest.mark.parametrize("sign", [1, -1])
def test_decibels_are_compared_by_paired_differences(metric, sign):
    def misalignment(trial):
        return sign * 10 * np.log10(((trial.theta - trial.truth)[-1] ** 2).sum() / 1e3)

    metric("level", misalignment, higher_is_better=sign < 0)
    found = compared("level")
    best, other = found.rankings[0].entries
    assert best.record.result.spec.value_of("lambda") == 1
    values = [entry.record.result.paired_errors["level"] for entry in (other, best)]
    assert other.ratio is None
    assert_allclose(other.difference, np.subtract(*values).mean())
    assert_allclose(other.interval, stats.ttest_rel(*values).confidence_interval())
    assert found.rankings[0].winner is best


@pytest.mark.parametrize("higher_is_better", [False, True])
def test_a_search_goes_the_metrics_way(metric, higher_is_better):
    sign = -1 if higher_is_better else 1
    metric(
        "shifted",
        lambda t: sign * ((t.theta - t.truth)[225:] ** 2).sum(axis=1).mean() - 7,
        higher_is_better=higher_is_better,
    )
    own, usual = (
        rlslab.compare("rls", "drifting", {"lambda": "best"}, steps=300, trials=4, rank_by=name)
        for name in ("shifted", None)
    )
    assert own.table["lambda"][0] == usual.table["lambda"][0] < 1


def test_measured_data_rank_without_an_interval(metric):
    metric("my_simulation_fit", lambda trial: trial.innovation[60:].std())
    data = rlslab.from_arrays(*log())
    found = rlslab.compare("rls", data, {"lambda": [0.7, 1]}, rank_by="my_simulation_fit")
    assert list(found.table["score"]) == sorted(found.table["my_simulation_fit"])
    assert found.table["ratio_low"].isna().all()


@pytest.mark.parametrize(
    ("function", "failures"),
    [
        (worst, []),
        (lambda t: None if t.truth is None else abs(t.theta - t.truth)[-1].max(), []),
        (lambda t: abs(t.innovation).max(), ["leaves out missing values"]),
        (lambda t: np.random.default_rng().random(), ["depends only on the trial"]),
        (lambda t: t.truth.max(), ["works without a truth", "leaves out missing values"]),
    ],
)
def test_the_contract_finds_the_usual_mistakes(metric, function, failures):
    metric("mine", function)
    assert [check.name for check in check_plugin("mine") if not check.passed] == failures
