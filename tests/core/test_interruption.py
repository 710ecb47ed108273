"""Long work goes in pieces, so that Ctrl-C is seen between them."""

import signal
import threading

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import rlslab
from rlslab import DivergenceError, RunSpec, WindupWarning
from rlslab.runtime.backends import time_slices
from rlslab.runtime.backends.compiled import CompiledBackend


def problem(steps, *shape):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((steps, *shape))
    y = x.sum(axis=-1) + rng.standard_normal(x.shape[:-1])
    y[::17] = np.nan
    return x, y


def cut_after(monkeypatch, length):
    monkeypatch.setattr(
        time_slices.Pace, "length", property(lambda _: length, lambda *_: None), False
    )


@pytest.mark.parametrize("every", [1, 5, 30, 1000])
@pytest.mark.parametrize("block", [(), (2,)])
def test_where_the_cuts_fall_changes_no_bit(monkeypatch, every, block):
    x, y = problem(203, *block, 3)
    options = {"weights": np.linspace(1, 2, len(y)), "details": True, "stderr": True}
    whole = rlslab.WRLS(lam=0.95).run(x, y, every=every, **options)
    cut_after(monkeypatch, 12)
    cut = rlslab.WRLS(lam=0.95).run(x, y, every=every, **options)
    for name in ("theta", "innovation", "trace_p", "innovation_variance", "gain_norm", "stderr"):
        assert_array_equal(getattr(cut, name), getattr(whole, name))


def test_windup_and_divergence_keep_their_steps(monkeypatch):
    x, y = problem(2000, 3)
    x[300:, 2], x[1500] = 0, 1e200

    def messages():
        with pytest.warns(WindupWarning) as windup:
            rlslab.RLS(lam=0.95).run(x[:1400], y[:1400])
        with pytest.raises(DivergenceError, match="step 1501"):
            rlslab.RLS().run(x, y)
        return str(windup[0].message)

    whole = messages()
    cut_after(monkeypatch, 37)
    assert messages() == whole


@pytest.mark.parametrize("length", [70, 450])
def test_trials_may_be_cut_too(monkeypatch, length):
    spec = RunSpec("rls", "static", {"lam": 0.95}, {"n": 3}, 200, 5)
    whole = rlslab.run(spec).metrics
    cut_after(monkeypatch, length)
    assert rlslab.run(spec).metrics == whole


@pytest.fixture
def rows_taken(monkeypatch):
    """Sends Ctrl-C during the kernel's first call, and lists the rows of each call."""
    counts, real, first = [], CompiledBackend._kernel, threading.Lock()

    def kernel(backend):
        def call(memory, inputs, *rest):
            counts.append(inputs.x.shape[0] * inputs.x.shape[1])
            eventful = real(backend)(memory, inputs, *rest)
            if first.acquire(blocking=False):
                signal.raise_signal(signal.SIGINT)
            return eventful

        return call

    def start():
        rlslab.RLS().run(*problem(1, 200))
        monkeypatch.setattr(CompiledBackend, "_kernel", kernel)
        return counts

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield start
    signal.signal(signal.SIGINT, before)


@pytest.mark.parametrize("every", [1, 10**6])
def test_ctrl_c_ends_a_run_and_leaves_the_state_as_it_was(rows_taken, every):
    x, y = problem(5000, 200)
    estimator, twin = rlslab.RLS(), rlslab.RLS()
    for each in (estimator, twin):
        each.run(x[:10], y[:10])
    counts = rows_taken()
    with pytest.raises(KeyboardInterrupt):
        estimator.run(x, y, every=every)
    assert sum(counts) < 100
    assert estimator.steps == 10
    assert_array_equal(estimator.run(x[:50], y[:50]).theta, twin.run(x[:50], y[:50]).theta)


@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_ends_a_simulation_within_its_chunk(rows_taken, monkeypatch, threads):
    cut_after(monkeypatch, 1)
    counts = rows_taken()
    with pytest.raises(KeyboardInterrupt):
        rlslab.run(RunSpec("rls", "static", {}, {"n": 512}, 1024, 4), threads=threads)
    assert sum(counts) < 1024
