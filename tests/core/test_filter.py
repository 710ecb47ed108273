"""`filter`, the settings that follow the input's power, and the filters `lms` and `apa`."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from core.twins import affine_projection, delay_line
from numpy.testing import assert_allclose, assert_array_equal

import rlslab
from rlslab import InputError, make_estimator
from rlslab.runtime.backends.translated import compiling_from

TAPS = 4
FILTERS = pytest.mark.parametrize("name", ["rls", "lattice", "nlms", "lms", "apa"])


def signals(steps=400, phase=0, taps=TAPS):
    rng = np.random.default_rng(1)
    u = rng.standard_normal(steps) + phase * rng.standard_normal(steps)
    return u, np.convolve(u, 0.5 ** np.arange(taps))[:steps] + 0.01 * rng.standard_normal(steps)


U, Y = signals()


class Gradient(rlslab.Estimator):
    """A user's plugin with a P."""

    p0 = rlslab.prior_covariance(50.0)

    def step(self, state, x, y):
        gain = state.P @ x / (1 + x @ state.P @ x)
        state.theta += gain * (y - x @ state.theta)
        state.P -= np.outer(gain, x @ state.P)


@pytest.mark.parametrize("every", [1, 7, 150])
@pytest.mark.parametrize(
    "name", ["rls", "lattice", "nlms", "lms", "apa", "ls", "window", "auto", "els", Gradient]
)
def test_it_is_a_run_on_the_matrix_of_lags(name, every, monkeypatch):
    monkeypatch.setattr("rlslab.runtime.backends.base._LINE_VALUES", 64 * TAPS)
    u, y = U.copy(), Y.copy()
    u[100] = y[200] = np.nan
    fresh = (make_estimator(name) if isinstance(name, str) else name()).for_delay_line(1, TAPS)
    trace = fresh.replace().filter(u, y, TAPS, every=every)
    expected = fresh.run(delay_line(u, TAPS), y)
    assert_allclose(trace.innovation, expected.innovation, 1e-12, 1e-12)
    assert_array_equal(np.flatnonzero(np.isnan(trace.innovation)), [*range(100, 104), 200])
    assert_array_equal(trace.step, np.unique([*range(every, 400, every), 400]))
    assert_allclose(trace.theta, expected.theta[trace.step - 1], 1e-12, 1e-12)


@FILTERS
@pytest.mark.parametrize("phase", [0, 1j])
def test_it_goes_on_across_calls_and_saving(name, phase, tmp_path):
    """With a phase, the samples turn complex on the way."""
    u, y = U + phase * (np.arange(400) >= 90), Y + phase * (np.arange(400) >= 300)
    estimator = make_estimator(name).for_delay_line(1, TAPS)
    whole, parts = estimator.replace().filter(u, y, TAPS), []
    for start, end in ((0, 0), (0, 2), (2, 3), (3, 3), (3, 90), (90, 91), (91, 400)):
        own = (np.real_if_close(a[start:end]) for a in (u, y))
        parts.append(estimator.filter(*own, TAPS if end == 0 else None).innovation)
        estimator.save(tmp_path / "state")
        estimator = pickle.loads(pickle.dumps(rlslab.load(tmp_path / "state")))
    assert_allclose(np.concatenate(parts), whole.innovation, 0, 1e-9 if phase else 0)
    assert estimator.steps == 400


@FILTERS
def test_rows_may_come_between_two_calls(name):
    estimator, x = make_estimator(name).for_delay_line(1, TAPS), delay_line(U, TAPS)
    whole = estimator.replace().filter(U, Y, TAPS)
    estimator.filter(U[:100], Y[:100], TAPS)
    estimator.run(x[100:200], Y[100:200])
    for t in range(200, 204):
        estimator.update(x[t], Y[t])
    assert_allclose(estimator.filter(U[204:], Y[204:]).innovation, whole.innovation[204:], 0, 1e-12)


@pytest.mark.parametrize(
    "name", ["rls", "lattice", "nlms", "lms", "apa", "kalman", "auto", "robust", "variable"]
)
def test_the_units_do_not_matter(name):
    usual = make_estimator(name).filter(U, Y, TAPS)
    scaled = make_estimator(name).filter(2.0**-20 * U, 2.0**9 * Y, TAPS)
    assert_allclose(scaled.innovation / 2.0**9, usual.innovation, 1e-6, 1e-9)
    assert_allclose(scaled.theta / 2.0**29, usual.theta, 1e-6, 1e-9)


@pytest.mark.parametrize(("name", "key", "old"), [("rls", "p0", 1e4), ("nlms", "eps", 1e-6)])
def test_a_given_setting_is_honoured_and_one_left_out_stays_so(name, key, old, tmp_path):
    u, y = 1e-4 * U, 1e-4 * Y
    released = make_estimator(name).run(delay_line(u, TAPS), y).innovation
    for given in ({key: old}, {}):
        make_estimator(name, **given).replace(theta0=0).save(tmp_path / "state")
        estimator = rlslab.load(tmp_path / "state")
        assert np.array_equal(estimator.filter(u, y, TAPS).innovation, released) == bool(given)
        assert (getattr(estimator, key) == old) == bool(given)
        assert getattr(estimator.replace(), key) == old


def test_a_prior_stays_if_the_plugin_refuses_the_scaled_one():
    class Narrow(Gradient):
        p0 = rlslab.settings.number(50.0, "prior", at_most=100)

    assert Narrow().for_delay_line(1e-6, 4).p0 == 50
    assert Gradient().for_delay_line(0.25, 4).p0 == 1e4


@FILTERS
def test_a_silent_first_call_spoils_nothing(name, tmp_path):
    """With this λ, P would overflow in the silence."""
    settings = {"lam": 0.9} if name in ("rls", "lattice") else {}
    estimator, noise = make_estimator(name, **settings), np.resize(Y, 20_000)
    assert_array_equal(estimator.filter(np.zeros(20_000), noise, TAPS).innovation, noise)
    estimator.save(tmp_path / "state")
    trace = rlslab.load(tmp_path / "state").filter(1e-5 * U, Y)
    assert_array_equal(trace.innovation, estimator.replace().filter(1e-5 * U, Y, TAPS).innovation)
    assert trace.step[-1] == 20_400


@pytest.mark.parametrize("plugin", [rlslab.NLMS, rlslab.APA])
def test_auto_is_a_hundredth_of_the_first_calls_energy(plugin, tmp_path):
    x = delay_line(U, TAPS)
    eps = (x[:300] ** 2).sum(axis=1).mean() / 100
    expected = plugin(eps=eps).run(x, Y).theta[-1]
    by_rows, by_samples = plugin(eps="auto"), plugin()
    by_rows.run(x[:0], Y[:0])
    by_rows.update(np.zeros(TAPS), 1.0)
    by_rows.run(x[:300], Y[:300])
    by_samples.filter(U[:300], Y[:300], TAPS)
    assert by_rows.settings["eps"] == "auto"
    for estimator in (by_rows, by_samples):
        estimator.save(tmp_path / "state")
        loaded = rlslab.load(tmp_path / "state")
        assert_allclose(loaded.run(x[300:], Y[300:]).theta[-1], expected, 1e-12)
        assert loaded.eps == pytest.approx(eps, 1e-12)


def test_auto_in_the_laboratory_rests_on_the_first_trial(monkeypatch):
    def error(eps, trials, threads):
        spec = rlslab.RunSpec("nlms", "static", {"eps": eps}, {"n": 3}, 300, trials)
        return rlslab.run(spec, threads=threads, quiet=True).metrics["param_error"]

    x = rlslab.make_data("static", n=3).trial(300).x
    eps = (x**2).sum(axis=1).mean() / 100
    expected = [error(eps, trials, 1) for trials in (1, 5)]
    monkeypatch.setattr("rlslab.montecarlo.CHUNK_VALUES", 200)
    assert_allclose([error("auto", 1, 1), error("auto", 5, 2)], expected, 1e-9)


def test_auto_in_a_stream():
    rows, small = (
        ["u,y\n", *(f"{u / size},{y / size}\n" for u, y in zip(U, Y, strict=True))]
        for size in (1, 1024)
    )
    first, second = (
        list(
            rlslab.stream(
                own, rlslab.NLMS(eps="auto"), y="y", u="u", na=0, nb=3, nk=0, intercept=False
            )
        )[-1]
        for own in (rows, small)
    )
    assert first.theta == pytest.approx(second.theta, 1e-12)
    assert_allclose([*first.theta.values()], [1, 0.5, 0.25], atol=0.1)


@pytest.mark.parametrize("phase", [0, 1j])
def test_lms_and_apa_follow_their_definitions(phase):
    u, y = signals(100, phase)
    x, theta = delay_line(u, TAPS), np.zeros(TAPS)
    for row, value in zip(x, y, strict=True):
        theta = theta + 0.02 * (value - row @ theta) * row.conj()
    assert_allclose(rlslab.LMS(mu=0.02).filter(u, y, TAPS).theta[-1], theta, 1e-12)
    trace = rlslab.APA(order=3, mu=0.7, eps=0.1).filter(u, y, TAPS)
    assert_allclose(trace.theta, affine_projection(x, y, 3, 0.7, 0.1), 1e-9, 1e-12)


def test_apa_has_no_units_on_rows_either():
    x = np.vstack([np.zeros(TAPS), delay_line(U, TAPS)[:-1]])
    assert_allclose(rlslab.APA().run(1e-9 * x, 1e-9 * Y).theta, rlslab.APA().run(x, Y).theta, 1e-9)


def test_a_plugin_is_compiled_for_the_whole_signal(monkeypatch):
    monkeypatch.setattr("rlslab.runtime.backends.base._LINE_VALUES", 64 * TAPS)
    expected = rlslab.LMS().filter(U, Y, TAPS).innovation

    class Counted(rlslab.LMS):
        def step(self, state, x, y):
            print(end="")
            super().step(state, x, y)

    with compiling_from(300):
        assert_allclose(rlslab.LMS().filter(U, Y, TAPS).innovation, expected, 1e-9, 1e-12)
        with pytest.warns(rlslab.UncompiledWarning) as caught:
            Counted().filter(U, Y, TAPS)
    assert len(caught) == 1


def test_memory_does_not_grow_with_the_lags():
    u, y = signals(100_000)
    rlslab.NLMS().filter(U, Y, 512)
    tracemalloc.start()
    trace = rlslab.NLMS().filter(u, y, 512)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 15e6
    assert (trace.theta.shape, trace.innovation.shape) == ((200, 512), (100_000,))


def test_integers_are_taken_as_numbers():
    u, y = (8000 * U).astype(np.int16), (4000 * Y).astype(np.int16)
    expected = rlslab.NLMS().filter(1.0 * u, 1.0 * y, TAPS).innovation
    assert_array_equal(rlslab.NLMS().filter(u[:, None], y, TAPS).innovation, expected)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((U, Y[:-1]), "u has 400 samples and y has 399"),
        ((np.column_stack([U, U]), Y), r"Choose a channel, as in u\[:, 0\]"),
        ((U, np.append(Y[1:], np.inf)), "y is infinite at sample 399"),
        ((["a"], [1]), "u must hold only numbers"),
        ((U, Y, 6), "taps is 6, but the estimator has 4"),
        ((U, Y, 0), "taps is 0, but must be a whole number"),
        ((pd.Series(U), pd.Series(Y)[::-1]), "different indexes"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(arguments, message):
    estimator = rlslab.RLS()
    estimator.filter(U, Y, TAPS)
    before = pickle.dumps(estimator)
    with pytest.raises(InputError, match=message):
        estimator.filter(*arguments)
    assert pickle.dumps(estimator) == before


def test_a_first_call_needs_taps_and_a_signal_that_can_be_squared():
    with pytest.raises(InputError, match="needs the number of taps"):
        rlslab.RLS().filter(U, Y)
    for size, word in ((1e200, "large"), (1e-200, "small")):
        with pytest.raises(InputError, match=f"too {word} to square"):
            rlslab.RLS().filter(size * U, Y, TAPS)


@pytest.mark.parametrize("name", ["rls", "lattice", "nlms", "lms"])
def test_after_a_divergence_it_goes_on_from_the_sample_before(name, monkeypatch):
    monkeypatch.setattr("rlslab.runtime.backends.base._LINE_VALUES", 64 * TAPS)
    estimator = make_estimator(name).for_delay_line(1, TAPS)
    whole = estimator.replace().filter(U, Y, TAPS)
    with pytest.raises(rlslab.DivergenceError, match="step 251"):
        estimator.filter(np.where(np.arange(400) == 250, 1e200, U), Y, TAPS)
    assert_array_equal(estimator.filter(U[250:], Y[250:]).innovation, whole.innovation[250:])


def test_windup_is_reported_at_its_step(monkeypatch):
    monkeypatch.setattr("rlslab.runtime.backends.base._LINE_VALUES", 64 * TAPS)
    u, estimator = np.append(U[:200], np.zeros(200)), rlslab.RLS(lam=0.9, p0=1)
    with pytest.warns(rlslab.WindupWarning) as caught:
        estimator.replace().run(delay_line(u, TAPS), Y)
        estimator.filter(u, Y, TAPS)
    assert str(caught[0].message) == str(caught[1].message)


def test_the_trace_shows_its_kept_rows():
    index = pd.date_range("2025-01-01", periods=400, freq="s")
    trace = rlslab.RLS().filter(pd.Series(U, index), pd.Series(Y, index), TAPS, every=150)
    frame = trace.to_frame()
    assert list(frame.index) == list(index[[149, 299, 399]])
    assert_array_equal(frame["innovation"], trace.innovation[[149, 299, 399]])
    assert "up to step 400" in repr(trace)
    assert trace.plot().axes
