"""`auto` against its naive twin, at every step."""

import numpy as np
import pytest
from core import auto_twin
from core.auto_twin import moving
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rlslab import Auto

pytestmark = pytest.mark.filterwarnings("error::rlslab.WindupWarning")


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
@settings(max_examples=settings().max_examples // 3)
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
