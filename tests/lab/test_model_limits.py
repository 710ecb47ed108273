"""What a model refuses or warns of, and its rarer forms."""

import sys

import numpy as np
import pytest
from lab.plants import nonlinear, plant
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import rlslab
from rlslab import DivergenceError, InputError
from rlslab.models.structure import Structure

pytestmark = pytest.mark.filterwarnings("ignore::rlslab.ResultWarning")

ARX = {"y": "y", "u": "u", "na": 2, "nb": 2, "nk": 3}
LINE = {"x": [0.0, 1, 2, 3], "y": [1.0, 3, 5, 7]}


def fitted(table, **settings):
    spec = rlslab.RunSpec("rls", rlslab.from_frame(table, **settings))
    return rlslab.run(spec, remedies=False).model


def test_only_a_linear_model_with_an_input_is_a_system():
    with pytest.raises(InputError, match="Only a real model with lags has dynamics"):
        _ = fitted(LINE, y="y", x="x").poles
    with pytest.raises(InputError, match="has no input"):
        fitted(plant(), y="y", na=2).to_scipy()
    with pytest.raises(InputError, match="is nonlinear"):
        fitted(nonlinear(), y="y", u="u", na=1, nk=2, lag_degree=2).to_control()


def test_without_python_control_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(InputError, match=r"pip install .*\[control\]"):
        fitted(plant(), **ARX).to_control()


def test_tiny_coefficients_keep_their_zeros_and_poles():
    model = fitted(plant(noise=0) * [1, 1e-16], **ARX)
    system = model.to_scipy().to_zpk()
    assert_allclose(system.gain, 1e-16, rtol=1e-6)
    assert_allclose(system.zeros, [-0.5], rtol=1e-6)
    assert_allclose(np.poly(system.poles)[:3], [1, -1.5, 0.7], rtol=1e-6)
    with pytest.warns(UserWarning, match="drops coefficients"):
        model.to_control("tf")


def test_ready_regressors_are_taken_as_they_stand():
    x = np.random.default_rng(0).standard_normal((60, 2))
    y = x @ [1, -2] + 0.01 * np.sin(np.arange(60))
    model = rlslab.run(rlslab.RunSpec("rls", rlslab.from_arrays(x, y)), remedies=False).model
    expected = x[:5] @ np.linalg.lstsq(x, y)[0]
    assert_allclose(model.predict(x[:5]), expected)
    assert_allclose(model.simulate(x[:5]), expected)
    low, high = model.predict_interval(x[:5])
    assert_allclose((low + high) / 2, expected)


def test_a_complex_model_is_printed_and_predicts_but_is_not_simulated():
    u = np.random.default_rng(0).standard_normal(50)
    log = {"u": u, "y": signal.lfilter([0, 2 + 1j], [1, -0.5 - 0.25j], u)}
    model = fitted(log, y="y", u="u", na=1, intercept=False)
    assert model.equation == "y(t) = (0.5+0.25j) y(t-1) + (2+1j) u(t-1)"
    assert_allclose(model.predict(log)[1:], log["y"][1:])
    with pytest.raises(InputError, match="Only real models are simulated"):
        model.simulate(log)


def test_an_unstable_model_says_so_when_it_is_simulated():
    log = plant(a=[-1.05], b=[1], nk=1, rows=60, noise=0)
    model = fitted(log, y="y", u="u", na=1)
    with pytest.warns(UserWarning, match="is unstable"):
        assert_allclose(model.simulate(log)[1:], log.y[1:])


def test_intervals_outside_the_fitted_range_draw_a_warning():
    model = fitted(nonlinear(), y="y", u="u", na=1, nk=2, lag_degree=2)
    with pytest.warns(UserWarning, match="leaves that range"):
        model.predict_interval(nonlinear(20, size=3))


def test_an_update_that_diverges_changes_nothing():
    model = fitted(LINE, y="y", x="x")
    theta = model.estimator.theta
    with pytest.raises(DivergenceError):
        model.update({"x": [1.0, 2, 3], "y": [9.0, 1.7e308, -1.7e308]})
    assert_array_equal(model.estimator.theta, theta)
    assert (model.rows, model.estimator.steps) == (4, 4)


def test_a_model_whose_lags_are_not_full_predicts_nothing():
    model = rlslab.Model(rlslab.RLS(), Structure("y", na=2))
    with pytest.raises(InputError, match="too few rows to fill its lags"):
        model.predict({"y": [1.0, 2, 3]})


def test_a_long_equation_is_cut_short():
    structure = Structure("y", u=("u",), nb=(30,), nk=(0,), intercept=False)
    assert structure.equation(np.arange(1.0, 31)).endswith("+ 20 u(t-19) + 10 more terms")


def test_a_column_named_like_a_parameter_keeps_its_own_name_apart():
    assert Structure("y", x=("a1", "const"), na=1).names == (
        "a1",
        "a1_column",
        "const_column",
        "const",
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"x": "x", "degree": 100_000}, "the limit is"),
        ({"x": ["x", "z"], "instruments": "z"}, "needs at least 2"),
        ({"x": "z", "degree": 2}, "overflows at the power 2"),
    ],
)
def test_terms_that_cannot_be_built_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        fitted({**LINE, "z": [1, 2, 1e200, 3]}, y="y", **settings)
