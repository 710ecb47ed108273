"""`auto` against filters that are told what it has to learn."""

import numpy as np
import pytest
from core.auto_twin import moving
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import rlslab
from rlslab import Auto, RunSpec

pytestmark = pytest.mark.filterwarnings("error::rlslab.WindupWarning")


@pytest.mark.parametrize(
    ("drift", "options", "spikes"),
    [
        ([0.05, 0, 0, 0, 0], {"constant": False}, 0),
        ([0, 0.05, 0], {"block": 2, "is_complex": True}, 0),
        ([0.02] * 5, {}, 12),
    ],
    ids=["no constant", "complex", "small spikes"],
)
def test_it_comes_near_the_kalman_filter_that_knows_q(drift, options, spikes):
    """In cases besides the manual's, which tests/docs/test_figures.py holds."""
    squares = np.zeros(2)
    for seed in range(6):
        x, y, theta = moving(drift, seed, **options)
        hit = (np.random.default_rng(seed).random(y.shape) < 0.02) & (spikes > 0)
        told = rlslab.Kalman(q=np.square(drift)).run(x, np.where(hit, np.nan, y))
        for i, trace in enumerate([Auto().run(x, y + spikes * hit), told]):
            miss = np.einsum("t...n,tn->t...", x[401:], theta[401:] - trace.theta[400:-1])
            squares[i] += (abs(miss) ** 2).sum()
    assert np.sqrt(squares[0] / squares[1]) < 1.2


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
