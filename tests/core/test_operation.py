"""The estimators for long operation, with default settings, where each should shine."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import rlslab
from rlslab import RunSpec, make_data, make_estimator

SEEDS = pytest.mark.parametrize("seed", range(3))
LAMBDAS = [1, *(1 - 1 / np.geomspace(3, 10_000, 30))]


def mean_square(name, trials, **settings):
    """Over the last three quarters of the steps."""
    errors = [make_estimator(name, **settings).run(t.x, t.y).theta - t.theta for t in trials]
    return np.mean([(error[len(error) // 4 :] ** 2).sum(axis=1).mean() for error in errors])


def drawn(data, seed, steps=8000, count=6, **settings):
    return [make_data(data, **settings).trial(steps, seed, trial) for trial in range(count)]


@SEEDS
@pytest.mark.filterwarnings("ignore:Covariance windup in resetting")
@pytest.mark.parametrize("level", [0, 1], ids=["zero", "constant"])
@pytest.mark.parametrize("name", ["directional", "resetting", "auto"])
def test_idling_then_a_change(name, level, seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((103_000, 4))
    x[1000:101_000] = level * np.roll([1e-3, 1, -2, 0.5], seed)
    truth = np.where(np.arange(len(x))[:, None] < 101_000, [1, 2, 3, 4], [2, 0, 3, 5])
    y = (x * truth).sum(axis=1) + 0.1 * rng.standard_normal(len(x))
    trace = make_estimator(name, **({} if name == "auto" else {"lam": 0.98})).run(x, y)
    error = abs(trace.theta - truth).max(axis=1)
    assert error[1000:101_000].max() < 0.15
    assert trace.trace_p[1000:].max() <= 4e4 * (1 + 1e-9)
    assert error[-200:].max() < 0.1


@SEEDS
@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({"drift": 0.001}, 1.25),
        ({"drift": 0.05}, 1.25),
        ({"motion": "sine", "period": 2000}, 1.25),
        ({"motion": "jumps", "period": 1500}, 1),
        ({"motion": "alternating", "period": 2000, "drift": 0.03}, 1),
        ({"drift": 0}, 1.6),
    ],
    ids=["slow", "fast", "sine", "jumps", "alternating", "static"],
)
def test_auto_against_the_best_lambda_in_hindsight(settings, limit, seed):
    trials = drawn("drifting", seed, n=5, **settings)
    best = min(mean_square("rls", trials, lam=lam) for lam in LAMBDAS)
    assert mean_square("auto", trials) < limit * best


def test_auto_does_not_fall_behind_on_long_static_runs():
    trials = drawn("static", 0, steps=128_000, n=5)
    assert mean_square("auto", trials) < 1.5 * mean_square("rls", trials)


@pytest.mark.parametrize("name", ["auto", "variable", "robust"])
@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_the_units_of_y_do_not_matter(name, unit):
    data = make_data("drifting", motion="jumps").trial(3000)
    plain, scaled = (make_estimator(name).run(data.x, data.y * u).theta for u in (1, unit))
    assert_allclose(scaled / unit, plain, rtol=0, atol=1e-7)


@pytest.mark.parametrize("name", ["auto", "variable"])
def test_the_effective_lambda_drops_at_a_jump(name):
    data = make_data("drifting", motion="jumps", period=2000, noise=0.1).trial(4000)
    lam = make_estimator(name).run(data.x, data.y).signals["effective_lambda"]
    assert lam[2000:2030].min() < 0.9 < 0.995 < min(lam[1900:2000].mean(), lam[-100:].mean())


@SEEDS
@pytest.mark.parametrize("lam", [1, 0.99])
def test_robust_shrugs_off_spikes(lam, seed):
    def error(name, outliers):
        spec = RunSpec(name, "static", {"lam": lam}, {"outliers": outliers}, seed=seed)
        return rlslab.run(spec).metrics["param_error"]

    assert error("robust", 0.05) < 1.5 * error("rls", 0) < error("rls", 0.05) / 10


@SEEDS
@pytest.mark.parametrize("noise", [0, 0.01, 1])
def test_robust_follows_a_real_jump(noise, seed):
    data = make_data(
        "drifting", motion="jumps", period=1000, amplitude=10, noise=noise, outliers=0.05
    )
    trial = data.trial(2000, seed)
    trace = make_estimator("robust", lam=0.98).run(trial.x, trial.y)
    assert abs(trace.theta - trial.theta)[1700:].max() < 0.7 * noise + 0.01


@SEEDS
def test_els_finds_an_armax_system_that_biases_rls(seed):
    def result(name):
        return rlslab.run(RunSpec(name, "arx", {}, {"noise_model": "coloured"}, 20_000, 5, seed))

    extended = result("els")
    assert extended.names == ["a1", "a2", "b1", "b2", "c1", "c2"]
    assert_allclose(extended.truth, [-1.5, 0.7, 1, 0.5, -0.7, 0.2])
    assert_allclose(extended.theta, extended.truth, atol=0.02)
    assert result("rls").metrics["param_error"] > 0.2


@SEEDS
def test_window_forgets_a_spike_completely(seed):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((10**6 + 77, 4))
    y = x @ [1, 2, 3, 4] + rng.standard_normal(len(x))
    x[500_000], y[-201] = 1e8, 1e8
    estimator = make_estimator("window")
    estimator.run(x, y, every=len(x))
    assert_allclose(estimator.theta, np.linalg.lstsq(x[-200:], y[-200:])[0], rtol=0, atol=1e-8)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("lam", [0.8, 0.99])
@pytest.mark.parametrize("p0", [1e-9, 1e4, 1e12, np.inf])
def test_no_windup_warning_on_well_excited_data(p0, lam):
    data = make_data("static").trial(50_000)
    trace = make_estimator("rls", lam=lam, p0=p0).run(data.x * [1, 1e3, 1e-3, 1], data.y)
    assert np.isfinite(trace.trace_p[-1])


def test_windup_is_reported_once_and_by_update_too():
    estimator = make_estimator("rls", lam=0.9)
    estimator.run(np.tile(np.eye(2), (20, 1)), np.ones(40))
    with pytest.warns(rlslab.WindupWarning, match="directional") as caught:
        for _ in range(300):
            estimator.update(np.array([1.0, 0.0]), 1.0)
    assert len(caught) == 1
    assert estimator.steps == 340


@pytest.mark.parametrize("idle_row", [[0, 0], [1, 1]])
def test_the_batch_solve_says_when_it_has_forgotten_its_rows(idle_row):
    x = np.vstack([np.eye(2), np.tile(idle_row, (3000, 1))])
    estimator = make_estimator("ls", lam=0.5)
    with pytest.raises(rlslab.DivergenceError, match="cause is covariance windup"):
        estimator.run(x, x @ [1, 2])
    assert np.isfinite(estimator.theta).all()
