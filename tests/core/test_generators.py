import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal, stats

from rlslab import InputError, make_data
from rlslab.data.generator import Draws
from rlslab.kernels.random import random_numbers
from rlslab.testing import assert_contract

DISTURBED = {"outliers": 0.1, "missing": 0.1, "tails": 3, "idle": "constant"}
RICH = {"complex": True, "block": 2, "condition": 9, "noise_spread": 3, "noise_correlation": 0.5}


def noise_of(samples):
    return samples.y - np.einsum("t...n,tn->t...", samples.x, samples.theta)


def test_the_generator_is_xoshiro256_plus_plus():
    state, out = [1, 2**63 + 2, 3 * 2**40, 12345678901234567], np.empty((1, 100))
    random_numbers(np.array([state], np.uint64), 0, 0, 0, False, out)

    def rotate(word, bits):
        return (word << bits | word >> 64 - bits) % 2**64

    for value in out[0]:
        word = (rotate((state[0] + state[3]) % 2**64, 23) + state[0]) % 2**64
        assert value == ((word >> 11) + 1) / 2**53
        shifted = (state[1] << 17) % 2**64
        for target, source in ((2, 0), (3, 1), (1, 2), (0, 3)):
            state[target] ^= state[source]
        state[2:] = state[2] ^ shifted, rotate(state[3], 45)


def test_normal_numbers_are_normal_into_the_tails_and_trials_are_independent():
    draws = Draws(0, range(2000)).normal("test", 4000)
    edges = np.array([-np.inf, *np.linspace(-4.5, 4.5, 181), np.inf])
    expected = draws.size * np.diff(stats.norm.cdf(edges))
    assert stats.chisquare(np.histogram(draws, edges)[0], expected).pvalue > 0.001
    assert abs((draws[1:] * draws[:-1]).mean()) < 4 / np.sqrt(draws.size)
    assert stats.kstest(draws[:, 0], "norm").pvalue > 0.001


def test_heavy_tails_are_students_with_the_stated_variance():
    noise = noise_of(make_data("static", tails=5, noise=2).trial(50_000))
    assert stats.kstest(noise, stats.t(5, scale=2 * np.sqrt(3 / 5)).cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("static", {**RICH, **DISTURBED, "x_noise": 0.1, "instruments": 5}),
        *[
            ("drifting", {"motion": m, "period": 10})
            for m in ("jumps", "ramp", "sine", "alternating")
        ],
        ("arx", {**DISTURBED, "nk": 9, "noise_model": "coloured", "a_after": [-1, 0.5]}),
        *[("arx", {"input": kind}) for kind in ("white", "sine", "step")],
        ("arx", {"a": [], "nk": 0}),
        ("arx", {"b": [], "noise_model": "white"}),
    ],
)
def test_every_variety_keeps_the_contract(name, settings):
    assert_contract(name, **settings)


def test_the_declared_covariances_are_the_real_ones():
    samples = make_data("static", **RICH).trial(40_000)
    white = np.linalg.solve(np.linalg.cholesky(samples.noise_cov), noise_of(samples)[..., None])[
        ..., 0
    ]
    assert_allclose(white.T @ white.conj() / 40_000, np.eye(2), atol=0.02)
    assert np.linalg.cond(np.cov(samples.x[:, 0].T)) == pytest.approx(9, rel=0.05)


def test_instruments_are_valid_and_regressors_with_errors_are_not():
    samples = make_data("static", x_noise=0.5, instruments=6).trial(100_000)
    assert abs(samples.instruments.T @ noise_of(samples)).max() / 100_000 < 0.03
    assert abs(samples.x.T @ noise_of(samples)).min() / 100_000 > 0.2


def test_disturbances_leave_the_rest_of_the_data_as_it_was():
    clean = make_data("static").trial(20_000)
    hit = make_data("static", outliers=0.05, missing=0.1).trial(20_000)
    assert_array_equal(hit.x, clean.x)
    change = (hit.y - clean.y)[~np.isnan(hit.y)]
    assert set(change.round(6)) == {-100, 0, 100}
    assert_allclose([np.mean(change != 0), np.isnan(hit.y).mean()], [0.05, 0.1], atol=0.006)


def test_motions():
    def moves(**settings):
        return np.diff(make_data("drifting", **settings).trial(4001).theta, axis=0)

    assert moves(drift=0.2).std() == pytest.approx(0.2, rel=0.02)
    assert np.flatnonzero(moves(motion="jumps", period=1500).any(axis=1)).tolist() == [1499, 2999]
    assert_allclose(abs(moves(motion="ramp", period=100, amplitude=2)), 0.02)
    assert_allclose(np.ptp(moves(motion="sine", amplitude=3).cumsum(axis=0), axis=0), 6, rtol=1e-3)
    alternating = moves(motion="alternating", period=4000, drift=1, calm=0.1)
    assert_allclose([alternating[:1990].std(), alternating[2010:-1].std()], [0.1, 1], rtol=0.03)


def test_arx_noise_enters_where_it_says():
    settings = {"a": [-0.9, 0.3, 0.1], "b": [1, -2], "nk": 3, "c": [0.5]}
    white, coloured, output = (
        make_data("arx", noise_model=model, **settings).trial(300)
        for model in ("white", "coloured", "output")
    )
    e = noise_of(white)
    assert e.std() == pytest.approx(1, rel=0.15)
    assert_allclose(noise_of(coloured)[3:], signal.lfilter([1, 0.5], 1, e)[3:], atol=1e-12)
    assert_allclose(noise_of(output)[3:], signal.lfilter([1, *settings["a"]], 1, e)[3:], atol=1e-12)
    assert_array_equal(white.x[2:, 1], -white.y[:-2])
    assert_array_equal(white.x[1:, 4], white.x[:-1, 3])


def test_the_plant_changes_partway():
    samples = make_data("arx", b_after=[3, 0], change_at=0.25, noise=0).trial(100)
    assert_array_equal(samples.theta[[24, 25], 2], [1, 3])
    assert_allclose(noise_of(samples), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("arx", {"a": [-2.5, 1]}, r"unstable: a has the poles 2, 0.5\."),
        ("arx", {"a": [-2, 1]}, "unstable"),
        ("arx", {"a_after": [0, 1.1]}, "a_after has the poles"),
        ("arx", {"b_after": [1]}, "must have 2 values"),
        ("static", {"noise": -1}, "at least 0"),
        ("static", {"noise_correlation": 0.5}, "Set block"),
        ("static", {"theta": [1, 2]}, "4 parameters"),
        ("drifting", {"motion": "jump"}, "Did you mean 'jumps'"),
    ],
)
def test_bad_settings_are_refused(name, settings, message):
    with pytest.raises(InputError, match=message):
        make_data(name, **settings)
