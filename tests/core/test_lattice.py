"""The lattice against its twin, against `rls` and a batch solve, and on hard input."""

import numpy as np
import pytest
from core import twins
from core.twins import delay_line
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy.io import wavfile
from scipy.signal import lfilter

import rlslab
from rlslab import InputError, Lattice


def echo(u, taps, noise_db=35):
    rng = np.random.default_rng(0)
    path = rng.standard_normal(taps) * np.exp(-5 * np.arange(taps) / taps)
    clean = np.convolve(u, path)[: len(u)]
    return path, clean + clean.std() * 10 ** (-noise_db / 20) * rng.standard_normal(len(u))


def batch(u, y, taps, lam, rows):
    """Least squares on the last `rows`, which is all that forgetting has left."""
    roots = lam ** (np.arange(rows)[::-1] / 2)
    x = delay_line(u[-rows - taps :], taps)[taps:]
    return np.linalg.lstsq(roots[:, None] * x, roots * y[-rows:])[0]


def white(steps, seed=1):
    return np.random.default_rng(seed).standard_normal(steps)


@pytest.fixture(scope="module")
def speech(shared_data):
    return wavfile.read(shared_data / "speech.wav")[1] / 32768


@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([1, 3, 4, 9, 14]),
    lam=st.sampled_from([1, 0.99, 0.9]),
    phase=st.sampled_from([0, 1j]),
    every=st.sampled_from([1, 6, 80]),
)
def test_it_equals_its_twin(seed, n, lam, phase, every):
    u, y, theta0 = (white(k, seed + k) + phase * white(k, seed + k + 9) for k in (80, 81, n))
    y = y[:80]
    u[50] = y[20] = y[21] = np.nan
    estimator = Lattice(lam=lam, p0=3, theta0=theta0)
    trace = estimator.filter(u, y, n, every=every)
    theta, P, innovation = twins.lattice(u, y, lam, theta0, 3)
    assert_allclose(trace.innovation, innovation, 1e-8, 1e-9)
    assert_allclose(trace.theta, theta[trace.step - 1], 1e-8, 1e-9)
    assert_allclose(trace.trace_p, np.einsum("tii->t", P).real[trace.step - 1], 1e-8)
    assert_allclose(estimator.P, P[-1], 1e-8, 1e-9)


def test_on_rows_it_has_the_details_of_rls():
    u = white(200)
    x, y = delay_line(u, 7), echo(u, 7)[1]
    ours, rls = Lattice(), rlslab.RLS()
    found, expected = (e.run(x, y, details=True, interval=0.9) for e in (ours, rls))
    for name in ("theta", "innovation_variance", "gain_norm", "low"):
        assert_allclose(getattr(found, name), getattr(expected, name), 1e-7, 1e-9)
    assert_allclose(ours.gain, rls.gain, 1e-7)
    assert_allclose(ours.filter([1], [2]).innovation, rls.update([1, *x[-1, :-1]], 2))


def test_on_speech_it_equals_rls_and_a_batch_solve(speech):
    _, y = echo(speech, 64)
    found, expected = (e(lam=0.999).filter(speech, y, 64) for e in (Lattice, rlslab.RLS))
    assert_allclose(found.innovation[30_000:], expected.innovation[30_000:], 0, 1e-10)
    assert_allclose(found.theta[100:], expected.theta[100:], 0, 1e-8)
    assert_allclose(found.theta[-1], batch(speech, y, 64, 0.999, 40_000), 0, 1e-8)


def test_it_stays_exact_over_ten_million_samples():
    estimator = Lattice(lam=0.999)
    for seed in range(10):
        u = lfilter([1], [1, -1.6, 0.8], white(10**6, seed))
        y = np.convolve(u, 0.7 ** np.arange(16))[: len(u)] + 0.1 * white(10**6, seed + 10)
        trace = estimator.filter(u, y, 14)
    rls = rlslab.RLS(lam=0.999).filter(u[-50_000:], y[-50_000:], 14)
    assert_allclose(trace.innovation[-5000:], rls.innovation[-5000:], 0, 1e-10)
    assert_allclose(estimator.theta, batch(u, y, 14, 0.999, 40_000), 0, 1e-10)


@pytest.mark.parametrize("name", ["lattice", "nlms"])
def test_the_defaults_cancel_an_echo_of_speech(name, speech):
    _, y = echo(speech, 256)
    residual = rlslab.make_estimator(name).filter(speech, y, 256).innovation
    half = len(y) // 2
    assert 10 * np.log10((y[half:] ** 2).sum() / (residual[half:] ** 2).sum()) > 25


@pytest.mark.parametrize("lam", [0.99, 0.999])
@pytest.mark.parametrize("level", [0, 1e-5])
def test_long_silence_causes_no_burst(level, lam):
    u = np.concatenate([white(3000), level * white(400_000), white(3000, 2)])
    y = np.convolve(u, 0.7 ** np.arange(16))[: len(u)] + 0.01 * white(len(u), 3)
    assert abs(Lattice(lam=lam).filter(u, y, 16).innovation[1000:]).max() < 0.2


def test_it_recovers_from_an_input_that_excites_one_direction():
    u = np.concatenate([np.ones(100_000), white(3000)])
    path, y = echo(u, 8, 60)
    assert_allclose(Lattice(lam=0.99).filter(u, y, 8).theta[-1], path, atol=0.01)


def test_a_late_start_costs_only_the_length_of_the_filter():
    u = white(6000)
    path, y = echo(u, 8, 80)
    late, rows = Lattice(p0=100), Lattice(p0=100)
    late.filter(u[:1000], np.full(1000, np.nan), 8)
    trace = late.filter(u[1000:], np.where(np.arange(5000) < 2000, np.nan, y[1000:]))
    rows.run(delay_line(u, 8)[3000:], y[3000:])
    assert_array_equal(late.theta, rows.theta)
    assert not trace.theta[:80].any()
    assert_allclose(late.theta, path, atol=0.01)


def test_other_regressors_are_refused():
    x, y, estimator = delay_line(white(50), 4), white(50), Lattice()
    with pytest.raises(InputError, match=r"step 2 does not continue.*use rls"):
        estimator.run(x[:, ::-1], y)
    estimator.run(x[:30], y[:30])
    with pytest.raises(InputError, match="step 31 does not continue"):
        estimator.update(x[31], y[31])
    with pytest.raises(InputError, match="does not continue"):
        rlslab.run(rlslab.RunSpec("lattice", "static", steps=50, trials=2), quiet=True)
