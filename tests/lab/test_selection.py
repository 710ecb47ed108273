"""The search for a model, where candidates fail or the log narrows the choice."""

import numpy as np
import pytest
from lab.plants import plant, step_test
from numpy.testing import assert_allclose

from rlslab import RPEM, InputError, identify

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

ORDERS = {"na": 2, "nb": 2, "nk": 3, "lag_degree": 1}


@pytest.mark.parametrize("u", ["u", ()], ids=["plant", "series"])
def test_if_no_candidate_can_be_fitted_the_cause_is_given(u):
    with pytest.raises(InputError, match=r"No model could be fitted.*too few complete rows"):
        identify(plant(rows=60), "y", u, na=15, lag_degree=1)


def test_a_series_with_many_gaps_gets_the_lags_that_it_can_fill():
    frame = plant(a=[-0.9], b=[1], rows=300, noise=0)
    frame[::3] = np.nan
    model = identify(frame, "y", estimator="rls", lam=1)
    assert model.structure.na == 1
    assert_allclose(model.poles, [0.9], atol=0.08)


@pytest.mark.parametrize("u", ["u", ()], ids=["plant", "series"])
def test_weights_choose_the_estimator_that_takes_them(u):
    frame = plant(noise=0.001, rows=300).assign(w=1.0)
    frame.loc[100, ["y", "w"]] = frame.y[100] + 0.01, 1e-6
    model = identify(frame, "y", u, weights="w", **(ORDERS if u else {"na": 2}))
    assert model.estimator.name == "wrls"


def test_models_too_large_for_the_instruments_are_passed_over():
    frame = plant(a=[-0.5], b=[1], nk=1, rows=300, noise=0.01)
    frame = frame.assign(z1=frame.u.shift(1), z2=frame.u.shift(2))
    model = identify(frame, "y", "u", instruments=["z1", "z2"], na=1, nb=1, nk=1)
    assert (model.estimator.name, model.structure.is_linear) == ("ivrls", True)
    assert_allclose(model.gain["u"], 2, rtol=0.02)


def test_a_prior_takes_the_place_of_several_passes():
    model = identify(plant(rows=300), "y", "u", estimator=RPEM(p0=100), **ORDERS)
    assert (model.estimator.p0, model.estimator.passes) == (100, 1)


def test_a_setting_that_every_estimator_refuses_is_named():
    with pytest.raises(InputError, match="lam"):
        identify(plant(rows=100), "y", "u", lam=2)


def test_with_an_input_that_was_not_logged_before_the_step_the_rest_is_unknown():
    frame = step_test()[:300]
    frame["v"] = np.append(np.nan, np.random.default_rng(0).standard_normal(299))
    model = identify(frame, "y", ["u", "v"], na=1, nb=1, nk=1, lag_degree=1, estimator="rls")
    assert "at_rest" not in [note.code for note in model.result.notes]


def test_an_input_that_never_changes_is_told_how_a_step_test_begins():
    with pytest.raises(InputError, match="a step test must begin with a row from before"):
        identify(step_test()[1:], "y", "u")
    with pytest.raises(InputError, match=r"'y' .* never changes.*Check the column\.$"):
        identify(plant().assign(y=1.0), "y", "u")


def test_an_input_that_ends_early_is_named_with_a_remedy_that_works():
    rng = np.random.default_rng(0)
    u = rng.normal(size=60)
    log = {"y": np.roll(u, 1) + 0.1 * rng.normal(size=60), "u": np.append(u[:32], [np.nan] * 28)}
    fixed = {"y": "y", "u": "u", "holdout": 0, "na": 1, "nb": 1, "nk": 1}
    with pytest.raises(InputError, match=r"last rows have too few values.*with rows"):
        identify(log, **fixed)
    assert identify(log, rows=[1, 32], **fixed).result.status == "finished"
