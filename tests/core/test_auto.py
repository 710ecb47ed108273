"""`auto` against its naive twin, and against filters that are told what it has to learn."""

import warnings

import numpy as np
import pandas as pd
import pytest
from core import auto_twin
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rlslab
from rlslab import Auto, RunSpec

pytestmark = pytest.mark.filterwarnings("error::rlslab.WindupWarning")


def moving(drift, seed=0, steps=4000, constant=True, block=None, is_complex=False):
    """x, y and θ, whose elements walk with these standard deviations in noise of size 1."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        values = rng.standard_normal((2, *shape))
        return (values[0] + 1j * values[1]) / np.sqrt(2) if is_complex else values[0]

    x = normal(steps, block or 1, len(drift))
    x[..., 0] = 1 if constant else x[..., 0]
    theta = 1 + np.cumsum(drift * normal(steps, len(drift)), axis=0)
    y = np.einsum("tmn,tn->tm", x, theta) + normal(steps, block or 1)
    return (x, y, theta) if block else (x[:, 0], y[:, 0], theta)


def assert_follows_twin(x, y, p0, tolerance):
    n = x.shape[2]
    twin = auto_twin.Auto(n, x.shape[1], np.ones(n, x.dtype), p0)
    thetas, Ps, gains = twin.run(x, y)
    estimator = Auto(theta0=1, p0=np.inf if p0 is None else p0)
    trace = estimator.run(*((x, y) if x.shape[1] > 1 else (x[:, 0], y[:, 0])), details=True)
    known = ~np.isnan(thetas).any(axis=1)
    assert np.isinf(trace.trace_p).tolist() == (~known).tolist()
    assert_allclose(trace.theta[known], thetas[known], tolerance, tolerance)
    assert_allclose(trace.trace_p[known], np.einsum("tii->t", Ps[known]).real, tolerance)
    assert_allclose(estimator.P, Ps[-1], tolerance, tolerance * abs(Ps[-1]).max())
    if x.shape[1] == 1:
        expected = np.linalg.norm(gains[known], axis=1)
        assert_allclose(trace.gain_norm[known][1:], expected[1:], tolerance)
    return twin


@pytest.mark.parametrize(("block", "is_complex"), [(1, False), (2, False), (2, True)])
@settings(max_examples=8)
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([1, 3, 6]),
    place=st.integers(-1, 5),
    exact=st.booleans(),
)
def test_it_follows_its_definition(block, is_complex, seed, n, place, exact):
    drift = np.resize([0.2, 0, 0.05], n)
    x, y, _ = moving(drift, seed, 200 // block, place >= 0, block, is_complex)
    x = np.roll(x + 1, place, axis=2)
    y[np.random.default_rng(seed).random(y.shape) < 0.1] = np.nan
    p0 = None if exact else (np.eye(n) + 0.5).astype(x.dtype)
    # The walks' exact start is a variance of 1e7, which leaves its inverse as an error.
    assert_follows_twin(x, y, p0, 1e-4 if exact else 1e-8)


@pytest.mark.parametrize("seed", range(3))
def test_so_do_its_guards(seed):
    x, y, _ = moving([0, 0.05, 0.02], seed, 900, block=1)
    # A set point that passes for the constant at first, an idle stretch, and bad readings.
    x = 2 * x[:, :, [1, 0, 2]]
    x[:30, :, 0], x[400:600, :, 2] = 3, 0.5
    y[[4, 200, 300, 301, 302]] += 500
    twin = assert_follows_twin(x, y, 10 * np.eye(3), 1e-6)
    assert twin.spikes > 0
    assert twin.restarts > 0


@pytest.mark.parametrize(
    ("drift", "options", "spikes"),
    [
        ([0.1, 0, 0, 0, 0], {}, 0),
        ([0, 0.05, 0, 0, 0], {}, 0),
        ([0, 0, 0.01, 0, 0], {}, 0),
        ([0.05, 0, 0, 0, 0], {"constant": False}, 0),
        ([0.05, 0.05, *[0] * 18], {}, 0),
        ([0, 0.05, 0], {"block": 2, "is_complex": True}, 0),
        ([0.1, 0, 0, 0, 0], {}, 50),
        ([0.02] * 5, {}, 12),
    ],
    ids=["level", "slope", "slow", "no constant", "2 of 20", "complex", "spikes", "small spikes"],
)
def test_it_comes_near_the_kalman_filter_that_knows_q(drift, options, spikes):
    squares = np.zeros(2)
    # Slow drift has few independent stretches in a series.
    for seed in range(40 if max(drift) <= 0.01 else 6):
        x, y, theta = moving(drift, seed, **options)
        hit = (np.random.default_rng(seed).random(y.shape) < 0.02) & (spikes > 0)
        told = rlslab.Kalman(q=np.square(drift)).run(x, np.where(hit, np.nan, y))
        for i, trace in enumerate([Auto().run(x, y + spikes * hit), told]):
            miss = np.einsum("t...n,tn->t...", x[401:], theta[401:] - trace.theta[400:-1])
            squares[i] += (abs(miss) ** 2).sum()
    assert np.sqrt(squares[0] / squares[1]) < 1.2


def test_it_beats_the_best_lambda_on_measured_series(shared_data):
    def error(estimator, x, y):
        return np.sqrt(np.nanmean(estimator.run(x, y).innovation[len(y) // 10 :] ** 2))

    ratios = []
    for path in sorted((shared_data / "drift").glob("*.csv")):
        table = pd.read_csv(path)
        y, x = table.pop("y").to_numpy(), table.assign(const=1.0).to_numpy()
        lams = [1, *(1 - 1 / np.geomspace(3, 20_000, 45))]
        with warnings.catch_warnings(action="ignore"):
            best = min(error(rlslab.RLS(lam=lam, p0=np.inf), x, y) for lam in lams)
        ratios.append(error(Auto(), x, y) / best)
    assert np.exp(np.log(ratios).mean()) <= 0.91
    assert max(ratios) <= 1.05


@pytest.mark.parametrize("drift", [[0.1, 0, 0], [0, 0.05, 0], [0.02] * 5, [0.05] * 2], ids=str)
def test_standard_errors_include_the_drift(drift):
    covered = []
    for seed in range(8):
        x, y, theta = moving(drift, seed)
        trace = Auto().run(x, y, every=20, stderr=True)
        covered.append((abs(trace.theta - theta[19::20]) < 1.96 * trace.stderr)[20:])
    coverage = np.mean(covered, axis=(0, 1))
    assert coverage.min() > 0.92
    assert coverage[np.flatnonzero(drift)].max() < 0.985


def test_49_standard_errors_cover_a_slow_slope_before_its_rate_is_known():
    covered, widths = [], []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        shift, slope = rng.integers(0, 3, 500), 1 + 0.02 * rng.standard_normal(500).cumsum()
        x = np.column_stack([rng.standard_normal(500), np.ones(500), shift == 1, shift == 2])
        y = x[:, 0] * slope + x[:, 1:] @ [1, 2, -1] + 0.5 * rng.standard_normal(500)
        trace = Auto().run(x, y, every=10, stderr=True)
        covered.append(abs(trace.theta[2:, 0] - slope[29::10]) < 1.96 * trace.stderr[2:, 0])
        widths.append(trace.stderr[2:, 0])
    assert np.mean(covered) >= 0.9
    # The Kalman filter that knows the drift has √(0.02 · 0.5) = 0.1.
    assert np.median(widths) < 0.2


# Without the learner, the rate comes from a few swings of θ, and is good to a factor of about 2.
@pytest.mark.parametrize(("n", "tolerance"), [(4, 0.25), (49, 0.5)], ids=["learnt", "too many"])
@pytest.mark.parametrize("which", [0, 2], ids=["level", "slope"])
def test_it_tells_which_parameter_moves_and_how_fast(which, n, tolerance):
    drift = 0.1 * (np.arange(n) == which)
    x, y, _ = moving(drift, steps=6000)
    units = np.geomspace(0.01, 100, n)
    estimator = Auto()
    assert estimator.drift is None
    estimator.run(x * units, 3 * y)
    assert_allclose(estimator.drift * units / 3, drift, rtol=tolerance)


@pytest.mark.parametrize("level", [0, 0.7])
def test_a_long_idle_stretch_does_not_spoil_the_rates(level):
    found = []
    for seed in range(6):
        x, y, theta = moving([0, 0.05, 0], seed, 100_000)
        y -= (x * theta).sum(axis=1)
        x[3000:, 1:], theta[3000:] = level, theta[3000]
        estimator = Auto()
        estimator.run(x, y + (x * theta).sum(axis=1), every=1000)
        found.append(estimator.drift[1])
    assert_allclose(np.log(found), np.log(0.05), atol=np.log(4))


def test_an_exact_fit_has_no_uncertainty_once_a_row_is_to_spare():
    x, _, _ = moving([0, 0, 0], steps=50)
    trace = Auto().run(x, x @ [1, 2, 3], stderr=True)
    assert np.isinf(trace.stderr[:3]).all()
    assert trace.stderr[3:].max() < 1e-9


@pytest.mark.parametrize("condition", [1, 1e3])
def test_nothing_moves_in_static_data(condition):
    for seed in range(10):
        data, estimator = rlslab.make_data("static", condition=condition).trial(3000, seed), Auto()
        estimator.run(data.x, data.y)
        assert not estimator.drift.any()


def test_the_summary_names_the_parameters_that_move():
    result = rlslab.run(RunSpec("auto", "drifting", {}, {"moving": 1, "drift": 0.05}, 4000, 2))
    (note,) = result.notes
    assert not note.is_warning
    assert f"theta1 ({result.facts['drift'][0]:.2g})" in note.message
    assert "No movement shows in theta2, theta3 and theta4" in note.message
    assert result.facts["drift"] == pytest.approx([0.05, 0, 0, 0], rel=0.25)


@pytest.mark.parametrize("motion", ["walk", "jumps", "ramp", "sine", "alternating"])
def test_drifting_can_move_only_some_parameters(motion):
    every, some = (
        rlslab.make_data("drifting", motion=motion, moving=k).trial(700).theta for k in (None, 2)
    )
    assert_allclose(some[:, :2], every[:, :2])
    assert_allclose(some[:, 2:], np.tile([2, -2.5], (700, 1)))
    with pytest.raises(rlslab.InputError, match="moving must be at most"):
        rlslab.make_data("drifting", moving=5)


@given(seed=st.integers(0, 10**6), unit=st.integers(-12, 12), column=st.integers(0, 3))
def test_predictions_do_not_depend_on_a_columns_units_or_offset(seed, unit, column):
    x, y, _ = moving([0.1, 0.03, 0, 0], seed, 400)
    changed = x.copy()
    changed[:, column] = 10.0**unit * (x[:, column] + 1e4)
    plain, other = (Auto().run(a, y).innovation[4:] for a in (x, changed))
    assert_allclose(other, plain, atol=1e-3)


def test_a_change_in_a_rare_inputs_effect_is_followed_whatever_its_offset():
    x, y, _ = moving([0.05, 0], steps=3000)
    rows = np.arange(len(y))
    rare = (rows % 20 == 0) & (rows >= 200)
    y += rare * np.where(rows < 1500, 5, 105)
    plain, shifted = (
        Auto().run(np.column_stack([rare + shift, x]), y).innovation for shift in (0, 20)
    )
    assert abs(shifted[2000:]).max() < 10
    assert np.std(shifted[300:1500]) == pytest.approx(np.std(plain[300:1500]), rel=1e-3)


def test_columns_that_cannot_be_told_apart_or_start_late():
    x, y, theta = moving([0.05, 0, 0])
    groups = np.eye(3)[np.arange(len(y)) % 3]
    late = np.arange(len(y)) >= 2000
    estimator = Auto()
    trace = estimator.run(np.column_stack([x, groups, late]), y + groups @ [1, 2, 3] + 5 * late)
    assert trace.innovation[2100:].std() < 1.06
    assert np.isinf(estimator.stderr).tolist() == [True, False, False, True, True, True, False]
    assert_allclose(estimator.theta[1:3], theta[-1, 1:], atol=0.1)


@pytest.mark.parametrize("noise", [0, 1e-6])
@pytest.mark.parametrize("kind", ["powers", "time stamps", "vague prior"])
def test_ill_conditioned_regressors(kind, noise):
    t, rng = np.linspace(0, 1, 3000), np.random.default_rng(0)
    x = t[:, None] ** np.arange(7 if kind == "powers" else 3)
    y = x.sum(axis=1) + noise * rng.standard_normal(len(t))
    if kind == "time stamps":
        x[:, 1] = 1.7e9 + np.arange(len(t))
    trace = Auto(p0=1e30 if kind == "vague prior" else np.inf).run(x, y, stderr=True)
    assert np.sqrt((trace.innovation[300:] ** 2).mean()) < 1.2 * noise + 1e-8
    assert not np.isnan(trace.stderr).any()


def test_uncertainty_grows_over_a_gap_but_not_for_ever():
    x, y, _ = moving([0.1, 0], steps=6000)
    y[2000:] = np.nan
    trace = Auto().run(x, y, stderr=True)
    assert trace.stderr[2099, 0] == pytest.approx(np.sqrt(0.1 + 100 * 0.1**2), rel=0.3)
    assert trace.trace_p[-1] == trace.trace_p[3500]


@pytest.mark.parametrize("seed", range(5))
def test_members_that_a_jump_has_left_behind_stay_out(seed):
    x, y, _ = moving([0, 0], seed, 3000)
    y[1000:] += 1e4
    assert abs(Auto().run(x, y).innovation[1040:]).max() < 10


def test_it_turns_complex_with_its_data():
    x, y, _ = moving([0.1, 0, 0.02], steps=400)
    whole, estimator = Auto().run(x, y), Auto()
    estimator.run(x[:200], y[:200])
    assert_allclose(estimator.run(x[200:] + 0j, y[200:]).theta, whole.theta[200:], atol=1e-9)
