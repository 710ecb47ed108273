"""A plugin's step, compiled, against the same step in Python."""

import gc
import linecache
import math
import re
import subprocess
import sys
import tracemalloc
import warnings
from contextlib import contextmanager

import numpy as np
import pytest
from core import plugin_styles as styles
from numpy.testing import assert_allclose, assert_array_equal

import rlslab
from rlslab import (
    DivergenceError,
    InputError,
    RunSpec,
    UncompiledWarning,
    WindupWarning,
    montecarlo,
)
from rlslab.plugin_compiler import operations, vocabulary
from rlslab.runtime.backends import time_slices, translated
from rlslab.runtime.backends.compiled_step import CompiledStep
from rlslab.runtime.backends.translated import SWITCH, TranslatedBackend, compiling_from
from rlslab.settings import integer

SERIES = ("theta", "innovation", "trace_p", "gain_norm", "stderr")


def problem(steps=200, block=None, complex=False, weights=False, instruments=False):
    rng = np.random.default_rng(1)
    x = rng.standard_normal((steps, block, 3) if block else (steps, 3))
    x = x + 1j * rng.standard_normal(x.shape) if complex else x
    y = x @ [1.0, 2.0, 3.0] + rng.standard_normal(x.shape[:-1])
    y[rng.random(y.shape) < 0.15] = np.nan
    offered = {"weights": rng.uniform(1, 2, y.shape)} if weights else {}
    return x, y, offered | ({"instruments": x + 0.1} if instruments else {})


@contextmanager
def compiled():
    with compiling_from(0), warnings.catch_warnings():
        warnings.simplefilter("error", UncompiledWarning)
        yield


@pytest.fixture
def in_python(monkeypatch):
    """The rows that Python has taken."""
    rows, real = [], TranslatedBackend._step_through

    def spy(backend, trial, feed, start, end):
        rows.extend(range(start, end))
        real(backend, trial, feed, start, end)

    monkeypatch.setattr(TranslatedBackend, "_step_through", spy)
    return rows


@pytest.mark.parametrize(("plugin", "settings", "form"), styles.COMPILED)
def test_it_compiles_and_agrees(plugin, settings, form, in_python, monkeypatch):
    x, y, offered = problem(**form)
    options = {"details": True, "stderr": True, "every": 3, **offered}
    slow, fast = plugin(**settings), plugin(**settings)
    expected = slow.run(x, y, **options)
    in_python.clear()
    with compiled():
        trace = fast.run(x, y, **options)
        assert len(in_python) <= 1
        monkeypatch.setattr(
            time_slices.Pace, "length", property(lambda _: 7, lambda *_: None), False
        )
        cut = plugin(**settings).run(x, y, **options)
    for name in SERIES:
        assert_allclose(getattr(trace, name), getattr(expected, name), rtol=1e-7, atol=1e-10)
        assert_array_equal(getattr(cut, name), getattr(trace, name))
    assert_array_equal(trace.signals.get("count"), expected.signals.get("count"))
    state, expected_state = fast.__getstate__()[1], slow.__getstate__()[1]
    assert state.keys() == expected_state.keys()
    for name, value in expected_state.items():
        assert state[name].dtype == value.dtype
        assert_allclose(state[name], value, rtol=1e-7, atol=1e-10)


def test_a_long_run_compiles_and_matches_rls_and_a_short_one_does_not(in_python):
    x, y, _ = problem(10_000)
    trace = styles.Textbook().run(x, y)
    assert not in_python
    assert_allclose(trace.theta, rlslab.RLS().run(x, y).theta, atol=1e-8)
    styles.Textbook().run(x[1:], y[1:])
    assert len(in_python) == 9_999


def test_a_loop_of_update_gives_the_bits_and_warnings_of_a_short_run():
    x, y, _ = problem(900)
    x[200:, 2], x[50, 0] = 0, np.nan
    looped = styles.InPlace(lam=0.97)
    with pytest.warns(WindupWarning) as in_run:
        trace = styles.InPlace(lam=0.97).run(x, y)
    with pytest.warns(WindupWarning) as in_loop:
        innovations = [looped.update(*row) for row in zip(x, y, strict=True)]
    assert_array_equal(innovations, trace.innovation)
    assert str(in_loop[0].message) == str(in_run[0].message)
    looped.update(x[-1], 1.0)
    theta = looped.theta
    with pytest.raises(InputError, match="inf"):
        looped.update(np.array([1, np.inf, 0]), 1.0)
    with pytest.raises(DivergenceError):
        looped.update(np.array([0, 0, 1e-3]), 1e308)
    assert_array_equal(looped.theta, theta)
    assert looped.steps == 901


@pytest.mark.parametrize("plugin", styles.REFUSED)
def test_what_cannot_compile_runs_in_python_and_names_its_line(plugin, capsys):
    x, y, _ = problem(40)
    expected, printed = plugin().run(x, y).theta, capsys.readouterr().out
    calls = styles.calls + styles.CALLS[0]
    with compiling_from(0), pytest.warns(UncompiledWarning, match="runs in Python") as caught:
        assert_array_equal(plugin().run(x, y).theta, expected)
    line = re.search(r"plugin_styles\.py, line (\d+)", str(caught[0].message))[1]
    assert "# in the way" in linecache.getline(styles.__file__, int(line))
    assert capsys.readouterr().out == printed
    assert styles.calls + styles.CALLS[0] - calls in (0, np.isfinite(y).sum())


class Trap(rlslab.Estimator):
    """Goes wrong in its own way at a row with y = 99."""

    way = integer(0, "how")

    def step(self, state, x, y):
        state.theta += 0.05 * x * (y - x @ state.theta)
        if y != 99:
            return
        way = self.way
        if way == 0:
            state.theta[int(y)] = 1.0
        elif way == 1:
            state.theta[0] = x[np.arange(5)].sum()
        elif way == 2:
            state.theta += np.ones(2)
        elif way == 3:
            state.theta[0] = x @ x[1:]
        elif way == 4:
            state.theta[0] = min(1.0, math.sqrt(-y))
        elif way == 5:
            raise KeyError(f"no luck with {y}")
        elif way == 6:
            state.theta[0] = 1 / float(y - 99)
        elif way == 7:
            state.theta[0] = np.inf
        elif way == 8:
            state.theta[0] = min(5.0, 1 / (y - 99))
        else:
            state.theta[0] = 2**-way


ERRORS = [*[IndexError] * 2, *[ValueError] * 3, KeyError, *[DivergenceError] * 2, None, None]


@pytest.mark.parametrize(
    ("way", "error"),
    list(enumerate(ERRORS)),
)
def test_errors_are_pythons_own(way, error, in_python):
    x, y, _ = problem()
    y[120] = 99

    def outcome():
        estimator, message = Trap(way=way), None
        if error:
            with pytest.raises(error) as caught:
                estimator.run(x, y)
            message = str(caught.value)
        else:
            estimator.run(x, y)
        estimator.update(x[0], 1.0)
        return message, estimator.steps, estimator.theta

    expected = outcome()
    in_python.clear()
    with compiled():
        message, steps, theta = outcome()
    assert in_python == [120]
    assert (message, steps) == expected[:2]
    assert_allclose(theta, expected[2], rtol=1e-12)


class ReadsUnset(rlslab.Estimator):
    def step(self, state, x, y):
        if y != 99:
            rate = 0.05
        state.theta += rate * x * (y - x @ state.theta)


def test_a_variable_without_a_value_is_pythons_error():
    x, y, _ = problem()
    y[120] = 99
    warns = pytest.warns(UncompiledWarning, match="rate may have no value")
    with compiling_from(0), warns, pytest.raises(UnboundLocalError):
        ReadsUnset().run(x, y)


class Refits(rlslab.Estimator):
    """Least squares on its last 50 rows."""

    def start(self, n):
        return {"theta": np.zeros(n), "X": np.zeros((50, n)), "Y": np.zeros(50)}

    def step(self, state, x, y):
        state.X, state.Y = np.vstack([state.X[1:], x]), np.append(state.Y[1:], y)
        state.theta = np.linalg.lstsq(state.X, state.Y)[0]


def test_43_lstsq_stays_bounded_while_the_regressors_stand_still():
    rng = np.random.default_rng(0)
    x = rng.standard_normal((12_000, 3))
    x[5000:6000] = x[5000]
    y = x @ [1, -2, 0.5] + 0.1 * rng.standard_normal(len(x))
    with pytest.warns(UncompiledWarning, match="lstsq"):
        theta = Refits().run(x, y).theta
    assert abs(theta).max() <= 2.3
    # One row, 50 times over: the shortest θ that fits it lies along that row.
    assert_allclose(theta[5999], x[5000] * y[5950:6000].mean() / (x[5000] @ x[5000]))


def late(value):
    return value


class Late(rlslab.Estimator):
    """From its 700th row on, it calls a function that `miscompiled` spoils."""

    def start(self, n):
        return {"theta": np.zeros(n), "k": 0}

    def step(self, state, x, y):
        state.k += 1
        rate = 0.01 * late(1.0) if state.k >= 700 else 0.01
        state.theta += rate * x * (y - x @ state.theta)


@pytest.fixture
def miscompiled(monkeypatch):
    wrong = operations.operation(lambda value: lambda value: 1.01 * value)
    monkeypatch.setitem(vocabulary.STAND_INS, late, wrong)


def in_python_only(call):
    with compiling_from(math.inf):
        return call()


DISAGREES = r"Late runs in Python.*state\.theta comes out differently"


def test_after_a_disagreement_the_whole_run_is_pythons(miscompiled):
    x, y, _ = problem(1200)
    expected, estimator = in_python_only(lambda: Late().run(x, y)), Late()
    with compiling_from(0), pytest.warns(UncompiledWarning, match=DISAGREES) as caught:
        assert_array_equal(estimator.run(x, y).theta, expected.theta)
    assert [warning.filename for warning in caught] == [__file__]
    assert_array_equal(estimator.theta, expected.theta[-1])


def test_a_disagreement_reaches_the_notes(miscompiled):
    with compiling_from(0), pytest.warns(UncompiledWarning, match=DISAGREES):
        result = rlslab.run(RunSpec(Late(), "static", {}, {"n": 3}, 1200, 2))
    assert any(re.search(DISAGREES, note.message) for note in result.notes)


def test_after_a_disagreement_every_group_and_trial_is_pythons(miscompiled, monkeypatch):
    """It is found only after a wrong group, or a wrong chunk of rows, has been finished."""
    monkeypatch.setattr(translated, "_EARLY_CHECKS", (1950,))
    monkeypatch.setattr(montecarlo, "CHUNK_VALUES", 800)
    x, y, _ = problem(2000)

    def groups():
        return Late().run_groups(x, y, np.arange(2000) // 1000).theta

    def trials():
        return rlslab.run(RunSpec(Late(), "static", {}, {"n": 3}, 2000, 2)).curves["param_error"]

    for call in (groups, trials):
        with compiling_from(0), pytest.warns(UncompiledWarning, match=DISAGREES):
            assert_array_equal(call(), in_python_only(call))


def test_checks_go_on_through_long_runs_and_across_groups(monkeypatch):
    checked = []
    monkeypatch.setattr(CompiledStep, "compare", lambda *given: checked.append(given[-1]))
    x, y, _ = problem(50_000)
    styles.Textbook().run(x, y)
    assert checked[0].start == 0 and checked[-1].stop == len(y)
    assert np.diff([rows.start for rows in checked]).max() < 10_000
    checked.clear()
    styles.Textbook().run_groups(x, y, np.arange(len(y)) // 100)
    assert 5 <= len(checked) <= 12


class Divides(rlslab.Estimator):
    def step(self, state, x, y):
        errors = [y - x @ state.theta for _ in range(2)]
        large = np.zeros(2000)
        state.theta += min(1.0, 0.5 / (x @ x)) * x * errors[0] + large[:3]


def test_nothing_leaks_when_compiled_code_raises(in_python):
    def run():
        in_python.clear()
        x, y, _ = problem(20_000)
        x[50::100], y[50::100] = 0, 1
        Divides().run(x, y)

    run()
    assert len(in_python) == 200
    tracemalloc.start()  # It sees Numba's memory too.
    try:
        sizes = []
        for _ in range(3):
            run()
            gc.collect()
            sizes.append(tracemalloc.get_traced_memory()[0])
        # A leak shows in every call, and one of Python's own tables may grow in any.
        assert np.diff(sizes).min() < 8000
    finally:
        tracemalloc.stop()


class Counts(rlslab.Estimator):
    way = integer(0, "how")

    def start(self, n):
        return {"theta": np.zeros(n), "k": 1, "ks": np.ones(2, int)}

    def step(self, state, x, y):
        if self.way == 0:
            state.k *= 16
        elif self.way == 1:
            state.ks *= 16
        elif self.way == 2:
            state.ks[0] *= 16
        elif self.way == 3:
            state.k = np.power(state.k + 1, 3)
        else:
            state.k += 1
            state.theta[0] = 1 / (state.k * state.k) ** 10


@pytest.mark.parametrize("fewest", [0, math.inf])
def test_an_integer_never_overflows_in_silence(fewest):
    x, y = np.ones((30, 2)), np.ones(30)
    with compiled(), compiling_from(fewest):
        for way, step in enumerate([16, 16, 16, 4]):
            with pytest.raises(DivergenceError, match=f"Counts overflowed at step {step}\\."):
                Counts(way=way).run(x, y)
        assert_allclose(Counts(way=4).run(x, y).theta[:, 0], np.arange(2.0, 32) ** -20)


def test_windup_is_found_at_the_same_step():
    x, y, _ = problem(1500)
    x[300:, 2] = 0

    def message():
        with pytest.warns(WindupWarning) as caught:
            styles.Textbook(lam=0.98).run(x, y)
        return str(caught[0].message)

    expected = message()
    with compiled():
        assert message() == expected


def test_trials_count_together_and_threads_change_no_bit(in_python):
    spec = RunSpec(styles.Textbook(lam=0.999), "static", {}, {"n": 3}, 500, 600)
    one, two = (rlslab.run(spec, threads=threads) for threads in (1, 2))
    assert not in_python
    assert one.metrics == two.metrics
    built_in = rlslab.run(RunSpec("rls", "static", {"lam": 0.999}, {"n": 3}, 500, 600))
    assert one.metrics["param_error"] == pytest.approx(built_in.metrics["param_error"], rel=1e-8)


def test_groups_count_together(in_python):
    x, y, _ = problem(10_000)
    groups = np.arange(len(y)) % 50
    theta = styles.Textbook().run_groups(x, y, groups).theta
    assert not in_python
    assert_allclose(theta, rlslab.RLS().run_groups(x, y, groups).theta, atol=1e-7)


def test_a_run_says_what_is_in_the_way_unless_compiling_is_off(monkeypatch):
    def codes():
        with compiling_from(20):
            result = rlslab.run(RunSpec(styles.Dithers(), "static", steps=10, trials=2))
        return {note.code: note.message for note in result.notes}

    assert "np.random.normal" in codes()["uncompiled"]
    monkeypatch.setenv(SWITCH, "no")
    with pytest.raises(InputError, match=SWITCH):
        codes()
    monkeypatch.setenv(SWITCH, "0")
    assert "uncompiled" not in codes()
    monkeypatch.delenv(SWITCH)
    monkeypatch.setattr(styles.Dithers, "compile_step", False)
    assert "uncompiled" not in codes()


CELL = """
import numpy as np, rlslab
import helpers

class Mine(rlslab.Estimator):
    mu = rlslab.settings.number(1.0, "a step size")

    def step(self, state, x, y):
        state.theta[0] += self.mu * helpers.scaled(y) + OFFSETS[0]

OFFSETS = np.array([0.0])
rlslab.kernels.on_compile(lambda name, seconds: name == "Mine" and seconds and print("compiled"))

def show(**settings):
    print(Mine(**settings).run(np.ones(10_000), np.ones(10_000)).theta[-1, 0])

show()
"""


def test_the_cache_notices_edits_and_damage(tmp_path, monkeypatch):
    """The class has no source file, as in a notebook."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))

    def start(more=""):
        command = [sys.executable, "-B", "-W", "error::UserWarning", "-c", CELL + more]
        return subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.PIPE, text=True)

    def words(process):
        return process.communicate()[0].split()

    helpers = tmp_path / "helpers.py"
    helpers.write_text("GAIN = 2.0\ndef scaled(y): return GAIN * y")
    assert [words(process)[-1] for process in (start(), start())] == ["20000.0"] * 2
    edits = "show(mu=2); OFFSETS[0] = 1; show(); helpers.GAIN = 3.0; show()"
    assert words(start(edits)) == [
        *("20000.0", "40000.0"),
        *("compiled", "30000.0", "compiled", "40000.0"),
    ]
    for path in tmp_path.rglob("plugin-*"):
        path.write_bytes(path.read_bytes()[:-50])
    edit = "exec('def scaled(y): return GAIN - y', vars(helpers)); show()"
    assert words(start(edit)) == ["compiled", "20000.0", "compiled", "10000.0"]
