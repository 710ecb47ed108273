"""Every estimator that can lose a parameter says so, by name, and advises only what helps."""

import warnings

import numpy as np
import pandas as pd
import pytest

import rlslab
from rlslab import RunSpec, WindupWarning, make_estimator

FORGETTING = ["rls", "wrls", "kalman", "ls", "els", "resetting", "robust", "variable", "ivrls"]
JITTER = pytest.mark.parametrize("jitter", [0, 0.002])


class Textbook(rlslab.Estimator):
    lam = rlslab.forgetting()
    p0 = rlslab.prior_covariance()

    def step(self, state, x, y):
        gain = state.P @ x / (self.lam + x @ state.P @ x)
        state.theta = state.theta + gain * (y - x @ state.theta)
        state.P = (state.P - np.outer(gain, x @ state.P)) / self.lam


def parked(jitter, unit=1.0, idle=6000):
    """A battery's voltage against a current that varies, and then stands still."""
    rng = np.random.default_rng(0)
    current = np.r_[rng.normal(15, 5, 3000), 0.3 + jitter * rng.standard_normal(idle)]
    y = 16.4 - 0.02 * current + 0.01 * rng.standard_normal(len(current))
    return pd.DataFrame({"const": 1.0, "current": unit * current}), y


def messages(estimator, x, y):
    offered = {"instruments": x} if "instruments" in estimator.accepts else {}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimator.run(x, y, **offered)
    return [str(w.message) for w in caught if w.category is WindupWarning]


@JITTER
@pytest.mark.parametrize("name", FORGETTING)
def test_a_lost_slope_is_named(name, jitter):
    (message,) = messages(make_estimator(name, lam=0.99), *parked(jitter))
    assert "the parameter current is no longer determined" in message
    assert "resetting" not in message.partition(":")[2]


@pytest.mark.parametrize("unit", [1e-4, 1e4])
@pytest.mark.parametrize("name", ["rls", "ls"])
def test_the_warning_does_not_depend_on_units(name, unit):
    plain, scaled = (
        messages(make_estimator(name, lam=0.99, p0=np.inf), *parked(0.002, u)) for u in (1, unit)
    )
    assert plain == scaled != []


@JITTER
@pytest.mark.parametrize("unit", [1e-3, 1, 1e3])
@pytest.mark.parametrize(
    ("name", "settings"), [("auto", {}), ("directional", {"lam": 0.99}), ("rls", {"lam": 0.9999})]
)
def test_what_is_recommended_helps(name, settings, unit, jitter):
    estimator = make_estimator(name, p0=np.inf, **settings)
    assert messages(estimator, *parked(jitter, unit)) == []
    assert estimator.theta[1] * unit == pytest.approx(-0.02, abs=0.005)


def test_so_does_the_lower_bound_that_resetting_asks_for():
    (message,) = messages(rlslab.Resetting(lam=0.99), *parked(0.002))
    assert "p_max" in message
    estimator = rlslab.Resetting(lam=0.99, p_max=0.3)
    assert messages(estimator, *parked(0.002)) == []
    assert estimator.theta[1] == pytest.approx(-0.02, abs=0.005)


def test_a_random_walk_that_the_data_no_longer_hold_back():
    x, y = parked(0, idle=100_000)
    (message,) = messages(rlslab.Kalman(q=1e-3), x, y)
    assert "current" in message


def test_a_plugin_is_watched_too():
    (message,) = messages(Textbook(lam=0.99), *parked(0.002, idle=1500))
    assert "the parameter current is no longer determined" in message


@pytest.mark.parametrize("name", ["rls", "ls", "window"])
def test_the_warning_is_the_same_row_by_row_and_after_loading(name, tmp_path):
    x, y = parked(0, idle=1200)
    x, estimator = x.to_numpy(), make_estimator(name, **({} if name == "window" else {"lam": 0.99}))
    expected = messages(estimator.replace(), x, y)
    estimator.run(x[:3100], y[:3100])
    estimator.save(tmp_path / "state")
    estimator = rlslab.load(tmp_path / "state")
    with pytest.warns(WindupWarning) as caught:
        for row, value in zip(x[3100:], y[3100:], strict=True):
            estimator.update(row, value)
    assert [str(warning.message) for warning in caught] == expected


@pytest.mark.parametrize("name", ["rls", "ls", "els", "resetting", "window"])
def test_the_summary_names_it_too(name, tmp_path):
    x, y = parked(0.002)
    x.assign(y=y).to_csv(tmp_path / "log.csv", index=False)
    data = {"path": str(tmp_path / "log.csv"), "y": "y", "x": "current"}
    result = rlslab.run(RunSpec(name, "file", {} if name == "window" else {"lam": 0.99}, data))
    (note,) = (note for note in result.notes if note.code == "windup")
    assert "current" in note.message
    assert "no longer determined" in note.message


@pytest.mark.parametrize("p0", [1e4, np.inf])
def test_a_window_of_missing_rows(p0):
    data = rlslab.make_data("static", n=2).trial(3000)
    y = np.where(np.arange(3000) < 2900, data.y, np.nan)
    (message,) = messages(rlslab.Window(window=30, p0=p0), data.x, y)
    assert "the window no longer determines θ" in message
    assert messages(rlslab.Window(window=300, p0=p0), data.x, y) == []


def test_nlms_on_an_input_that_fades():
    rng = np.random.default_rng(0)
    u, path = rng.standard_normal(8015), rng.standard_normal(16) / 4
    u[4015:] *= 10 ** (-50 / 20)
    x = np.lib.stride_tricks.sliding_window_view(u, 16)
    y = x @ path + 0.03 * rng.standard_normal(8000)
    (message,) = messages(rlslab.NLMS(), x, y)
    assert "eps" in message
    advised = rlslab.NLMS(eps=16 / 100)
    assert messages(advised, x, y) == []
    assert np.linalg.norm(advised.theta - path) < 0.1 * np.linalg.norm(path)


@pytest.mark.parametrize("name", [*FORGETTING, "directional", "window", "nlms"])
def test_healthy_data_get_no_warning(name):
    rng = np.random.default_rng(1)
    steps = 20_000
    columns = [rng.standard_t(3, steps), rng.random(steps) < 0.2, np.arange(steps) / steps]
    x = np.column_stack([np.ones(steps), *columns])
    y = x.sum(axis=1) + rng.standard_normal(steps)
    y[rng.random(steps) < 0.2] = np.nan
    settings = {} if name in ("window", "nlms") else {"lam": 0.99}
    assert messages(make_estimator(name, **settings), x, y) == []
