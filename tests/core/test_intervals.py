import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import rlslab
from rlslab import InputError
from rlslab.kernels.intervals import Rule, half_widths

NAMES = ("rls", "ls", "els", "rpem", "nlms", "kalman")


def make(name):
    return rlslab.make_estimator(name, **({"na": 1} if name == "rpem" else {}))


def problem(steps=700, seed=0, gaps=True):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((steps, 2))
    y = x @ [1, -2] + rng.standard_normal(steps)
    if gaps:
        y[rng.random(steps) < 0.05] = x[rng.random(steps) < 0.02, 0] = np.nan
    return x, y


def coverage(trace, y):
    return np.mean(((trace.low <= y) & (y <= trace.high))[np.isfinite(trace.innovation)])


def plain_half_width(sizes, level, is_guarded):
    def scale(earlier):
        last = earlier[::-1][:40]
        limit = 10 * max(np.sort(last)[len(last) // 2], is_guarded * np.median(last[:5]))
        return np.average(np.minimum(last, limit), weights=(14 / 15) ** np.arange(len(last)))

    scores = [sizes[t] / scale(sizes[:t]) for t in range(40, len(sizes))][-250:]
    quantile = np.quantile(scores, level, method="weibull")
    lowest = stats.norm.ppf((1 + level) / 2) / stats.norm.ppf(0.975)
    return scale(sizes) * (np.clip(quantile, lowest, 3.5 * lowest) if is_guarded else quantile)


@pytest.mark.parametrize("count", [90, 290, 291, 600])
def test_the_width_follows_its_definition(count):
    sizes = abs(np.random.default_rng(count).standard_cauchy(count)).round(1) + 0.1
    sizes[-10:] *= 100
    for is_guarded, rule in enumerate([Rule(0.9), Rule.guarded(0.9)]):
        expected = plain_half_width(sizes, 0.9, is_guarded)
        assert_allclose(half_widths(sizes, rule)[-1], expected, rtol=1e-12)


def test_45_rows_without_an_error_do_not_widen_later_intervals():
    rng, is_noisy = np.random.default_rng(0), np.arange(6000) // 100 % 2 == 0
    x = np.column_stack([np.ones(6000), is_noisy * rng.standard_normal(6000)])
    y = 2 * x[:, 1] + is_noisy * 0.1 * rng.standard_normal(6000)
    trace = rlslab.RLS(p0=np.inf).run(x, y, interval=0.95)
    widths = (trace.high - trace.low)[is_noisy][100:]
    # Each stretch of noise begins with misses, for which the later rows make up a little.
    assert 0.35 < np.median(widths) < 0.48 and widths.max() < 1
    assert np.mean(abs(trace.innovation[is_noisy][100:]) < widths / 2) > 0.9


@pytest.mark.parametrize("period", [200, 500, 1000])
def test_46_coverage_on_a_slow_signal_in_whole_units(period):
    log = {"y": np.round(20 + 2 * np.sin(2 * np.pi * np.arange(3000) / period))}
    spec = rlslab.RunSpec("rls", rlslab.from_frame(log, y="y", na=1), interval=0.95)
    assert rlslab.run(spec, remedies=False).metrics["interval_coverage"] >= 0.93


@pytest.mark.parametrize("level", [0.5, 0.8, 0.95, 0.99])
@pytest.mark.parametrize("noise", ["steps", "waves", "heavy", "spikes"])
def test_coverage_under_changing_and_heavy_noise(noise, level):
    rng, t = np.random.default_rng(1), np.arange(5000)
    factor = {
        "steps": np.where(t // 400 % 2, 10, 1),
        "waves": np.exp(np.sin(t / 60)),
        "heavy": 1 / np.sqrt(rng.chisquare(2, len(t))),
        "spikes": np.where(rng.random(len(t)) < 0.02, 50, 1),
    }[noise]
    y = 1000 + factor * rng.standard_normal(len(t))
    trace = rlslab.RLS(p0=np.inf).run(np.ones(len(t)), y, interval=level)
    assert coverage(trace, y) == pytest.approx(level, abs=0.01)


def test_the_width_follows_the_noise_and_shrugs_off_a_spike():
    y = np.random.default_rng(2).standard_normal(1500) * np.repeat([1, 10, 1], 500)
    y[300] = 1e4
    trace = rlslab.Kalman(p0=1e-12).run(np.ones(1500), y, interval=0.95)
    half = (trace.high - trace.low) / 2
    for first, sigma in ((301, 1), (550, 10), (1050, 1)):
        assert np.mean(half[first : first + 150]) == pytest.approx(1.96 * sigma, rel=0.3)


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=10)
@given(cut=st.integers(0, 640), every=st.integers(1, 400), looped=st.integers(0, 50))
def test_earlier_calls_and_saving_change_nothing(name, cut, every, looped):
    x, y = problem()
    whole = make(name).run(x, y, interval=0.9)
    estimator = make(name)
    estimator.run(x[:cut], y[:cut], every=every)
    for t in range(cut, cut + looped):
        estimator.update(x[t], y[t])
    done = cut + looped
    rest = pickle.loads(pickle.dumps(estimator)).run(x[done:], y[done:], interval=0.9, every=3)
    assert_array_equal(rest.low, whole.low[rest.step - 1])
    assert_array_equal(rest.high, whole.high[rest.step - 1])


@pytest.mark.parametrize("name", NAMES)
def test_predict_interval_is_the_next_rows_and_so_cannot_look_ahead(name):
    x, y = problem(330)
    whole, estimator = (
        make(name).run(x, y, interval=0.95),
        make(name),
    )
    for t in range(len(y) - 1):
        estimator.update(x[t], y[t])
        assert_allclose(estimator.predict_interval(x[t + 1]), (whole.low[t + 1], whole.high[t + 1]))
    assert_array_equal(np.isnan(whole.low), np.isnan(x).any(axis=1))
    assert estimator.predict_interval(x[:7])[0].shape == (7,)


class Creeping(rlslab.Estimator):
    def step(self, state, x, y):
        state.theta += 0.05 * x * (y - x @ state.theta)


def test_a_plugin_has_intervals_from_the_rows_that_were_not_kept_too():
    x, y = problem(12_000)
    whole, estimator = Creeping().run(x, y, interval=0.95), Creeping()
    estimator.run(x[:11_000], y[:11_000], every=97)
    assert_allclose(estimator.run(x[11_000:], y[11_000:], interval=0.95).low, whole.low[11_000:])
    assert coverage(whole, y) == pytest.approx(0.95, abs=0.01)
    halves = Creeping().run_groups(x, y, np.arange(12_000) // 6000, interval=0.95)
    assert_allclose(halves.low[:6000], whole.low[:6000])


def test_levels_are_nested_and_units_do_not_matter():
    x, y = problem(gaps=False)
    levels = (0.01, 0.5, 0.9, 0.95, 0.996, 0.9999)
    highs = [rlslab.RLS(p0=np.inf).run(x, y, interval=level).high[5:] for level in levels]
    assert (np.diff(highs, axis=0) > 0).all()
    scaled = rlslab.RLS(p0=np.inf).run(x * [1e5, 1e-3], y * 1e-9, interval=0.9)
    assert_allclose(scaled.high[5:] * 1e9, highs[2], rtol=1e-8)


def test_a_long_outage_and_an_idle_start():
    x, y = problem(3000, gaps=False)
    x[:100] = y[:100] = 0
    y[500:2900] = np.nan
    estimator = rlslab.RLS()
    trace = estimator.run(x[:2900], y[:2900], interval=0.95)
    assert_array_equal(trace.high[5:100], 0)
    assert_array_equal(estimator.predict_interval(x[2899])[1], trace.high[-1])
    assert np.isfinite(trace.high[110:]).all()


def test_a_released_file_starts_its_intervals_afresh(tmp_path):
    estimator = rlslab.load(Path(__file__).parent / "saved/v1/rls.npz")
    more = estimator.attachments
    assert estimator.predict_interval(more["x"][0]) == (-np.inf, np.inf)
    trace = estimator.run(more["x"], more["y"], interval=0.95)
    assert np.isinf(trace.low[:5]).all() and np.isfinite(trace.low[5:]).all()
    estimator.save(tmp_path / "state")
    again = rlslab.load(tmp_path / "state").predict_interval(more["x"])
    assert_array_equal(again, estimator.predict_interval(more["x"]))
    assert {"low", "high"} <= set(trace.to_frame())
    assert len(trace.plot("intervals").axes) == 2


@pytest.mark.parametrize("level", [95, 0, 1.0, True, "0.95", np.nan])
def test_a_bad_level_is_refused(level):
    with pytest.raises(InputError, match="interval is"):
        rlslab.RLS().run(*problem(9), interval=level)


def test_blocks_and_complex_data_are_refused_before_any_row_is_taken():
    x, y = problem(10, gaps=False)
    estimator = rlslab.RLS()
    with pytest.raises(InputError, match="blocks"):
        estimator.run(x.reshape(5, 2, 2), y.reshape(5, 2), interval=0.9)
    with pytest.raises(InputError, match="complex"):
        estimator.run(x, 1j * y, interval=0.9)
    assert estimator.steps == 0
