"""Labels are matched or refused, masks hold, and a weight of 0 leaves a measurement out."""

import json
import pickle
from collections import namedtuple
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import rlslab
from rlslab import RLS, WRLS, InputError, Kalman, registry

RNG = np.random.default_rng(0)
FRAME = pd.DataFrame(RNG.normal(size=(40, 3)), columns=list("abc"))
X = FRAME.to_numpy()
Y = X @ [1, 2, 3] + 0.1 * RNG.normal(size=40)
BATCH = np.linalg.lstsq(X, Y)[0]
LINE, LINE_Y = np.column_stack([np.ones(5), np.arange(5)]), np.array([1.0, 3, 2, 5, 4])

TABLES = {
    "pandas": lambda frame: frame,
    "polars": pl.from_pandas,
    "polars structs": lambda frame: pl.from_pandas(frame).to_struct(),
    "table": lambda frame: pa.table(frame.to_dict("list")),
    "batch": lambda frame: pa.record_batch(frame.to_dict("list")),
    "dict": lambda frame: frame.to_dict("list"),
    "dict of series": lambda frame: dict(frame.items()),
    "structured": lambda frame: frame.to_records(index=False),
    "dicts": lambda frame: frame.to_dict("records"),
    "series": lambda frame: [row for _, row in frame.iterrows()],
    "tuples": lambda frame: list(frame.itertuples(index=False)),
}
ROWS = {
    "series": lambda frame: frame.iloc[0],
    "dict": lambda frame: frame.iloc[0].to_dict(),
    "record": lambda frame: frame.to_records(index=False)[0],
    "tuple": lambda frame: namedtuple("Row", frame.columns)(*frame.iloc[0]),
    **TABLES,
}


@pytest.mark.parametrize("first", ["pandas", "polars", "batch"])
@pytest.mark.parametrize("later", TABLES)
def test_columns_are_matched_from_one_library_to_another(first, later):
    estimator, make = RLS(p0=np.inf), TABLES[later]
    estimator.run(TABLES[first](FRAME[:20]), Y[:20])
    estimator.run(make(FRAME[20:][list("cba")]), Y[20:])
    assert estimator.names == ("a", "b", "c")
    assert_allclose(estimator.theta, BATCH)
    assert_allclose(estimator.predict(make(FRAME[list("bca")])), X @ BATCH)
    for other in (FRAME.rename(columns={"a": "d"}), FRAME.assign(d=1.0), FRAME[["a", "b"]]):
        with pytest.raises(InputError, match=r"has learned \['a', 'b', 'c'\]"):
            estimator.run(make(other), Y)
        with pytest.raises(InputError, match="has learned"):
            estimator.predict(make(other))


@pytest.mark.parametrize("kind", ROWS)
def test_update_matches_one_row(kind):
    estimator = RLS(p0=np.inf)
    for t in range(40):
        row = FRAME[t : t + 1][list("cab" if t % 2 else "abc")]
        estimator.update(X[t] if t % 3 == 2 else ROWS[kind](row), Y[t])
    assert_allclose(estimator.theta, BATCH)
    assert_allclose(estimator.predict(ROWS[kind](row)), X[39] @ BATCH)


@pytest.mark.parametrize("first", [[0, 1, 2], [2, 0, 1]])
def test_numbered_columns_are_matched_too(first):
    estimator, frame = RLS(p0=np.inf), pd.DataFrame(X)
    estimator.run(frame[:20][first], Y[:20])
    estimator = pickle.loads(pickle.dumps(estimator))
    estimator.run(frame[20:30][[1, 2, 0]], Y[20:30])
    estimator.run(frame[30:], Y[30:])
    assert_allclose(estimator.theta, BATCH[first])


def test_a_series_is_one_named_column():
    estimator = RLS(p0=np.inf)
    estimator.run(pl.Series("a", X[:, 0]), 2 * X[:, 0])
    assert estimator.predict(FRAME[["a"]].iloc[5]) == pytest.approx(2 * X[5, 0])
    assert_allclose(estimator.predict(FRAME.a), 2 * X[:, 0])
    with pytest.raises(InputError, match="has learned"):
        estimator.predict(FRAME.b)


@pytest.mark.parametrize(
    ("x", "message"),
    [
        (pl.DataFrame({"a": [1.0], "t": ["1"]}), r"x\['t'\] must hold only numbers"),
        (pl.DataFrame({"a": [1.0], "t": [pd.Timestamp(0)]}), "only numbers"),
        (pl.DataFrame({"a": [1.0]}).lazy(), "Collect"),
        (pa.table([[1.0], [2.0]], names=["a", "a"]), "each name once"),
        ({"a": [1.0], "b": [1.0, 2.0]}, "one length"),
        ({"a": pd.Series([1.0], [0]), "b": pd.Series([1.0], [1])}, "different indexes"),
    ],
)
def test_tables_that_cannot_be_used(x, message):
    with pytest.raises(InputError, match=message):
        RLS().run(x, [1.0])


def test_instruments_are_matched():
    z = FRAME.add_prefix("z") + RNG.normal(size=X.shape)
    estimator = rlslab.IVRLS(p0=np.inf)
    estimator.run(X[:20], Y[:20], instruments=z[:20])
    estimator.run(X[20:39], Y[20:39], instruments=pl.from_pandas(z[20:39])[:, ::-1])
    estimator.update(X[39], Y[39], instruments=z.iloc[39, ::-1])
    assert_allclose(estimator.theta, np.linalg.solve(z.T.to_numpy() @ X, z.T.to_numpy() @ Y))
    with pytest.raises(InputError, match="instruments has the labels"):
        estimator.run(X, Y, instruments=FRAME)


def test_the_components_of_a_block_are_matched():
    names, other = list("pqrs"), list("rspq")
    x, y = FRAME[:4].set_axis(names), pd.Series(Y[:4], names)
    cov = pd.DataFrame(np.cov(X.reshape(4, -1)), names, names)
    weights = pd.Series([1.0, 2, 3, 4], names)
    for given, matrix in (
        ({"noise_cov": cov.loc[other, names[::-1]]}, np.linalg.inv(cov)),
        ({"weights": weights[other]}, np.diag(weights)),
        ({"weights": weights[other].to_dict()}, np.diag(weights)),
    ):
        expected = np.linalg.solve(X[:4].T @ matrix @ X[:4], X[:4].T @ matrix @ Y[:4])
        estimator = WRLS(p0=np.inf)
        estimator.update(x, y[::-1], **given)
        assert_allclose(estimator.theta, expected)
    assert_allclose(
        WRLS().run([x, x[::-1]], [y[other], y]).theta, WRLS().run([X[:4]] * 2, [Y[:4]] * 2).theta
    )
    with pytest.raises(InputError, match="y has the labels"):
        WRLS().update(x, y.set_axis(list("pqrt")))
    with pytest.raises(InputError, match=r"^r has the labels"):
        Kalman(r=weights[other]).update(x, y)


def test_the_columns_of_y_label_a_run_of_blocks():
    x, y = X.reshape(20, 2, 3), pd.DataFrame(Y.reshape(20, 2), columns=["p", "q"])
    estimator = WRLS(p0=np.inf)
    estimator.run(x, y, weights={"q": np.zeros(20), "p": np.ones(20)})
    assert_allclose(estimator.theta, np.linalg.lstsq(X[::2], Y[::2])[0])
    with pytest.raises(InputError, match="earlier came as"):
        estimator.run(x, y[["q", "p"]])


P0 = pd.DataFrame([[2, 0.5, 0], [0.5, 1, 0.2], [0, 0.2, 3]], list("abc"), list("abc"))


@pytest.mark.parametrize(
    "p0",
    [P0.loc[list("bca"), list("cba")], P0.to_dict(), pl.from_pandas(P0.iloc[::-1, ::-1])],
)
@pytest.mark.parametrize("theta0", [{"c": 6, "a": 4, "b": 5}, pd.Series([5, 6, 4], list("bca"))])
def test_priors_are_matched(theta0, p0, tmp_path):
    information = np.linalg.inv(P0)
    expected = np.linalg.solve(information + X.T @ X, information @ [4, 5, 6] + X.T @ Y)
    made = RLS(theta0=theta0, p0=p0)
    assert made.predict(FRAME.iloc[0]) == pytest.approx(X[0] @ [4, 5, 6])
    made.save(tmp_path / "fresh")
    again = RLS(**json.loads(json.dumps(made.settings)))
    for estimator in (made.replace(), rlslab.load(tmp_path / "fresh"), again, made):
        estimator.run(FRAME[:20], Y[:20])
        estimator = pickle.loads(pickle.dumps(estimator))
        assert_allclose(estimator.run(X[20:], Y[20:]).theta[-1], expected)
    assert_allclose(made.replace().run(FRAME[list("cba")], Y).theta[-1], expected[::-1])


def test_priors_name_plain_columns_and_refuse_other_names():
    estimator = Kalman(theta0={"a": 1, "b": 2, "c": 3}, q={"c": 0.3, "b": 0.2, "a": 0.1})
    with pytest.raises(InputError, match=r"theta0 has the labels .* parameters are \['d'"):
        estimator.run(FRAME.rename(columns={"a": "d"}), Y)
    trace = estimator.run(X, Y)
    assert trace.names == ("a", "b", "c")
    assert_array_equal(trace.theta, Kalman(theta0=[1, 2, 3], q=[0.1, 0.2, 0.3]).run(X, Y).theta)
    with pytest.raises(InputError, match="Give a value for each"):
        RLS(theta0={"a": 1}).run(X, Y)
    with pytest.raises(InputError, match="p0 has the labels"):
        RLS(theta0={"a": 1, "b": 2}, p0={"a": 1, "d": 2})
    noisy = rlslab.ELS(nc=1, theta0={"c1": 0.5, "c": 3, "b": 2, "a": 1})
    assert noisy.run(FRAME[:1], [np.nan]).theta.tolist() == [[1, 2, 3, 0.5]]


@pytest.mark.parametrize(
    "settings", [{"lam": np.ma.array(0.5, mask=True)}, {"theta0": np.ma.array([1, 2], mask=[0, 1])}]
)
def test_a_masked_setting_is_refused(settings):
    with pytest.raises(InputError, match="must be"):
        RLS(**settings)


CODED = np.ma.masked_equal([1, 3, -9999, 5, 4], -9999)
NULLED = [1, 3, None, 5, 4]
MASKED_X = np.ma.masked_equal(LINE, 2)


@pytest.mark.parametrize(
    ("x", "y"),
    [
        (LINE, CODED),
        (LINE, list(CODED)),
        (LINE, np.array([1, 3, np.ma.masked, 5, 4], object)),
        (LINE, pl.Series(NULLED)),
        (LINE, pa.array(NULLED)),
        (LINE, list(pa.array(NULLED))),
        (LINE, pa.chunked_array([pa.array(NULLED).dictionary_encode()])),
        (LINE, pa.table({"y": NULLED})),
        (LINE, pd.Series(NULLED, dtype="Int64")),
        (list(MASKED_X), LINE_Y),
        ([list(row) for row in MASKED_X], LINE_Y),
        ({"one": 1, "s": MASKED_X[:, 1]}, LINE_Y),
        (MASKED_X.copy().view([("one", float), ("s", float)])[:, 0], LINE_Y),
        (pl.DataFrame({"one": [True, True, None, True, True], "s": range(5)}), LINE_Y),
        (pa.table({"one": [1] * 5, "s": [0, 1, None, 3, 4]}), LINE_Y),
    ],
)
def test_masks_and_nulls_are_missing(x, y):
    estimator = RLS(p0=np.inf)
    assert_allclose(estimator.run(x, y).theta[-1], [1.65, 0.8])
    assert np.isnan(estimator.predict(x)[2]) == (y is LINE_Y)
    assert np.isnan(rlslab.recursive_residuals(x, y)[2])


@pytest.mark.parametrize(("x", "y"), [(MASKED_X, LINE_Y), (LINE, CODED), (LINE, pa.array(NULLED))])
@pytest.mark.parametrize("form", [lambda row: row, list])
def test_masks_hold_on_the_fast_path(x, y, form):
    estimator = RLS(p0=np.inf)
    for row, value in zip(x, y, strict=True):
        estimator.update(form(row), value)
    assert_allclose(estimator.theta, [1.65, 0.8])


@pytest.mark.parametrize("test", [rlslab.cusum, rlslab.cusum_squares, rlslab.whiteness])
def test_masks_hold_in_the_residual_tests(test):
    masked = np.ma.masked_greater(X[:, 0], 1)
    for given in (masked, list(masked), pl.Series(masked.tolist())):
        assert_array_equal(test(given).statistic, test(masked.filled(np.nan)).statistic)


@pytest.fixture
def run_on(monkeypatch):
    """Runs rls on a data plugin with the given members."""
    monkeypatch.setattr(registry, "_plugins", {k: dict(v) for k, v in registry._plugins.items()})

    def run(base, settings=None, **members):
        rlslab.register("own")(type("Own", (base,), members))
        return rlslab.run(
            rlslab.RunSpec("rls", "own", {"p0": np.inf, **(settings or {})}, {}, 40, 3)
        )

    return run


def test_a_recording_keeps_labels_and_masks(run_on):
    y = np.ma.masked_equal(np.where(np.arange(40) == 35, -9999, Y), -9999)

    def load(names):
        samples = rlslab.Samples(pl.from_pandas(FRAME), y)
        return lambda self: rlslab.Recording(samples, tuple(names), "y", "", holdout=10)

    result, theta = run_on(rlslab.Measured, load=load("cab")), np.linalg.lstsq(X[:30], Y[:30])[0]
    assert_allclose(result.theta, theta[[2, 0, 1]])
    assert result.metrics["holdout_prediction_error"] < 0.2
    assert_allclose(run_on(rlslab.Measured, load=load("pqr")).theta, theta)
    prior = {"p0": 1e-12, "theta0": {"a": 4, "b": 5, "c": 6}}
    assert_allclose(run_on(rlslab.Measured, prior, load=load("cab")).theta, [6, 4, 5])
    with pytest.raises(InputError, match="has the labels"):
        run_on(rlslab.Measured, load=load("bqr"))


def test_a_simulation_keeps_labels(run_on):
    def generate(self, rng, steps):
        x = FRAME[rng.permutation(FRAME.columns)]
        return rlslab.Samples(x, X @ [1, 2, 3], pd.Series({"c": 3, "a": 1, "b": 2}))

    result = run_on(rlslab.Simulation, generate=generate)
    assert_allclose(result.theta, result.truth)
    assert_allclose(sorted(result.theta), [1, 2, 3])


def test_a_released_stream_state_knows_its_names():
    estimator = rlslab.load(Path(__file__).parents[1] / "released/v1/stream/window.state")
    assert list(estimator.names) == estimator.attachments["stream"]["parameters"]
    with pytest.raises(InputError, match=r"a1.*b1.*const"):
        estimator.predict(FRAME)


@pytest.mark.parametrize("form", ["information", "riccati"])
def test_a_weight_of_zero_takes_no_part(form):
    weights, looped, whole = [1, 1, 0, 1, 1], WRLS(p0=np.inf, form=form), WRLS(p0=np.inf, form=form)
    whole.run(LINE, LINE_Y, weights=weights)
    for x, y, weight in zip(LINE, LINE_Y, weights, strict=True):
        looped.update(x, y, weights=weight)
    for estimator in (looped, whole):
        assert_allclose(estimator.theta, [1.65, 0.8])
        assert_allclose(estimator.stderr, [0.873928, 0.342783], atol=1e-6)


def test_a_zero_row_and_column_leave_a_component_out():
    matrix = np.array([[2, 0, 1, 0], [0, 0, 0, 0], [1, 0, 3, 0], [0, 0, 0, 1.0]])
    estimator, whole = WRLS(p0=np.inf), np.kron(np.eye(10), matrix)
    for x, y in zip(X.reshape(10, 4, 3), Y.reshape(10, 4), strict=True):
        estimator.update(x, y, weights=matrix)
    P = np.linalg.inv(X.T @ whole @ X)
    residuals = Y - X @ P @ X.T @ whole @ Y
    assert_allclose(estimator.theta, P @ X.T @ whole @ Y)
    assert_allclose(estimator.stderr**2, P.diagonal() * (residuals @ whole @ residuals) / (30 - 3))
    with pytest.raises(InputError, match="noise_cov is not positive definite"):
        estimator.update(X[:4], Y[:4], noise_cov=matrix)


def test_text_that_looks_like_positions_still_names_the_columns():
    estimator = RLS()
    estimator.run(FRAME.set_axis(list("012"), axis=1), Y)
    assert pickle.loads(pickle.dumps(estimator)).names == ("0", "1", "2")


def test_a_frame_of_one_row_needs_the_y_of_that_row():
    y = pd.Series(Y)
    assert RLS().update(FRAME[3:4], y[3:4]) == Y[3]
    with pytest.raises(InputError, match="different indexes"):
        RLS().update(FRAME[3:4], y[4:5])


def test_a_list_of_labelled_weights_follows_the_columns_of_y():
    y = pd.DataFrame(Y.reshape(20, 2), columns=["p", "q"])
    trace = WRLS(p0=np.inf).run(X.reshape(20, 2, 3), y, weights=[{"q": 0, "p": 1}] * 20)
    assert_allclose(trace.theta[-1], np.linalg.lstsq(X[::2], Y[::2])[0])


def test_refused_rows_leave_the_order_of_a_prior_alone():
    estimator = RLS(theta0={"a": 1, "b": 2, "c": 3})
    with pytest.raises(InputError, match="infinite"):
        estimator.run(FRAME[list("cba")], np.full(40, np.inf))
    assert estimator.run(X, Y).names == ("a", "b", "c")


def test_a_warning_points_at_the_caller():
    with pytest.warns(rlslab.WindupWarning) as caught:
        RLS(lam=0.9).run(np.ones((400, 2)), np.ones(400))
    assert caught[0].filename == __file__


def test_dates_that_run_backward_draw_a_warning():
    frame = pd.DataFrame({"x": [1.0, 2, 4]}, pd.date_range("2025-01-01", periods=3))[::-1]
    with pytest.warns(rlslab.ResultWarning, match="go backward"):
        rlslab.RLS().run(frame, 2 * frame.x)
