"""A prior variance of 0 holds a parameter at its `theta0`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from rlslab import InputError, make_estimator

FORMS = [
    *(("rls", {"lam": 0.97, "form": form}) for form in ("textbook", "ud", "qr")),
    *((name, {"lam": 0.97}) for name in ("wrls", "kalman", "ivrls", "directional", "resetting")),
    ("variable", {"lam": 0.97}),
    ("ls", {"lam": 0.97, "refit_every": 1}),
    ("window", {"window": 20}),
]


def fitted(name, settings, x, y, **prior):
    estimator = make_estimator(name, **settings, **prior)
    estimator.run(x, y, **({"instruments": x} if name == "ivrls" else {}))
    return estimator


def problem(seed, steps=150):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((steps, 3))
    return x, x @ [1, 2, 3] + 0.3 * rng.standard_normal(steps)


@pytest.mark.parametrize("name", ["rls", "ls", "wrls", "kalman", "window", "ivrls"])
def test_a_known_intercept(name):
    x, y = np.column_stack([np.ones(5), np.arange(5.0)]), [1, 3, 2, 5, 4]
    estimator = fitted(name, {}, x, y, theta0=[1, 0], p0=[0, np.inf])
    assert_allclose(estimator.theta, [1, 0.933333], atol=1e-6)
    assert estimator.stderr[0] == 0


@pytest.mark.parametrize(("name", "settings"), [f for f in FORMS if f[0] != "ivrls"], ids=str)
@pytest.mark.parametrize("p0", [10, np.inf])
@given(seed=st.integers(0, 10**6), known=st.integers(0, 2))
def test_it_equals_moving_the_known_term_into_y(name, settings, p0, seed, known):
    (x, y), free = problem(seed), np.arange(3) != known
    whole = fitted(name, settings, x, y, theta0=1.5, p0=np.where(free, p0, 0))
    part = fitted(name, settings, x[:, free], y - 1.5 * x[:, known], theta0=1.5, p0=p0)
    assert whole.theta[known] == 1.5
    assert not whole.P[known].any()
    assert_allclose(whole.theta[free], part.theta, rtol=1e-8)
    assert_allclose(whole.P[np.ix_(free, free)], part.P, rtol=1e-7, atol=1e-12)
    if part.stderr is not None:
        assert_allclose(whole.stderr, np.insert(part.stderr, known, 0), rtol=1e-7)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("p0", [10, np.inf])
@pytest.mark.parametrize("known", range(3))
@pytest.mark.parametrize(
    ("name", "settings"), [("auto", {}), ("robust", {"lam": 0.99}), ("ivrls", {"lam": 0.99})]
)
def test_the_others_hold_it_too(name, settings, known, p0):
    x, y = problem(known, 3000)
    y[1500:] += 5 * x[1500:, known - 1]
    expected = np.array([1.0, 2, 3]) + 5 * (np.arange(3) == (known - 1) % 3)
    prior = {"theta0": [1, 2, 3], "p0": np.where(np.arange(3) == known, 0, p0)}
    estimator = fitted(name, settings, x, y, **prior)
    assert estimator.theta[known] == pytest.approx(known + 1, rel=1e-14)
    assert_allclose(estimator.theta, expected, atol=0.15)


@pytest.mark.parametrize("q", [[0, 0.01, 0.01], [0.01, 0.01, 0]])
def test_a_parameter_that_is_known_at_first_can_still_drift(q):
    x, y = problem(0)
    exact, vague = (
        fitted("kalman", {"q": q}, x, y, theta0=1, p0=[0, p0, p0]) for p0 in (np.inf, 1e8)
    )
    assert_allclose(exact.theta, vague.theta, rtol=1e-6)
    assert_allclose(exact.stderr, vague.stderr, rtol=1e-6, atol=1e-12)


def test_a_known_parameter_cannot_be_correlated():
    with pytest.raises(InputError, match="p0"):
        make_estimator("rls", p0=[[0, 0.1], [0.1, 1]])
