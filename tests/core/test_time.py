"""Forgetting, windows and drift in time, against pandas and batch solves."""

import datetime
import pickle
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rlslab
from rlslab import LS, RLS, WRLS, InputError, Kalman, Window
from rlslab.models.problem import run_on

inf = np.inf
D, Y = pd.DataFrame({"const": 1.0, "s": np.arange(5.0)}), [1, 3, 2, 5, 4]
RNG = np.random.default_rng(3)
X = np.column_stack([np.ones(120), RNG.standard_normal((120, 2))])
y = X @ [1, 2, -1] + RNG.standard_normal(120)
# Whole numbers, with equal stamps and rows that are exactly one window old.
TIMES = RNG.integers(0, 4, 120).cumsum()
DATES = pd.Timestamp("2024-03-28", tz="Europe/Berlin") + pd.to_timedelta(TIMES, "h")
TIMED = [
    RLS(half_life="20h"),
    LS(half_life="20h", refit_every=7),
    Window(duration="40h"),
    Kalman(q=0.01, q_per="1h", half_life="9D"),
]


def weighted_fit(x, y, weights):
    """θ, its standard errors, σ and R², for weights that forget."""
    P = np.linalg.inv(x.T * weights @ x)
    theta = P @ (x.T * weights @ y)
    residual_sum = weights @ (y - x @ theta) ** 2
    sigma2 = residual_sum / (weights.sum() - x.shape[1] * (weights @ weights) / weights.sum())
    total = weights @ (y - np.average(y, weights=weights)) ** 2
    stderr = np.sqrt(sigma2 * np.diag(P @ (x.T * weights**2 @ x) @ P))
    return [*theta, *stderr, np.sqrt(sigma2), 1 - residual_sum / total]


def row_of(trace, t):
    return [*trace.theta[t], *trace.stderr[t], trace.sigma[t], trace.r_squared[t]]


def test_case_70():
    times = [0, 1, 2, 6, 7]
    found = RLS(p0=inf, half_life=2).run(D, Y, times=times).theta[-1]
    assert_allclose(found, [2.161560, 0.578662], atol=1e-6)
    assert_allclose(Window(p0=inf, duration=6).run(D, Y, times=times).theta[-1], [2 / 3, 1])


def test_case_71():
    estimator = Kalman(q=0.01, q_per=1, r=1, p0=1)
    estimator.run(np.ones(5), [np.nan, 0, 0, 10, 10], times=[0, 1, 2, 1000, 1001])
    assert_allclose(estimator.theta, 9.540248, atol=1e-6)


def test_case_72():
    trace = RLS(p0=inf).run(D, Y, details=True)
    assert_allclose([trace.sigma[-1], trace.r_squared[-1]], [1.095445, 0.64], atol=1e-6)
    assert np.isnan(trace.sigma[:2]).all()
    assert list(trace.to_frame())[-2:] == ["sigma", "r_squared"]
    assert RLS().run(D, Y).sigma is None
    assert rlslab.NLMS().run(D, Y, details=True).r_squared is None


def test_a_mean_is_that_of_pandas():
    series = pd.Series(np.where(np.arange(120) % 9 == 4, np.nan, y), DATES)
    ones = pd.Series(1.0, DATES)
    found = RLS(p0=inf, half_life="7h").run(ones, series).theta[:, 0]
    assert_allclose(found, series.ewm(halflife="7h", times=DATES).mean(), rtol=1e-12)
    found = Window(p0=inf, duration="12h").run(ones, series, details=True)
    assert_allclose(found.theta[:, 0], series.rolling("12h").mean(), rtol=1e-12)
    assert_allclose(found.sigma, series.rolling("12h").std(), rtol=1e-10)
    found = RLS(p0=inf, half_life=5).run(ones, series).theta[:, 0]
    assert_allclose(found, series.ewm(halflife=5).mean(), rtol=1e-12)


@pytest.mark.parametrize(
    "estimator",
    [
        RLS(p0=inf, half_life=15),
        RLS(p0=1e12, half_life=15),
        LS(p0=inf, half_life=15, refit_every=1),
        Window(p0=inf, duration=30),
    ],
    ids=repr,
)
def test_rows_equal_a_batch_solve(estimator):
    trace = estimator.run(X, y, times=TIMES, stderr=True, details=True)
    for t in range(12, 120):
        ages = TIMES[t] - TIMES[: t + 1]
        weights = 1.0 * (ages < 30) if estimator.name == "window" else 0.5 ** (ages / 15)
        assert_allclose(row_of(trace, t), weighted_fit(X[: t + 1], y[: t + 1], weights), rtol=1e-8)


@pytest.mark.parametrize("name", ["variable", "robust", "resetting", "els", "ivrls"])
def test_even_steps_are_a_lambda(name):
    extra = {"instruments": X + 0.1} if name == "ivrls" else {}
    by_rows = rlslab.make_estimator(name, lam=0.5 ** (1 / 20), p0=inf).run(X, y, **extra)
    timed = rlslab.make_estimator(name, half_life=60, p0=inf)
    trace = timed.run(X, y, times=3 * np.arange(120), interval=0.9, **extra)
    assert_allclose(trace.theta[20:], by_rows.theta[20:], rtol=1e-6)
    assert np.isfinite(timed.predict_interval(X[:3])).all()


def test_drift_and_its_smoother_equal_a_batch_solve():
    x, times, q = X[:30, :2], TIMES[:30] + np.arange(30) / 100, 0.05
    # All the rows' parameters at once, with the covariance of a random walk.
    prior = np.kron(4 + q / 2 * (np.minimum.outer(times, times) - times[0]), np.eye(2))
    design = np.kron(np.eye(30), np.ones(2)) * x.ravel()
    P = np.linalg.inv(np.linalg.inv(prior) + design.T @ design)
    estimator = Kalman(q=q, q_per=2, p0=4)
    smoothed = estimator.smooth(x, y[:30], times=times)
    assert_allclose(smoothed.theta.ravel(), P @ design.T @ y[:30], rtol=1e-8)
    assert_allclose(smoothed.stderr.ravel(), np.sqrt(P.diagonal()), rtol=1e-8)
    assert_allclose(estimator.run(x, y[:30], times=times).theta[-1], smoothed.theta[-1])


def test_smoothing_forgets_both_ways():
    found = RLS(p0=inf, half_life=10).smooth(X, y, times=TIMES).theta
    for t in (0, 50, 119):
        assert_allclose(found[t], weighted_fit(X, y, 0.5 ** (abs(TIMES - TIMES[t]) / 10))[:3])


@pytest.mark.parametrize("estimator", TIMED, ids=repr)
def test_time_goes_on_across_calls_and_files(estimator, tmp_path):
    whole, parts = estimator.replace(), estimator.replace()
    expected = whole.run(X, y, times=DATES, details=True)
    parts.run(X[:50], y[:50], times=DATES[:50])
    parts.save(tmp_path / "saved")
    parts = rlslab.load(tmp_path / "saved")
    errors = [parts.update(X[t], y[t], time=DATES[t].tz_convert("UTC")) for t in range(50, 90)]
    rest = parts.run(X[90:], y[90:], times=DATES[90:], details=True)
    assert_array_equal(errors, expected.innovation[50:90])
    assert_array_equal(parts.stderr, whole.stderr)
    parts.run(X, -y, times=DATES + (DATES[-1] - DATES[0]))
    if expected.sigma is not None:
        assert_allclose(pickle.loads(pickle.dumps(rest)).r_squared, expected.r_squared[90:])


@pytest.mark.parametrize("estimator", TIMED, ids=repr)
def test_each_group_has_its_own_time(estimator):
    groups, dates = np.arange(120) % 2, DATES - pd.to_timedelta(np.arange(120) % 2 * 99, "D")
    found = estimator.run_groups(X, y, groups, times=dates, details=True).group(1)
    alone = estimator.replace().run(X[1::2], y[1::2], times=dates[1::2], details=True)
    pd.testing.assert_frame_equal(found.to_frame(), alone.to_frame())
    with pytest.raises(InputError, match="backwards in row 3, within group 0"):
        estimator.run_groups(X, y, np.arange(120) % 3, times=dates)


@pytest.mark.parametrize(
    "times",
    [
        pd.Series(DATES),
        pd.Series(DATES).convert_dtypes(dtype_backend="pyarrow"),
        DATES.tz_convert(None).to_numpy().astype("M8[m]"),
        list(DATES.to_pydatetime()),
        [date.isoformat() for date in DATES],
        pl.Series(pd.Series(DATES)),
        DATES.tz_convert(None).to_period("h"),
        DATES - DATES[0],
    ],
    ids=lambda times: type(times).__name__,
)
def test_stamps_of_every_kind(times):
    expected = RLS(half_life=24).run(X, y, times=TIMES).theta
    for length in ("1D", "24h", datetime.timedelta(days=1), np.timedelta64(1, "D")):
        assert_allclose(RLS(half_life=length).run(X, y, times=times).theta, expected, rtol=1e-9)


def test_stamps_keep_their_digits():
    expected = Window(duration=30).run(X, y, times=TIMES).theta
    since_1970 = 1_700_000_000 * 10**9 + TIMES
    for length, times in ((30, since_1970), ("30ns", since_1970.astype("M8[ns]")), (3, TIMES / 10)):
        assert_array_equal(Window(duration=length).run(X, y, times=times).theta, expected)


@pytest.mark.parametrize("estimator", TIMED[:1] + TIMED[2:], ids=repr)
def test_a_row_without_a_stamp_is_missing(estimator):
    is_dated = np.arange(120) % 11 != 0
    trace = estimator.replace().run(X, y, times=DATES.where(is_dated))
    without = estimator.replace().run(X[is_dated], y[is_dated], times=DATES[is_dated])
    assert_array_equal(np.isnan(trace.innovation), ~is_dated)
    assert_allclose(trace.theta[is_dated], without.theta, rtol=1e-9)


@pytest.mark.parametrize("is_filled", [False, True])
@pytest.mark.parametrize(
    "estimator",
    [RLS(half_life=15), RLS(half_life=15, p0=inf), LS(half_life=15), Window(duration=500)],
    ids=repr,
)
def test_after_a_very_long_gap_only_new_rows_count(estimator, is_filled):
    # The gap is one step, or 60 missing rows.
    times, own = TIMES + 1e9 * np.arange(120).clip(20, 80 if is_filled else 21), y.copy()
    own[20:80] = np.nan
    with warnings.catch_warnings(action="ignore", category=rlslab.WindupWarning):
        estimator = estimator.replace()
        trace = estimator.run(X, own, times=times)
    weights = np.ones(40) if estimator.name == "window" else 0.5 ** ((TIMES[-1] - TIMES[80:]) / 15)
    assert np.isfinite(trace.theta).all()
    expected = weighted_fit(X[80:], y[80:], weights)[:6]
    assert_allclose([*estimator.theta, *estimator.stderr], expected, rtol=1e-9)


def test_blocks_and_complex_numbers():
    x, z = (X * [1, 1j, 1]).reshape(60, 2, 3), (y + 1j * y[::-1]).reshape(60, 2)
    for estimator in (WRLS(p0=inf, half_life=9), Window(p0=inf, duration=20)):
        in_turn = estimator.replace().run(x.reshape(120, 3), z.ravel(), times=TIMES[:60].repeat(2))
        assert_allclose(estimator.run(x, z, times=TIMES[:60]).theta[5:], in_turn.theta[11::2])


def test_samples_carry_their_times():
    samples = rlslab.Samples(X, y, times=pd.Series(DATES)).as_arrays({}).during(slice(10, None))
    expected = TIMED[0].replace().run(X[10:], y[10:], times=DATES[10:]).theta
    assert_array_equal(run_on(TIMED[0].replace(), samples).theta, expected)
    assert_array_equal(run_on(RLS(), samples).theta, RLS().run(X[10:], y[10:]).theta)
    assert not samples.offers | samples.rows().offers


def test_a_simulation_counts_rows():
    def theta(**settings):
        spec = rlslab.RunSpec("rls", "static", {"p0": inf, **settings}, {}, 200, 3)
        return rlslab.run(spec, quiet=True).theta

    assert_allclose(theta(half_life=30), theta(lam=0.5 ** (1 / 30)))


def test_r_squared_follows_the_constant():
    dummies = np.column_stack([X[:, 1] > 0, X[:, 1] <= 0, X[:, 2]])
    for x, centre in ((dummies, y.mean()), (5 * X, y.mean()), (X[:, 1:], 0)):
        # A strong prior has no share in it.
        trace = RLS(p0=0.01, theta0=1).run(x, y, details=True)
        unexplained = ((y - x @ trace.theta[-1]) ** 2).sum() / ((y - centre) ** 2).sum()
        assert_allclose(trace.r_squared[-1], 1 - unexplained)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: RLS(lam=0.9, half_life=3), "lam and half_life both"),
        (lambda: Window(window=9, duration=3), "window and duration both"),
        (lambda: rlslab.Directional(half_life=3), "directional has no setting 'half_life'.* rls"),
        (lambda: Kalman(q_per=1, half_life="1h"), "only one has a unit"),
        *((lambda v=v: RLS(half_life=v), "length of time") for v in (0, "1M", "1,5h", "-1h", True)),
        (lambda: RLS().run(X, y, times=TIMES), "rls counts rows"),
        (lambda: RLS(half_life=3).run(X, y, times=DATES), "has no unit"),
        (lambda: RLS(half_life="3h").run(X, y, times=TIMES), "needs a date"),
        (lambda: RLS(half_life="3h").run(X, y), "needs a date"),
        (lambda: RLS(half_life=3).run(X, y, times=TIMES[1:]), "one time for each row"),
        (lambda: RLS(half_life=3).run(D, Y, times=[0, 2, None, 1, 3]), "backwards in row 3"),
        (lambda: RLS(half_life=3).run(D, Y, times=[0, 1, 2, 3, inf]), "infinite in row 4"),
        (lambda: RLS(half_life="1D").run(D, Y, times=["1/2/2024"] * 5), "must hold"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


def test_a_refused_row_changes_nothing():
    estimator = RLS(half_life="1D")
    estimator.run(X, y, times=DATES)
    for time, message in ((DATES[3], "backwards at step 121"), ("2030-01-01", "time zone")):
        with pytest.raises(InputError, match=message):
            estimator.update(X[0], 1.0, time=time)
    assert estimator.steps == 120
