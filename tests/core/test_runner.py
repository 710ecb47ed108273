import dataclasses

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from scipy import signal

import rlslab
from rlslab import InputError, RunSpec, montecarlo, run, runner


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("p0", [1e4, np.inf])
def test_instruments_remove_the_bias_on_the_default_data(p0, seed):
    plain, better = (
        run(RunSpec(name, "arx", {"lam": 0.99, "p0": p0}, seed=seed)).metrics["param_error"]
        for name in ("rls", "ivrls")
    )
    assert better <= 0.4 * plain


@pytest.mark.parametrize(
    "settings", [{}, {"complex": True}, {"x_noise": 1.0, "theta": [1e9, 1, 1, 1]}]
)
def test_the_spread_is_the_standard_deviation_of_batch_solves(settings):
    data, misses = rlslab.make_data("static", **settings), []
    for number in range(30):
        trial = data.trial(200, trial=number)
        misses.append(np.linalg.lstsq(trial.x, trial.y, rcond=None)[0] - trial.theta[-1])
    result = run(RunSpec("rls", "static", {"p0": np.inf}, settings, steps=200, trials=30))
    assert_allclose(result.diagnostics["spread"], np.std(misses, axis=0, ddof=1), rtol=1e-8)


@pytest.mark.parametrize("source", ["auxiliary", "delayed"])
def test_built_instruments_take_lags_of_either_sign_and_go_over_gaps(source):
    data = rlslab.make_data("arx", missing=0.02).trial(40_000)
    for signs in ([1, 1, 1, 1], [-1, -1, 1, 1]):
        estimator = rlslab.IVRLS(na=2, source=source)
        estimator.run(data.x * signs, data.y)
        assert_allclose(estimator.theta * signs, data.theta[0], atol=0.06)


@pytest.mark.parametrize("lam", [0.95, 0.99, 0.998])
def test_tracking_error_matches_theory(lam):
    result = run(RunSpec("rls", "drifting", {"lam": lam}, {"noise": 0.5, "drift": 0.005}, 6000))
    theory = (1 - lam) / (1 + lam) * 0.25 * 4 + lam**2 * 4 * 0.005**2 / (1 - lam**2)
    assert result.metrics["param_error"] ** 2 == pytest.approx(theory, rel=0.15)
    assert result.facts["theory"]["param_error"] ** 2 == pytest.approx(theory, rel=1e-3)
    late = result.curves["step"] > 100
    assert_allclose(
        result.curves["param_error"][late], result.curves["theory_param_error"][late], rtol=0.2
    )


def test_metrics_equal_their_definitions():
    settings = {"complex": True, "block": 2, "noise_spread": 4, "missing": 0.1}
    result = run(RunSpec("wrls", "drifting", {"lam": 0.97}, settings, 1003, 4, 7))
    trials = [rlslab.make_data("drifting", **settings).trial(1003, 7, trial) for trial in range(4)]
    traces = [
        rlslab.WRLS(lam=0.97).run(t.x, t.y, noise_cov=t.noise_cov, details=True) for t in trials
    ]
    theta, e, trace_p, variance = (
        np.array([getattr(trace, name) for trace in traces])
        for name in ("theta", "innovation", "trace_p", "innovation_variance")
    )
    error = (abs(theta - [t.theta for t in trials]) ** 2).sum(axis=2)
    parts = np.concatenate([e.real, e.imag], axis=2)
    mean, var = np.nanmean(parts[:, 752:]), np.nanvar(parts[:, 752:])
    expected = {
        "param_error": np.sqrt(error[:, 752:].mean()),
        "trace_p": trace_p[:, 752:].mean(),
        "innovation_mean": mean,
        "innovation_var": var,
        "innovation_lag1": np.nanmean((parts[:, 752:] - mean) * (parts[:, 751:-1] - mean)) / var,
        "prediction_error": np.sqrt(np.nanmean(abs(e[:, 100:]) ** 2)),
        "nis": np.nanmean((abs(e) ** 2 / variance)[:, 752:]),
        "diverged": 0,
    }
    assert result.metrics == pytest.approx(expected, rel=1e-10)
    assert_allclose(result.theta, theta[:, -1].mean(axis=0))
    assert_allclose(result.errors, error[:, 752:].mean(axis=1))
    rows = result.curves["step"] - 1
    assert_allclose(result.curves["param_error"], np.sqrt(error[:, rows].mean(axis=0)))
    assert_array_equal(result.curves["theta"], theta[0, rows])


@pytest.mark.parametrize(
    "spec",
    [
        RunSpec("ivrls", "arx", {"lam": 0.99}, {"missing": 0.05}, 700, 230),
        RunSpec("kalman", "drifting", {"q": 1e-4}, {"noise_spread": 3}, 700, 23),
        RunSpec("ls", "static", {}, {}, 700, 5),
        RunSpec("rls", "static", {"lam": 0.1}, {"idle": "zero", "idle_until": 0.69}, 700, 40),
    ],
    ids=lambda spec: spec.estimator,
)
def test_results_do_not_depend_on_chunks_or_threads(spec, monkeypatch):
    def outcome(chunk_values, threads):
        monkeypatch.setattr(montecarlo, "CHUNK_VALUES", chunk_values)
        return {**dataclasses.asdict(run(spec, threads=threads)), "seconds_per_sample": None}

    whole = outcome(1 << 22, 1)
    assert_equal(outcome(500, 2), whole)
    assert_equal(outcome(20_000, 3), whole)


def test_diverged_trials_are_counted_and_the_others_scored():
    result = run(
        RunSpec("rls", "static", {"lam": 0.1}, {"idle": "zero", "idle_until": 0.6825}, 700)
    )
    assert result.status == "diverged"
    assert 0 < result.metrics["diverged"] == np.isnan(result.errors).sum() < 100
    assert result.metrics["param_error"] == pytest.approx(np.sqrt(np.nanmean(result.errors)))
    assert result.curves["diverged"][[0, -1]].tolist() == [0, result.metrics["diverged"]]


@pytest.mark.parametrize("steps", [1, 2, 5])
@pytest.mark.parametrize("name", ["rls", "ls", "ivrls", "auto"])
def test_tiny_runs_finish(name, steps):
    result = run(RunSpec(name, "arx", {"p0": np.inf}, steps=steps, trials=1))
    assert result.status == "finished"
    assert np.isfinite(result.theta).all()


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (RunSpec("ivrls", "static"), "needs instruments"),
        (RunSpec("ivrls", "arx", {}, {"b": []}), "needs instruments"),
        (RunSpec("els", "static", {}, {"complex": True}), "real data only"),
        (RunSpec("els", "static", {}, {"block": 2}), "not blocks"),
        (RunSpec("rls", "static", {"p0": [1, 2]}), "p0 has size 2, but there are 4"),
        (RunSpec("kalman", "static", {"r": [1, 2]}), "^r has size 2"),
        (RunSpec("window", "static", {"window": 3}), "at least 4"),
        (RunSpec("ivrsl"), "Did you mean 'ivrls'"),
        (RunSpec(trials=0), "trials is 0"),
    ],
)
def test_what_has_no_meaning_is_refused_before_any_work(spec, message):
    with pytest.raises(InputError, match=message):
        rlslab.runner.prepare(spec)


def test_a_file_is_fitted_scored_and_written_row_by_row(tmp_path, monkeypatch):
    monkeypatch.setattr(montecarlo, "CHUNK_VALUES", 400)
    rng = np.random.default_rng(0)
    u = rng.standard_normal(500)
    y = signal.lfilter([0, 2], [1, -0.8], u) + 0.1 * rng.standard_normal(500)
    pd.DataFrame({"t": 0.5 * np.arange(500), "u": u, "y": y}).to_csv(
        tmp_path / "log.csv", index=False
    )
    data = {"path": str(tmp_path / "log.csv"), "y": "y", "u": "u", "na": 1, "time": "t"}
    spec, frames = RunSpec("rls", "file", {}, {**data, "intercept": False, "holdout": 0.3}), []
    result = run(spec, on_rows=frames.append)

    x = np.column_stack([-y[:-1], u[:-1]])
    a, b = np.linalg.lstsq(x[:349], y[1:350])[0]
    simulated = signal.lfilter([b], [1, a], u[:-1])[349:]
    assert_allclose(result.theta, [a, b])
    assert_allclose(
        result.metrics["holdout_prediction_error"] ** 2, np.mean((y[350:] - x[349:] @ [a, b]) ** 2)
    )
    assert_allclose(
        result.metrics["holdout_simulation_error"] ** 2, np.mean((y[350:] - simulated) ** 2)
    )
    assert_allclose(result.facts["arx"]["static_gain"], [b / (1 + a)])
    assert_allclose(result.facts["arx"]["time_constants"], [-0.5 / np.log(-a)])

    rows = pd.concat(frames)
    trace = rlslab.RLS(p0=np.inf).run(x[:349], y[1:350], stderr=True)
    assert_array_equal(rows.t, 0.5 * np.arange(1, 350))
    assert_array_equal(rows[["a1", "b1"]], trace.theta)
    assert_allclose(rows[["stderr_a1", "stderr_b1"]], trace.stderr)
    assert_allclose(run(spec).curves["stderr"], result.curves["stderr"])


def test_threads_stay_within_a_schedulers_allowance(monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "1")
    assert runner.available_threads() == 1
