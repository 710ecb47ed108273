"""Standard errors and tests hold their nominal levels in simulation."""

import numpy as np
import pytest
from manual import figures
from numpy.testing import assert_allclose

import rlslab
from rlslab.analysis.regressors import constancy_p_value
from rlslab.runtime.backends.base import Wanted

UNEQUAL = {"noise_spread": 10, "block": 2, "noise_correlation": 0.6}
WHITE = {"noise_model": "white"}


@pytest.mark.parametrize(
    ("name", "settings", "data", "data_settings"),
    [
        ("rls", {}, "static", {"noise": 3}),
        ("rls", {"lam": 0.95}, "static", {"condition": 100}),
        ("rls", {"lam": 0.98, "p0": np.inf}, "static", {}),
        ("rls", {"lam": 0.99}, "arx", WHITE),
        ("ls", {"lam": 0.98, "refit_every": 500}, "static", {"missing": 0.2}),
        ("window", {"window": 100}, "static", {}),
        ("wrls", {"lam": 0.95}, "static", UNEQUAL),
        ("kalman", {"q": 1e-4}, "drifting", {}),
        ("kalman", {"lam": 0.98}, "static", {"noise": 2}),
        ("ivrls", {}, "static", {"x_noise": 0.5}),
        ("ivrls", {"lam": 0.99}, "static", {"x_noise": 0.5, "instruments": 6}),
        ("ivrls", {}, "arx", WHITE),
        ("ivrls", {"lam": 0.99}, "arx", WHITE),
        ("ivrls", {"lam": 0.99, "p0": np.inf}, "arx", WHITE),
    ],
)
def test_95_percent_intervals_cover_the_truth(name, settings, data, data_settings):
    job = rlslab.runner.prepare(rlslab.RunSpec(name, data, settings, data_settings, 1000))
    chunk = next(job.chunks(range(1500), 1000))
    backend = job.estimator.make_backend(job.description.shape, 1500)
    backend.feed(chunk.rows.only(job.estimator.accepts), Wanted(every=1000))
    covered = abs(backend.theta() - chunk.truth[:, -1]) < 1.96 * backend.stderr()
    least, most = figures("docs/performance.md", "the true value #% to #% of the time")
    assert least <= 100 * covered.mean() <= most


@pytest.mark.parametrize("p0", [1e8, np.inf])
@pytest.mark.parametrize("name", ["rls", "ls", "ivrls"])
def test_stderr_under_forgetting_is_the_sandwich(name, p0):
    data = rlslab.make_data("static", x_noise=0.3).trial(300)
    z, weights = data.instruments if name == "ivrls" else data.x, 0.97 ** np.arange(300)[::-1]
    estimator = rlslab.make_estimator(name, lam=0.97, p0=p0)
    estimator.run(data.x, data.y, **({"instruments": z} if name == "ivrls" else {}))
    P = np.linalg.inv(z.T * weights @ data.x)
    freedom = weights.sum() - 4 * (weights**2).sum() / weights.sum()
    sigma2 = weights @ (data.y - data.x @ estimator.theta) ** 2 / freedom
    assert_allclose(
        estimator.stderr**2, sigma2 * np.diag(P @ (z.T * weights**2 @ z) @ P.T), rtol=1e-7
    )


@pytest.mark.parametrize(
    ("shape", "imaginary", "p0"), [((18,), 0, 1e8), ((3, 21), 1j, 1e8), ((17,), 0, np.inf)]
)
def test_rows_that_wait_in_a_batch_count_in_the_sandwich(shape, imaginary, p0, tmp_path):
    rng, steps, lam = np.random.default_rng(0), 120, 0.97
    x = rng.standard_normal((steps, *shape)) + imaginary * rng.standard_normal((steps, *shape))
    y = rng.standard_normal(x.shape[:-1])
    y.flat[[50, 103]], variances = np.nan, rng.uniform(1, 4, y.shape)

    def fresh():
        return rlslab.WRLS(lam=lam, p0=p0, form="riccati")

    trace = fresh().run(x, y, noise_cov=variances, stderr=True)
    whole = trace.stderr
    for end in range(100, steps):
        rows, ages = x[:end].reshape(-1, shape[-1]), np.arange(end)[::-1]
        precision = (np.isfinite(y) / variances)[:end].ravel()
        decay = np.repeat(lam**ages, len(rows) // end)
        P = np.linalg.inv(rows.conj().T * (decay * precision) @ rows)
        S = rows.conj().T * (decay**2 * precision) @ rows
        assert_allclose(whole[end - 1] ** 2, np.diag(P @ S @ P).real, rtol=1e-7)
        targets = decay * precision * np.nan_to_num(y[:end].ravel())
        assert_allclose(trace.theta[end - 1], P @ rows.conj().T @ targets, atol=1e-8)
    first = fresh()
    first.run(x[:71], y[:71], noise_cov=variances[:71])
    first.save(tmp_path / "state")
    rest = rlslab.load(tmp_path / "state").run(
        x[71:], y[71:], noise_cov=variances[71:], stderr=True
    )
    np.testing.assert_array_equal(rest.stderr, whole[71:])


def test_weights_are_relative_and_a_noise_covariance_is_absolute():
    data = rlslab.make_data("static").trial(100)

    def stderr(**offered):
        return rlslab.WRLS(p0=np.inf).run(data.x, data.y, stderr=True, **offered).stderr[-1]

    assert_allclose(stderr(weights=100), stderr(weights=1))
    assert_allclose(stderr(noise_cov=100), 10 * np.sqrt(np.diag(np.linalg.inv(data.x.T @ data.x))))


@pytest.mark.parametrize("name", ["rls", "window", "kalman"])
def test_stderr_in_a_trace_is_that_of_each_step(name, monkeypatch):
    monkeypatch.setattr("rlslab.runtime.backends.compiled.SNAPSHOT_VALUES", 1000)
    data, looped = rlslab.make_data("static").trial(250), rlslab.make_estimator(name)
    trace = rlslab.make_estimator(name).run(data.x, data.y, stderr=True, every=3)
    each = [(looped.update(x, y), looped.stderr)[1] for x, y in zip(data.x, data.y, strict=True)]
    assert_allclose(trace.stderr, np.array(each)[trace.step - 1], rtol=1e-12)


def test_false_alarms_come_at_about_the_stated_level():
    noise = np.random.default_rng(0).standard_normal((2000, 300))
    rates = np.mean(
        [
            [
                rlslab.cusum(w).crossed,
                rlslab.cusum_squares(w).crossed,
                rlslab.whiteness(w).p_value < 0.05,
            ]
            for w in noise
        ],
        axis=0,
    )
    assert_allclose(rates, 0.05, atol=0.015)


@pytest.mark.parametrize(("rows", "n"), [(40, 1), (100, 3), (1000, 10)])
def test_constant_parameters_are_rarely_called_changing(rows, n):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(500):
        x = np.column_stack([np.ones(rows), rng.standard_normal((rows, n - 1))])
        noise = rng.standard_normal(rows) * np.linspace(1, 2, rows)
        alarms += constancy_p_value(x, noise - x @ np.linalg.lstsq(x, noise)[0]) < 1e-3
    assert alarms <= 5


@pytest.mark.parametrize("test", [rlslab.cusum, rlslab.cusum_squares, rlslab.whiteness])
@pytest.mark.parametrize("series", [[], [1.0], [2.0] * 50, [np.nan] * 50, [1, np.inf] * 25])
def test_series_that_cannot_be_tested_are_refused(test, series):
    with pytest.raises(rlslab.InputError):
        test(series)


@pytest.mark.parametrize("unit", [1, 1j], ids=["real", "complex"])
def test_the_standard_errors_of_a_large_regression_are_those_of_a_batch_solve(unit):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 60)) + unit * rng.standard_normal((200, 60))
    y = X @ np.ones(60) + rng.standard_normal(200)
    trace = rlslab.RLS(p0=np.inf).run(X, y, stderr=True, every=50)
    variance = np.linalg.lstsq(X, y)[1] / (200 - 60)
    expected = np.sqrt(variance * np.linalg.inv(X.conj().T @ X).diagonal().real)
    assert_allclose(trace.stderr[-1], expected, rtol=1e-10)
    assert np.isinf(trace.stderr[0]).all()
