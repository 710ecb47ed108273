"""Recursive prediction error, against its definition, a batch optimiser and the bound."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, signal

import rlslab
from rlslab import RPEM, InputError, RunSpec

NOISE = {
    "oe": {},
    "armax": {"noise_model": "coloured"},
    "bj": {"noise_model": "box_jenkins", "c": [0.5]},
}
TRUTH = [-1.5, 0.7, 1.0, 0.5]


def trial(structure="oe", steps=600, seed=0):
    return rlslab.make_data("arx", **NOISE[structure]).trial(steps, seed)


def twin(x, y, na, nc, nd, lam, p0):
    """From the equations, with the information matrix and whole series in place of filters."""
    T, m = x.shape
    n, pad = m + nc + nd, 5
    theta, omega, path = np.zeros(n), np.eye(n) / p0, []
    w, v, eps = np.zeros((3, T + pad))
    over_f, psi = np.zeros((2, T + pad, n))
    cost = count = extra = 0

    def past(series, t, order):
        return series[t - 1 - np.arange(order)]

    def is_stable(a):
        return (abs(np.roots([1, *a])) < 1).all()

    for row, t in enumerate(range(pad, T + pad)):
        starting = row < 10 * n
        a, c, d = theta[:na], theta[m : m + nc], theta[m + nc :]
        chi = gradient = np.append(x[row], np.zeros(nc + nd))
        if not starting:
            plant = np.append(-past(w, t, na), x[row, na:])
            noise = np.append(past(eps, t, nc), -past(v, t, nd))
            chi = np.append(plant, noise)
            over_f[t, :m] = plant - a @ past(over_f, t, na)[:, :m]
            gradient = over_f[t] + d @ past(over_f, t, nd)
            gradient[m:] = noise
            gradient = psi[t] = gradient - c @ past(psi, t, nc)
        now, extra = max(lam - extra, 0.95), 0.99 * extra
        error, omega = y[row] - chi @ theta, now * omega
        cost = now * cost + error**2 / (1 + gradient @ np.linalg.solve(omega, gradient))
        count, omega = now * count + 1, omega + np.outer(gradient, gradient)
        step = np.linalg.solve(omega, gradient) * error
        trials = (theta + step / 2**k for k in range(11))
        good = (s for s in trials if starting or (is_stable(s[:na]) and is_stable(s[m : m + nc])))
        theta = next(good, theta)
        w[t] = y[row] if starting else chi[:m] @ theta[:m]
        v[t], eps[t] = y[row] - w[t], 0 if starting else y[row] - chi @ theta
        if row == 10 * n - 1:
            assert is_stable(theta[:na])
            omega[m:, m:] += np.eye(nc + nd) * cost / count / 0.1
            extra = min(0.05, 0.25 / n)
        path.append(theta)
    return np.array(path), np.linalg.inv(omega)


@given(st.sampled_from(list(NOISE)), st.sampled_from([1.0, 0.98]), st.integers(0, 99))
def test_it_follows_its_definition(structure, lam, seed):
    data = trial(structure, 250, seed)
    estimator = RPEM(na=2, structure=structure, lam=lam, p0=100)
    trace = estimator.run(data.x, data.y)
    orders = {"oe": (2, 0, 0), "armax": (0, 2, 0), "bj": (2, 2, 2)}[structure]
    theta, P = twin(data.x, data.y, *orders, lam, 100)
    assert_allclose(trace.theta, theta, atol=1e-7)
    assert_allclose(estimator.P, P, atol=1e-7)


@pytest.mark.parametrize("structure", NOISE)
def test_it_comes_near_the_bound_and_never_fails(structure):
    result = rlslab.run(
        RunSpec("rpem", "arx", {"structure": structure}, NOISE[structure], 2000, 300)
    )
    assert result.metrics["diverged"] == 0
    assert np.sqrt(result.errors.max()) < 0.2
    assert 0.85 < (result.metrics["param_error"] / result.facts["bound"]["param_error"]) ** 2 < 1.4
    assert result.notes == []


def test_the_bound_is_the_inverse_of_a_long_records_information():
    u, (a1, a2, b1, b2) = np.random.default_rng(0).choice([-1.0, 1.0], 400_000), TRUTH
    w = signal.lfilter([0, b1, b2], [1, a1, a2], u)
    lags = np.column_stack([-np.roll(w, 1), -np.roll(w, 2), np.roll(u, 1), np.roll(u, 2)])
    gradient = signal.lfilter([1, -0.85], np.convolve([1, 0.5], [1, a1, a2]), lags, axis=0)
    expected = np.linalg.inv(gradient.T @ gradient / len(u)).trace()
    assert_allclose(rlslab.make_data("arx", **NOISE["bj"]).describe(10).bound, expected, rtol=0.02)


@pytest.mark.parametrize("lam", [1.0, 0.995])
def test_its_intervals_cover(lam):
    covered = []
    for seed in range(300):
        data, estimator = trial(steps=1500, seed=seed), RPEM(na=2, lam=lam)
        estimator.run(data.x, data.y, every=1500)
        covered.append(abs(estimator.theta - TRUTH) < 1.96 * estimator.stderr)
    assert 0.92 < np.mean(covered) < 0.975


def test_it_follows_a_plant_that_changes():
    result = rlslab.run(RunSpec("rpem", "arx", {"lam": 0.99}, {"b_after": [2, 0.5]}, 2000, 20))
    assert_allclose(result.theta, [-1.5, 0.7, 2, 0.5], atol=0.06)


@pytest.mark.parametrize("structure", NOISE)
def test_passes_find_the_minimum_that_a_general_optimiser_finds(structure):
    data = trial(structure)
    x, y = data.x, data.y
    noise = {"oe": {}, "armax": {"nc": 2}, "bj": {"nc": 1, "nd": 1}}[structure]

    def errors(theta):
        if structure == "armax":
            return signal.lfilter([1], [1, *theta[4:6]], y - x @ theta[:4])
        output = signal.lfilter([1], [1, *theta[:2]], x[:, 2:] @ theta[2:4], zi=theta[-2:])[0]
        c, d = theta[4:6] * (structure == "bj")
        return signal.lfilter([1, d], [1, c], y - output)

    best = optimize.least_squares(errors, [*TRUTH, 0, 0, 0, 0], xtol=1e-14, ftol=1e-14)
    estimator = RPEM(na=2, structure=structure, passes=50, **noise)
    trace = estimator.run(x, y)
    n = len(estimator.theta)
    assert_allclose(estimator.theta, best.x[:n], atol=2e-4)
    assert_array_equal(trace.theta[0], estimator.theta)
    assert_allclose(trace.innovation, best.fun, atol=5e-3)
    jacobian = best.jac[:, :n]
    expected = np.sqrt(np.diag(np.linalg.inv(jacobian.T @ jacobian)) * best.fun.var())
    assert_allclose(estimator.stderr, expected, rtol=0.05)


def test_after_its_passes_it_goes_on_recursively(tmp_path):
    data, first = trial(steps=3000), RPEM(na=2, passes=50)
    first.run(data.x[:500], data.y[:500])
    first.save(tmp_path / "state")
    again, whole = rlslab.load(tmp_path / "state"), RPEM(na=2, passes=50)
    rest = again.run(data.x[500:], data.y[500:])
    assert_array_equal(rest.theta, first.run(data.x[500:], data.y[500:]).theta)
    whole.run(data.x, data.y)
    assert (abs(again.theta - whole.theta) < 0.5 * whole.stderr).all()


@pytest.mark.parametrize("passes", [1, 50])
def test_offsets_units_and_the_sign_of_the_lags_change_no_dynamics(passes):
    # With this seed least squares hands over an unstable model, which must be mended.
    for data in (trial(), rlslab.make_data("arx", a=[-1.9, 0.9025], noise=0.01).trial(600, 4)):
        x, ones = data.x, np.ones((600, 1))
        variants = [
            (np.hstack([x, ones]), data.y, 1),
            (np.hstack([np.add(x, [-500, -500, 30, 30]), ones]), data.y + 500, 1),
            (np.hstack([x * [1e-4, 1e-4, 1e3, 1e3], ones]), data.y * 1e-4, 1),
            (np.hstack([x * [-1, -1, 1, 1], ones]), data.y, -1),
        ]
        poles = [
            s * RPEM(na=2, p0=np.inf, passes=passes).run(x, y).theta[-1, :2] for x, y, s in variants
        ]
        assert_allclose(poles, [poles[0]] * 4, atol=1e-5)


@pytest.mark.parametrize("passes", [1, 50])
def test_gaps_in_the_output_and_in_the_input(passes):
    rng = np.random.default_rng(1)
    u = rng.choice([-1.0, 1.0], 4000)
    y = signal.lfilter([0, 1, 0.5], [1, -1.5, 0.7], u) + rng.standard_normal(4000)
    y[rng.random(4000) < 0.05] = u[rng.random(4000) < 0.01] = u[2000:2100] = np.nan
    data = rlslab.from_frame({"u": u, "y": y}, y="y", u="u", na=2, nb=2, intercept=False)
    result = rlslab.run(RunSpec("rpem", data, {"passes": passes}))
    assert (abs(result.theta - TRUTH) < [0.02, 0.02, 0.07, 0.09]).all()


def test_box_jenkins_and_a_reference_are_unbiased_in_a_loop():
    loop = {"feedback": 0.15, **NOISE["bj"]}

    def bias(name, **settings):
        result = rlslab.run(RunSpec(name, "arx", settings, loop, 5000, 30), remedies=False)
        return np.linalg.norm(result.theta[:4] - TRUTH)

    assert bias("rpem", structure="bj", nc=1, nd=1) < 0.02 > bias("ivrls")
    assert bias("rpem") > 0.1


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda d: RPEM().run(d.x, d.y), "Set na"),
        (lambda d: RPEM(na=5).run(d.x, d.y), "at most 4"),
        (lambda d: RPEM(nc=1), "has no nc"),
        (lambda d: RPEM(structure="armax", nd=1), "has no nd"),
        (lambda d: RPEM(passes=5, p0=1), "without a prior"),
        (lambda d: RPEM(na=2, passes=5).update(d.x[0], d.y[0]), "whole record"),
        (lambda d: rlslab.run(RunSpec(RPEM(passes=5))), "simulation"),
        (lambda d: rlslab.run(RunSpec(RPEM(na=1))), "2 lags"),
        (lambda d: rlslab.stream([], RPEM(passes=5), y="y", u="u"), "all the rows"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(InputError, match=message):
        make(trial())
