import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal, assert_equal
from statsmodels.datasets import nile
from statsmodels.tsa.statespace.mlemodel import MLEModel

import rlslab
from rlslab import InputError
from rlslab.runtime import smoothing


def walk(steps, n, seed=0, drift=0.03):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(steps), rng.standard_normal((steps, n - 1))])
    theta = 1 + drift * rng.standard_normal((steps, n)).cumsum(axis=0)
    return x, (x * theta).sum(axis=1) + 0.5 * rng.standard_normal(steps), theta


def rms(values):
    return np.sqrt(np.mean(abs(values) ** 2))


def test_the_nile():
    trace = rlslab.Kalman(q=1469.1, r=15099, p0=np.inf).smooth(
        np.ones(100), nile.load().data["volume"]
    )
    assert_allclose(trace.theta[[0, 49], 0], [1111.668319, 834.763259], atol=1e-6)
    assert_allclose(trace.stderr[[0, 49], 0] ** 2, [4032.157942, 2326.756870], atol=1e-6)


def test_two_sided_weights_by_hand():
    trace = rlslab.RLS(lam=0.5, p0=np.inf).smooth([[1, s] for s in range(5)], [1, 3, 2, 5, 4])
    assert_allclose(trace.theta[2], [1.233333, 0.833333], atol=1e-6)


@pytest.mark.filterwarnings("ignore:The univariate filtering approach")
@pytest.mark.parametrize("m", [1, 2])
@pytest.mark.parametrize("p0", [np.inf, 4.0, [2.0, 0, 3]])
@pytest.mark.parametrize("q", [0.0, 0.01, [0.02, 0, 0], np.outer([1, 2, -1], [1, 2, -1]) / 100])
def test_kalman_equals_statsmodels(q, p0, m):
    rng = np.random.default_rng(3)
    x, y = rng.standard_normal((60, m, 3)), rng.standard_normal((60, m))
    y[rng.random(y.shape) < 0.2] = y[0] = y[-1] = np.nan
    R, Q = (np.eye(m) + 0.4) / 2, q if np.ndim(q) == 2 else np.eye(3) * q
    model = MLEModel(y, k_states=3)
    model["design"], model["obs_cov"], model["state_cov"] = x.transpose(1, 2, 0), R, Q
    model["transition"] = model["selection"] = np.eye(3)
    if np.all(np.isinf(p0)):
        model.ssm.initialize_diffuse()
    else:
        model.ssm.initialize_known(np.full(3, 0.5), np.eye(3) * p0 + Q)
    expected = model.ssm.smooth()
    estimator = rlslab.Kalman(q=q, p0=p0, r=R, theta0=0.5)
    trace = estimator.smooth(*((x, y) if m > 1 else (x[:, 0], y[:, 0])))
    assert_allclose(trace.theta, expected.smoothed_state.T, atol=1e-9)
    assert_allclose(trace.stderr**2, expected.smoothed_state_cov.diagonal(), atol=1e-9)


@settings(max_examples=25)
@given(
    n=st.integers(1, 6),
    lam=st.floats(0.7, 1),
    p0=st.sampled_from([np.inf, 0.3]),
    phase=st.sampled_from([0, 1j]),
    seed=st.integers(0, 99),
)
def test_rls_solves_the_two_sided_criterion(n, lam, p0, phase, seed):
    x, y, _ = walk(40, n, seed)
    x, seen = x + phase * walk(40, n, seed + 1)[0], np.arange(40) % 7 != 3
    found = rlslab.RLS(lam=lam, p0=p0).smooth(x, np.where(seen, y, np.nan)).theta
    for t in range(40):
        weighted = x.conj().T * lam ** abs(t - np.arange(40)) * seen
        expected = np.linalg.solve(weighted @ x + lam ** (t + 1) / p0 * np.eye(n), weighted @ y)
        assert_allclose(found[t], expected, atol=1e-9)


def test_a_complex_random_walk_equals_the_batch_solution():
    rng, steps = np.random.default_rng(0), 12
    x, y, root = (rng.standard_normal((*s, 2)) @ [1, 1j] for s in [(steps, 2), (steps,), (2, 2)])
    Q, r = root @ root.conj().T, rng.uniform(0.5, 2, steps)
    A = (np.eye(steps)[:, :, None] * x).reshape(steps, -1)
    D = np.kron(np.diff(np.eye(steps), axis=0), np.eye(2))
    P = np.linalg.inv(A.conj().T / r @ A + D.T @ np.kron(np.eye(steps - 1), np.linalg.inv(Q)) @ D)
    trace = rlslab.Kalman(q=Q, p0=np.inf).smooth(x, y, noise_cov=r)
    assert_allclose(trace.theta.ravel(), P @ A.conj().T @ (y / r), atol=1e-9)
    assert_allclose(trace.stderr.ravel() ** 2, P.diagonal().real, atol=1e-9)


@pytest.mark.parametrize(
    "estimator", [rlslab.RLS(lam=0.98, p0=np.inf), rlslab.Kalman(q=[1e-3, 0, 0], p0=np.inf)]
)
def test_dependent_columns_stay_undetermined(estimator):
    x, y, _ = walk(2000, 2)
    doubled = np.column_stack([x, 0.3 * x[:, 1]])
    trace = estimator.smooth(doubled, y)
    reduced = estimator.replace(q=[1e-3, 0]) if estimator.name == "kalman" else estimator
    expected = (x * reduced.smooth(x, y).theta).sum(axis=1)
    assert_allclose((doubled * trace.theta).sum(axis=1), expected, atol=1e-8)
    assert np.isinf(trace.trace_p).all()


def test_a_regressor_that_starts_late_does_not_overflow_the_backward_filter():
    x, y, _ = walk(3000, 2)
    x[:2900, 1] = 0
    assert np.isfinite(rlslab.RLS(lam=0.6, p0=np.inf).smooth(x, y).theta).all()


def test_segments_change_no_bit_and_memory_has_a_limit(monkeypatch):
    x, y, _ = walk(200, 3)
    whole = rlslab.Kalman(q=0.01).smooth(x, y)
    monkeypatch.setattr(smoothing, "SEGMENT_BYTES", 1)
    assert_array_equal(rlslab.Kalman(q=0.01).smooth(x, y).theta, whole.theta)
    monkeypatch.setattr(smoothing, "LARGEST_BYTES", 1000)
    with pytest.raises(InputError, match="the limit is"):
        rlslab.Kalman(q=0.01).smooth(x, y)


@pytest.mark.parametrize("n", [1, 4])
def test_auto_gains_on_a_random_walk_at_both_ends_too(n):
    x, y, theta = walk(3000, n)
    smoothed, filtered = rlslab.Auto().smooth(x, y).theta, rlslab.Auto().run(x, y).theta
    assert rms(smoothed - theta) < 0.8 * rms((filtered - theta)[100:])
    assert abs(smoothed - theta)[[*range(10), *range(-10, 0)]].max() < 0.5


def test_auto_keeps_a_jump_sharp():
    level = np.repeat([0, 10], 300)
    y = level + 0.1 * np.random.default_rng(0).standard_normal(600)
    assert abs(rlslab.Auto().smooth(np.ones(600), y).theta[:, 0] - level).max() < 0.5


def test_auto_takes_a_parameter_from_the_side_that_saw_it():
    x, _, _ = walk(900, 3)
    x[300:, 1] = x[:600, 2] = 0
    y = 3 * x.sum(axis=1) + 0.1 * np.random.default_rng(1).standard_normal(900)
    assert_allclose(rlslab.Auto().smooth(x, y).theta, 3, atol=0.3)


def test_the_state_is_neither_used_nor_changed_and_labels_are_matched():
    x, y, _ = walk(50, 2)
    frame = pd.DataFrame(x, pd.date_range("2020", periods=50), ["a", "b"])
    estimator = rlslab.Kalman(q={"b": 0.1, "a": 0.0})
    fresh = estimator.smooth(frame, y)
    assert estimator.steps == 0 and estimator.names == ()
    filtered, before = estimator.run(frame, y), estimator.__getstate__()
    again = estimator.smooth(frame[["b", "a"]], y)
    assert_equal(estimator.__getstate__(), before)
    pd.testing.assert_frame_equal(again.to_frame(), fresh.to_frame())
    assert_allclose(again.theta[-1], filtered.theta[-1])
    assert_array_equal(again.innovation, filtered.innovation)
    assert np.ptp(again.theta[:, 0]) < 1e-10 < np.ptp(again.theta[:, 1])


def test_others_refuse_by_name():
    with pytest.raises(InputError, match=r"nlms cannot smooth\. Use .*kalman"):
        rlslab.NLMS().smooth([[1]], [1])
