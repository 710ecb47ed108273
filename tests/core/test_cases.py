"""Small inputs that have broken other libraries, with the right values."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rlslab
from rlslab import DivergenceError, WindupWarning, make_estimator

S = np.arange(5.0)
X, Y = np.column_stack([np.ones(5), S]), np.array([1.0, 3, 2, 5, 4])
LEAST_SQUARES = pytest.mark.parametrize("name", ["rls", "ls", "wrls", "window"])
WINDUP_PROOF = [("directional", True), ("resetting", True), ("auto", False)]


def fitted(x, y, name="rls", **settings):
    estimator = make_estimator(name, **{"p0": np.inf, **settings})
    estimator.run(x, y)
    return estimator


@LEAST_SQUARES
def test_a_straight_line(name):
    estimator = fitted(X, Y, name)
    assert_allclose(estimator.theta, [1.4, 0.8], rtol=1e-13)
    assert_allclose(estimator.stderr, [0.848528, 0.346410], atol=1e-6)
    assert estimator.predict([1, 10]) == pytest.approx(9.4)


def test_recursive_residuals_of_a_straight_line():
    expected = [np.nan, np.nan, -1.224745, 1.095445, -0.948683]
    assert_allclose(rlslab.recursive_residuals(X, Y), expected, atol=1e-6)


@pytest.mark.parametrize(("p0", "theta"), [(1, [0.988372, 0.906977]), (10, [1.336199, 0.818539])])
def test_the_prior_is_a_ridge(p0, theta):
    assert_allclose(fitted(X, Y, p0=p0).theta, theta, atol=1e-6)


@LEAST_SQUARES
@pytest.mark.parametrize(("s", "theta"), [(S * 1e-6, [1.4, 8e5]), (S + 1e6, [-799998.6, 0.8])])
def test_badly_scaled_columns(name, s, theta):
    assert_allclose(fitted(np.column_stack([np.ones(5), s]), Y, name).theta, theta, rtol=1e-9)


@pytest.mark.parametrize(("lam", "theta"), [(1, [1.65, 0.8]), (0.9, [1.752943, 0.751717])])
def test_time_advances_over_a_missing_value(lam, theta):
    assert_allclose(fitted(X, [1, 3, np.nan, 5, 4], lam=lam).theta, theta, atol=1e-6)
    assert_allclose(fitted(X, [1, 3, None, 5, 4], lam=lam).theta, theta, atol=1e-6)
    assert_allclose(fitted(X, np.ma.masked_equal(Y, 2), lam=lam).theta, theta, atol=1e-6)


def test_weights():
    estimator = make_estimator("wrls", p0=np.inf)
    estimator.run(X, Y, weights=[1, 1, 1, 1, 4])
    assert_allclose(estimator.theta, [1.528571, 0.671429], atol=1e-6)


def test_a_weight_of_zero():
    estimator = make_estimator("wrls", p0=np.inf)
    estimator.run(X, Y, weights=[1, 1, 0, 1, 1])
    assert_allclose(estimator.theta, [1.65, 0.8])
    assert_allclose(estimator.stderr, [0.873928, 0.342783], atol=1e-6)


def test_a_weighted_window():
    estimator, weights = make_estimator("window", window=3, p0=np.inf), [1, 1, 1, 1, 4]
    estimator.run(X, Y, weights=weights)
    assert_allclose(estimator.theta, [1.333333, 0.714286], atol=1e-6)
    last = make_estimator("wrls", p0=np.inf)
    last.run(X[2:], Y[2:], weights=weights[2:])
    assert_allclose(estimator.stderr, last.stderr)


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


@pytest.mark.parametrize(
    "form",
    [
        lambda a: (100 * a).astype(np.int16),
        np.ndarray.tolist,
        lambda a: a.astype(np.float32),
        lambda a: a.astype(">f8"),
        lambda a: np.repeat(a, 2, axis=0)[::2],
        np.asfortranarray,
        read_only,
    ],
)
def test_any_kind_of_array(form):
    x, y, looped = form(X), form(Y), make_estimator("rls", p0=np.inf)
    for row, value in zip(x, y, strict=True):
        looped.update(row, value)
    assert_allclose([fitted(x, y).theta, looped.theta], [[1.4, 0.8]] * 2, rtol=1e-13)
    assert_array_equal(x, form(X))
    assert_array_equal(y, form(Y))


@LEAST_SQUARES
@pytest.mark.parametrize("cut", [1, 3])
def test_in_two_calls_or_saved_in_between(name, cut, tmp_path):
    first = fitted(X[:cut], Y[:cut], name)
    first.save(tmp_path / "state")
    for estimator in (first, rlslab.load(tmp_path / "state")):
        assert estimator.run(X[cut:], Y[cut:]).step[-1] == 5
        assert_allclose(estimator.theta, [1.4, 0.8], rtol=1e-13)
        assert_allclose(estimator.stderr, [0.848528, 0.346410], atol=1e-6)


@LEAST_SQUARES
def test_a_regressor_that_starts_late(name):
    x = np.column_stack([np.ones(6), [0, 0, 0, 1, 1, 1]])
    trace = make_estimator(name, p0=np.inf).run(x, [1, 2, 3, 6, 7, 8])
    assert_allclose(trace.theta[[2, 5]], [[2, 0], [2, 5]], atol=1e-13)
    assert np.isinf(trace.trace_p).tolist() == [True] * 3 + [False] * 3


@pytest.mark.parametrize("name", ["rls", "ls"])
def test_equal_columns_give_right_predictions(name):
    x = np.column_stack([X, S])
    estimator = fitted(x, Y, name)
    assert_allclose(estimator.predict(x), 1.4 + 0.8 * S)
    assert_allclose(estimator.stderr, [0.848528, np.inf, np.inf], atol=1e-6)


@pytest.mark.parametrize("lam", [1, 0.99])
@pytest.mark.parametrize("seed", range(4))
def test_columns_that_are_dependent_only_to_rounding_stay_undetermined(seed, lam):
    rng = np.random.default_rng(seed)
    start = 1.7e9 + 1e4 * rng.random(50_000)
    length, other = rng.random(50_000), rng.standard_normal(50_000)
    group = rng.random(50_000) < 0.3
    for x in (
        np.column_stack([start, start + length, start + length - start]),
        np.column_stack([length, other, 0.1 * length - 7 * other]),
        np.column_stack([np.ones(50_000), group, ~group, other]),
    ):
        trace = make_estimator("rls", p0=np.inf, lam=lam).run(x, 2 * length + other)
        assert np.isinf(trace.trace_p).all()


@LEAST_SQUARES
def test_missing_rows_or_none_leave_the_state_alone(name):
    estimator = fitted(X, Y, name)
    theta, P = estimator.theta, estimator.P
    assert np.isnan(estimator.run(X, np.full(5, np.nan)).innovation).all()
    assert estimator.run(np.empty((0, 2)), []).theta.shape == (0, 2)
    assert len(estimator.run([], [])) == 0
    assert_allclose(estimator.theta, theta, rtol=1e-14)
    assert_allclose(estimator.P, P, rtol=1e-14)


@pytest.mark.parametrize("name", ["rls", "ls", "wrls", "kalman"])
def test_complex_data_are_not_conjugated(name):
    x = np.array([1, 1j, -1, -1j])
    assert_allclose(fitted(x[:, None], (2 + 1j) * x, name).theta, [2 + 1j])


def test_a_real_estimator_turns_complex_when_the_data_do():
    estimator = fitted([[1]], [2])
    estimator.update([1], 2 + 2j)
    assert_allclose(estimator.theta, [2 + 1j])


def test_a_block_with_a_missing_component():
    estimator = make_estimator("kalman", p0=1)
    innovation = estimator.update(np.eye(2), [3, np.nan], noise_cov=[[1, 0.5], [0.5, 1]])
    assert_array_equal(innovation, [3, np.nan])
    assert_allclose(estimator.theta, [1.5, 0])
    assert_allclose(estimator.P, np.diag([0.5, 1]))


def test_arx_signs_and_delay(tmp_path):
    u, y = np.random.default_rng(0).standard_normal(50), np.zeros(50)
    for t in range(2, 50):
        y[t] = 0.5 * y[t - 1] + 2 * u[t - 2]
    np.savetxt(tmp_path / "log.txt", np.column_stack([u, y]))
    logged = {"path": str(tmp_path / "log.txt"), "y": "c2", "u": "c1", "na": 1, "nk": 2}
    made = {"a": [-0.5], "b": [2], "nk": 2, "noise": 0}
    for data, settings in (("file", {**logged, "intercept": False}), ("arx", made)):
        for name in ("rls", "ivrls"):
            result = rlslab.run(rlslab.RunSpec(name, data, {"p0": np.inf}, settings, 50, 1))
            assert result.names == ["a1", "b1"]
            assert_allclose(result.theta, [-0.5, 2], rtol=1e-12)


def test_a_window_of_two():
    trace = make_estimator("window", window=2, p0=np.inf).run([[1], [2], [3], [4]], [1, 4, 3, 8])
    assert_allclose(trace.theta[1:, 0], [1.8, 17 / 13, 1.64])


def test_eight_thousand_zero_rows():
    x, y = np.vstack([np.zeros((8000, 2)), X]), np.concatenate([np.zeros(8000), Y])
    plain = make_estimator("rls", lam=0.9)
    with pytest.raises(DivergenceError, match="windup") as raised:
        plain.run(x, y)
    assert plain.steps == raised.value.step - 1 > 6000
    assert np.isfinite(plain.P).all()
    for name, has_lam in WINDUP_PROOF:
        estimator = fitted(x, y, name, p0=1e4, **({"lam": 0.9} if has_lam else {}))
        assert_allclose(estimator.theta, [1.4, 0.8], atol=0.15)


# `resetting` keeps θ and P bounded, and says that its bound leaves parameters undetermined.
@pytest.mark.filterwarnings("error", "ignore:Covariance windup in resetting")
@pytest.mark.parametrize("p0", [1e4, np.inf])
def test_a_constant_regressor_for_a_long_time(p0):
    rng = np.random.default_rng(0)
    x = np.vstack([rng.standard_normal((200, 3)), np.tile([1, 0.3, -0.7], (100_000, 1))])
    y = x @ [1, 2, 3] + 0.1 * rng.standard_normal(len(x))
    for form in ("textbook", "ud", "qr"):
        with pytest.raises((WindupWarning, DivergenceError), match="windup"):
            fitted(x, y, lam=0.98, p0=p0, form=form)
    for name, has_lam in WINDUP_PROOF:
        trace = make_estimator(name, p0=p0, **({"lam": 0.98} if has_lam else {})).run(x, y)
        assert abs(trace.theta[200:] - [1, 2, 3]).max() < 0.2
        assert trace.trace_p[200:].max() <= 3 * min(p0, 1e6)


@pytest.mark.parametrize("form", ["auto", "textbook", "qr"])
def test_ten_million_rows(form):
    rng, estimator = np.random.default_rng(0), make_estimator("rls", lam=0.99, form=form)
    for _ in range(10):
        x = rng.standard_normal((10**6, 4))
        y = x @ [1, 2, 3, 4] + rng.standard_normal(10**6)
        estimator.run(x, y, every=10**6)
    assert_array_equal(estimator.P, estimator.P.T)
    assert np.linalg.eigvalsh(estimator.P).min() > 0
    roots = np.sqrt(0.99) ** np.arange(5000)[::-1]
    batch = np.linalg.lstsq(x[-5000:] * roots[:, None], y[-5000:] * roots)[0]
    assert_allclose(estimator.theta, batch, rtol=0, atol=1e-9)


@pytest.mark.parametrize(
    ("name", "settings", "theta"),
    [
        ("rls", {}, [6 / 11, -2 / 11]),
        ("directional", {}, [11 / 21, -2 / 21]),
        ("resetting", {"p_max": 1}, [8 / 19, -2 / 19]),
    ],
)
def test_one_step_of_each_way_to_forget(name, settings, theta):
    p0 = np.linalg.inv([[2, 1], [1, 3]])
    assert_allclose(fitted([[1, 0]], [1], name, lam=0.5, p0=p0, **settings).theta, theta)


def test_no_p_is_kept_for_each_step():
    x = np.random.default_rng(0).standard_normal((5000, 20))
    y = x.sum(axis=1)
    fitted(x[:50], y[:50], p0=1e4)
    tracemalloc.start()
    fitted(x, y, p0=1e4)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.1e6
