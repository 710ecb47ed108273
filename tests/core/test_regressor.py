"""`RecursiveRegressor` among scikit-learn's own tools."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency

import rlslab
from rlslab import InputError, RecursiveRegressor

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 2))
Y = X @ [1, 2] + 3 + 0.3 * RNG.normal(size=120)
W = RNG.integers(0, 4, 120) * 0.7
FRAME = pd.DataFrame(X, columns=["a", "b"])


def parameters(model):
    return [*model.coef_, model.intercept_]


@pytest.mark.parametrize("name", ["rls", "wrls", "ls", "window", "kalman", "ivrls"])
def test_sample_weight_is_weighted_least_squares(name):
    model = RecursiveRegressor(name).partial_fit(X[:50], Y[:50])
    model.partial_fit(X[50:], Y[50:], sample_weight=W[50:])
    expected = LinearRegression().fit(X, Y, np.concatenate([np.ones(50), W[50:]]))
    assert_allclose(parameters(model), parameters(expected))


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("rls", {"sample_weight": -W}, "at least 0"),
        ("nlms", {"sample_weight": W}, "cannot weigh"),
        ("wrls", {"sample_weight": W, "weights": W}, "only one"),
        ("rls", {"y": pd.Series(Y)[::-1]}, "different indexes"),
        ("rls", {"y": np.ma.masked_all(120)}, "No row is usable"),
        ("rls", {"y": np.full(120, np.inf)}, "infinity"),
    ],
)
def test_a_failed_fit_leaves_it_unfitted(name, given, message):
    for model in (RecursiveRegressor(name), RecursiveRegressor(name).fit(X, Y)):
        with pytest.raises(ValueError, match=message):
            model.fit(**{"X": FRAME, "y": Y, **given})
        with pytest.raises(NotFittedError):
            model.predict(X)


@pytest.mark.parametrize(("name", "key"), [("rls", "sample_weight"), ("wrls", "weights")])
def test_metadata_are_routed(name, key):
    expected = cross_val_predict(LinearRegression(), X, Y, params={"sample_weight": W})
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        pipeline = make_pipeline(scaler, RecursiveRegressor(name).set_fit_request(**{key: True}))
        assert_allclose(cross_val_predict(pipeline, X, Y, params={key: W}), expected)


@pytest.mark.parametrize(
    "model",
    [
        RecursiveRegressor(),
        RecursiveRegressor(rlslab.RLS()),
        RecursiveRegressor(rlslab.RLS(), lam=0.99),
        RecursiveRegressor(rlslab.RLS(), settings={"lam": 0.99}),
    ],
)
def test_a_search_reaches_the_estimators_settings(model):
    drifting = Y + X[:, 0] * np.arange(120) / 5
    grid = {"estimator__lam": [1, 0.8], "estimator__form": ["qr"]}
    best = GridSearchCV(model, grid, cv=TimeSeriesSplit(3)).fit(X, drifting).best_estimator_
    assert best.estimator_.lam == best.get_params()["estimator__lam"] == 0.8
    assert best.estimator_.form == "qr"


@pytest.mark.parametrize(
    "change", [{"lam": 0.5}, {"estimator__lam": 0.5}, {"fit_intercept": False}, {"estimator": "ls"}]
)
def test_partial_fit_refuses_changed_parameters(change):
    model = RecursiveRegressor().partial_fit(X, Y).set_params(**change)
    with pytest.raises(InputError, match="Call fit to start afresh"):
        model.partial_fit(X, Y)
    assert model.estimator_.steps == 120
    assert model.fit(X, Y).partial_fit(X, Y).estimator_.steps == 240


def test_masks_and_nulls_leave_rows_out():
    lost = W == 0
    expected = parameters(LinearRegression().fit(X[~lost], Y[~lost]))
    y = np.ma.array(np.where(lost, -9999, Y), mask=lost)
    x = np.ma.array(X, mask=np.outer(lost, [0, 1]))
    nulled = pl.DataFrame(x.tolist(), ["a", "b"], orient="row")
    for given in ((X, y), (X, pa.array(y.tolist())), (list(x), Y), (nulled, Y), (x, Y)):
        model = RecursiveRegressor().fit(*given)
        assert_allclose(parameters(model), expected)
    assert (np.isnan(model.predict(x)) == lost).all()
    masked_instruments = RecursiveRegressor("ivrls").fit(X, Y, instruments=x)
    assert_allclose(parameters(masked_instruments), expected)


@pytest.mark.parametrize("make", [pd.DataFrame, pl.from_pandas, pa.table])
def test_reordered_columns_are_refused(make):
    model = RecursiveRegressor().fit(make(FRAME), Y)
    with pytest.raises(ValueError, match="same order"):
        model.predict(make(FRAME[["b", "a"]]))


def test_feature_names_follow_scikit_learn():
    check_dataframe_column_names_consistency("RecursiveRegressor", RecursiveRegressor())


def test_labelled_instruments_and_priors_are_matched():
    z = FRAME + RNG.normal(size=X.shape)
    model = RecursiveRegressor("ivrls").partial_fit(X[:50], Y[:50], instruments=z[:50])
    model.partial_fit(X[50:], Y[50:], instruments=z[50:][["b", "a"]])
    z, x = (np.column_stack([columns, np.ones(120)]) for columns in (z, X))
    assert_allclose(parameters(model), np.linalg.solve(z.T @ x, z.T @ Y))
    held = RecursiveRegressor(p0=1e-12, settings={"theta0": {"const": 6, "b": 5, "a": 4}})
    assert_allclose(parameters(held.fit(FRAME, Y)), [4, 5, 6])


@pytest.mark.parametrize(
    ("label", "wrap"), [("x0", np.array), ("slope", np.array), ("0", pd.DataFrame)]
)
def test_48_a_labelled_prior_finds_the_intercept_of_unnamed_columns(label, wrap):
    model = RecursiveRegressor("rls", p0={"const": np.inf, label: 0.1})
    model.fit(wrap(np.arange(-2.0, 3)[:, None]), [51, 53, 52, 55, 54])
    assert_allclose([model.intercept_, *model.coef_], [53, 0.4])


def test_labels_of_unnamed_columns_are_matched_or_refused():
    x, y = np.eye(3)[:, :2], np.zeros(3)
    held = RecursiveRegressor(p0=1e-12, settings={"theta0": {"x1": 5, "const": 6, "x0": 4}})
    assert_allclose([*held.fit(x, y).coef_, held.intercept_], [4, 5, 6])
    with pytest.raises(InputError, match="const"):
        RecursiveRegressor(p0={"intercept": np.inf, "x0": 1, "x1": 1}).fit(x, y)
