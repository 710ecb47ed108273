"""Exports, built with strict warnings and called as firmware would, against `Model.update`."""

import copy
import ctypes

import numpy as np
import pandas as pd
import pytest

import rlslab
from benchmarks.firmware import BAD_ROW, FILLING, IDLE, OK, Firmware, fitted, plant
from rlslab import NLMS, RLS, RPEM, WRLS, Kalman

pytestmark = [pytest.mark.usefixtures("gcc"), pytest.mark.filterwarnings("ignore")]

ARX = {"u": ["u", "v"], "na": 2, "nb": [2, 1], "nk": [1, 2], "x": "a"}
STATIC = {"x": ["a", "b", "v"]}
EXACT = RLS(lam=0.99, p0=np.inf)
FUNCTIONS = ["sqrt(b)", "exp(-b)*tanh(u)", "log(b)/b", "sin(a)+cos(v)", "abs(u)^1.5", "(a+20)^3"]
STEPS = ["sign(u)", "min(u, 0) - max(a, -20)", "1.5 < b <= 2", "(u > 1) + (b >= 2.5)/4"]
MODELS = {
    "arx": (EXACT, ARX),
    "one parameter": (EXACT, {}),
    "a prior": (RLS(p0=10, theta0=0.5, lam=0.995), ARX),
    "textbook, demeaned": (RLS(form="textbook"), ARX | {"demean": True, "intercept": False}),
    "cross terms": (EXACT, {"u": "u", "na": 1, "nb": 2, "lag_degree": 2, "cross_terms": True}),
    "friction": (EXACT, ARX | {"input_degree": 3, "friction": True, "demean": True}),
    "integrator": (EXACT, ARX | {"integrator": True}),
    "polynomial": (EXACT, STATIC | {"degree": 3}),
    "lags and sums": (EXACT, {"x": ["lag(u*b, 3)", "diff(diff(a))", "cumsum(lag(u) - 0.5)"]}),
    "fed back": (EXACT, {"u": "u*b", "x": ["lag(y, 5)", "tanh(lag(y) - 50)", "cumsum(u)"]}),
    "categories": (EXACT, {"x": ["C(shift)", "C(gear)", "a"], "missing": [2.5, -200]}),
    "functions": (EXACT, {"x": FUNCTIONS}),
    "steps": (EXACT, {"x": [*STEPS, "gear == 2", "u*(gear != 7)"], "intercept": False}),
    "known": (RLS(p0=[1e4, 0, 1e4], theta0=[0, 1, 0]), {"u": "u", "na": 1}),
    "collinear": (RLS(p0=np.inf), {"u": "sign(u)", "na": 1, "input_degree": 2}),
    "unused weights": (EXACT, STATIC | {"weights": "w"}),
    "weights": (WRLS(lam=0.99, p0=np.inf), ARX | {"weights": "w"}),
    "variances": (Kalman(p0=np.inf, r_scale=2), ARX | {"noise_var": "variance"}),
    "drift": (Kalman(q=[1e-6, 1e-4, 0, 1e-3], r=0.1, lam=0.999), {"u": "u", "na": 1, "x": "b"}),
    "level": (Kalman(q=0.1, r=4, p0=np.inf), {}),
    "nlms": (NLMS(), {"u": "u", "na": 2, "demean": True}),
    "output error": (RPEM(p0=np.inf), ARX | {"input_degree": 2}),
    "forgetting output error": (RPEM(lam=0.995), ARX | {"demean": True, "intercept": False}),
    "integrating output error": (RPEM(p0=np.inf, passes=20), ARX | {"integrator": True}),
    "output error without poles": (RPEM(lam=0.999), {"u": "u", "nb": 3}),
}


def with_gaps(log):
    log = log.reset_index(drop=True)
    for i, name in enumerate(log):
        log.loc[[20 + 9 * i], name] = None
    log.loc[130:145, "u"] = log.loc[170:172, "y"] = np.nan
    log.loc[190, "w"] = 0.0
    return log


def as_numbers(log):
    return log.assign(shift=log["shift"].map({"day": 0.0, "late": 1.0, "night": 2.0}))


def updated(model, log):
    values = as_numbers(log)[list(model.structure.sources)].to_numpy(float)
    return copy.deepcopy(model).take(values, stderr=True)[0]


def assert_same(steps, trace, tolerance, rows=slice(None)):
    innovation, theta = steps.innovation[-len(trace) :][rows], steps.theta[-len(trace) :][rows]
    usual = np.sqrt(np.nanmean(trace.innovation[rows] ** 2))
    np.testing.assert_allclose(innovation, trace.innovation[rows], 0, tolerance * usual)
    stderr = np.where(trace.stderr > 0, trace.stderr, 0.01)[rows]
    assert (abs(theta - trace.theta[rows]) / stderr).max() < tolerance


@pytest.mark.parametrize("name", MODELS)
def test_it_learns_as_python_does(name, log):
    estimator, terms = MODELS[name]
    model, later = fitted(log[:600], estimator, **terms), with_gaps(log[600:])
    trace = updated(model, later)
    for precision, flags, tolerance in (("double", [], 1e-8), ("single", ["-ffast-math"], 0.02)):
        firmware = Firmware(model, precision, flags)
        assert firmware.library.state_size() == firmware.export.state_size
        steps = firmware.run(as_numbers(later))
        assert_same(steps, trace, tolerance)
        np.testing.assert_array_equal(steps.status == OK, ~np.isnan(trace.innovation))
        if model.predictor.noise.is_white:
            errors = (later["y"] - steps.prediction)[steps.status == OK]
            np.testing.assert_allclose(errors, steps.innovation[steps.status == OK], atol=1e-4)


@pytest.mark.parametrize("name", [*list(MODELS)[:3], "polynomial", "drift", "nlms", "output error"])
def test_it_starts_afresh_as_python_does(name, log):
    estimator, terms = MODELS[name]
    model = fitted(log[:600], estimator, **terms)
    trace = updated(rlslab.Model(model.estimator.replace(), model.structure), log)
    for precision, tolerance in (("double", 1e-6), ("single", 0.02)):
        firmware = Firmware(model, precision)
        firmware.library.model_init_fresh(firmware.state)
        steps = firmware.run(log)
        assert list(steps.status) == [FILLING] * model.structure.lags + [OK] * len(trace)
        assert_same(steps, trace, tolerance, slice(30, None))


@pytest.mark.parametrize("estimator", ["auto", "els", "ivrls", RPEM(structure="armax"), EXACT])
def test_any_other_model_predicts_as_python_does(estimator, log):
    model, later = fitted(log[:600], estimator, u="u", na=2, nb=2), with_gaps(log[600:])
    firmware = Firmware(model, "double", learn=estimator is not EXACT)
    assert not firmware.export.learns and "prediction only" in repr(firmware.export)
    firmware.library.model_restart(firmware.state)
    steps, predicted = firmware.run(later), model.predict(later)
    np.testing.assert_allclose(steps.prediction, predicted, rtol=1e-10)
    np.testing.assert_allclose(steps.innovation, later["y"] - predicted, atol=1e-8)
    np.testing.assert_array_equal(steps.theta[-1], model.estimator.theta)


@pytest.mark.parametrize("structure", ["oe", "bj"])
def test_a_simulated_model_predicts_as_python_does_once_its_start_has_faded(structure, log):
    model = fitted(log[:600], RPEM(structure=structure, passes=20), u="u", na=2, nb=2)
    steps = Firmware(model, "double").run(log[600:], learn=False)
    np.testing.assert_allclose(steps.prediction[200:], model.predict(log[600:])[200:], atol=1e-5)
    np.testing.assert_allclose(steps.theta[-1], model.estimator.theta, rtol=1e-12)


@pytest.mark.parametrize("name", ["arx", "lags and sums", "weights", "nlms", "output error"])
def test_a_bad_row_counts_as_missing(name, log):
    estimator, terms = MODELS[name]
    model = fitted(log[:600], estimator, **terms, missing=[-200, "n/a"])
    bad, blank = (log[600:].reset_index(drop=True) for _ in range(2))
    for i, column in enumerate(model.structure.sources):
        rows = 10 * i + np.arange(5) * 55
        bad.loc[rows, column] = [np.inf, -np.inf, 3e38, -1e30, -200]
        blank.loc[rows, column] = np.nan
    steps = Firmware(model, "single", ["-ffast-math"]).run(bad)
    assert_same(steps, updated(model, blank), 0.02)
    assert steps.status[0] == BAD_ROW and FILLING in steps.status


def test_values_outside_a_terms_domain_are_bad_rows(log):
    model = fitted(log[:600], EXACT, x=["tanh(log(b))", "1/(b - 4) > 0", "C(gear)"])
    rows = pd.DataFrame({"y": 50.0, "b": [-1, 0, 4, 2, 2], "gear": [2, 2, 2, 3, 0.1]})
    steps = Firmware(model, "single").run(rows)
    assert list(steps.status) == [BAD_ROW] * 4 + [OK]


def test_lags_that_were_missing_at_the_end_of_the_fit_stay_missing(log):
    first = log[:600].assign(y=log["y"].where(log.index != 598))
    model = fitted(first, EXACT, **ARX)
    steps = Firmware(model, "double").run(log[600:])
    assert list(steps.status[:2]) == [FILLING, OK]
    assert_same(steps, updated(model, log[600:]), 1e-8)


def test_derived_quantities(log):
    model = fitted(log, RLS(), u="u", na=1, sample_time=0.1)
    model.derive = {"tau": "-dt/log(-a1)", "gain": "b1/(1 + a1)", "none": "sqrt(a1)"}
    firmware, found = Firmware(model, "double"), (ctypes.c_double * 3)()
    firmware.library.model_derived(firmware.state, found)
    np.testing.assert_allclose(found, model.derived["estimate"], rtol=1e-12)


def idle_then_changed(rows, noise=0.0):
    """The plant stands still after its first rows, and then has twice the gain."""
    first, later = plant(1000), plant(1500, seed=1)
    idle = first.iloc[[-1] * rows] + noise * np.random.default_rng(0).random((rows, 1)) * [1, 0]
    return first, pd.concat([idle, later.assign(y=2 * later["y"] - 40)], ignore_index=True)


def test_it_computes_the_same_while_the_windup_limit_acts():
    first, later = idle_then_changed(3000, noise=0.3)
    model = fitted(first, RLS(lam=0.99, windup_limit=30), u="u", na=2, nb=2, input_degree=2)
    steps = Firmware(model, "double").run(later)
    assert_same(steps, updated(model, later.assign(shift="")), 1e-8)
    assert set(steps.status[1000:3000]) == {IDLE} and set(steps.status[-1000:]) == {OK}


@pytest.mark.parametrize("kind", [RLS, WRLS, Kalman, RPEM])
def test_it_outlasts_an_idle_plant(kind):
    first, later = idle_then_changed(100_000)
    steps = Firmware(fitted(first, kind(lam=0.99), u="u", na=2, nb=2), "single").run(later)
    assert np.isfinite(steps.theta).all() and steps.status[99_000] == IDLE
    expected = fitted(later[-1500:], kind(lam=0.99), u="u", na=2, nb=2).estimator
    assert (abs(steps.theta[-1] - expected.theta) < 0.1 * expected.stderr).all()
