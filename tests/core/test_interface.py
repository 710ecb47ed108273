"""The library as a caller meets it: bad input, pandas, scikit-learn and the contract suite."""

import copy
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.utils.estimator_checks import check_estimator

import rlslab
from rlslab import InputError, make_estimator, registry
from rlslab.testing import assert_contract, check_plugin

BUILT_IN = [
    name
    for kind in ("estimator", "data")
    for name, plugin in registry.plugins(kind).items()
    if plugin.__module__.startswith("rlslab.")
]
DATA = rlslab.make_data("static", n=3).trial(30)


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_plugins_keep_the_contract(name):
    assert_contract(name)


@pytest.mark.parametrize("name", ["sign_lms", "chirp"])
def test_the_examples_keep_the_contract(name):
    rlslab.load_plugin_file(Path(__file__).parents[2] / "examples" / f"{name}.py")
    assert_contract(name)


@pytest.fixture
def own_registry(monkeypatch):
    monkeypatch.setattr(registry, "_plugins", {k: dict(v) for k, v in registry._plugins.items()})


def test_a_numpy_step_gets_everything_else(own_registry):
    @rlslab.register("plain")
    class Plain(rlslab.Estimator):
        """Weighted least squares on blocks, in NumPy."""

        accepts, takes_blocks, takes_complex = frozenset({"noise_cov"}), True, True
        lam, p0 = rlslab.forgetting(), rlslab.prior_covariance()

        def step(self, state, x, y, noise_cov=None):
            x = np.atleast_2d(x)
            weighted = x.conj().T @ np.linalg.inv(
                np.eye(len(x)) if noise_cov is None else noise_cov
            )
            state.P = np.linalg.inv(self.lam * np.linalg.inv(state.P) + weighted @ x)
            state.theta += state.P @ weighted @ np.atleast_1d(y - x @ state.theta)

    data = {"block": 3, "complex": True, "noise_correlation": 0.5, "missing": 0.4}
    own, built_in = (
        rlslab.run(rlslab.RunSpec(name, "static", {"lam": 0.9}, data, 100, 3)).metrics
        for name in ("plain", "wrls")
    )
    assert {**own, "nis": None} == pytest.approx({**built_in, "nis": None})
    assert_contract("plain")


def test_the_suite_finds_state_kept_outside_the_state(own_registry):
    @rlslab.register("leaky")
    class Leaky(rlslab.Estimator):
        """Counts its steps on itself."""

        count = 0

        def step(self, state, x, y):
            self.count += 1
            state.theta += (y - x @ state.theta) * x / (5 + self.count)

    failed = {check.name for check in check_plugin("leaky") if not check.passed}
    assert failed == {"goes on bit for bit after loading", "trials are independent"}


@pytest.mark.parametrize(
    ("declared", "finding"),
    [
        ({"lam": rlslab.forgetting(), "p0": rlslab.prior_covariance()}, "lambda never"),
        ({"p0": rlslab.prior_covariance()}, "p0 never"),
        ({"accepts": frozenset({"weights"})}, "weights never"),
    ],
)
def test_the_suite_finds_what_is_declared_and_never_used(own_registry, declared, finding):
    def step(self, state, x, y, weights=None):
        state.theta += 0.05 * (y - x @ state.theta) * x

    members = {"__doc__": "Least mean squares.", "step": step, **declared}
    rlslab.register("deaf")(type("Deaf", (rlslab.Estimator,), members))
    (failed,) = [check for check in check_plugin("deaf") if not check.passed]
    assert finding in failed.detail


@pytest.mark.parametrize("hook", ["step", "start", "skip"])
@pytest.mark.parametrize("base", [rlslab.RLS, rlslab.NLMS, rlslab.Auto, rlslab.LS])
def test_a_hook_that_would_never_be_called_is_refused(base, hook):
    mixin = type("Mixin", (), {hook: lambda *arguments: None})
    with pytest.raises(InputError, match=f"Mine defines {hook}.*rlslab.Estimator"):
        type("Mine", (mixin, base), {})()
    assert type("Harmless", (base,), {"remarks": lambda self, offers: []})().steps == 0


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"lam": 1.5}, "lam is 1.5, but must be a number above 0 and at most 1"),
        ({"lam": np.nan}, "lam is nan"),
        ({"lam": True}, "lam is True"),
        ({"lamb": 0.9}, "Did you mean 'lam'"),
        ({"p0": 0}, "p0 is 0"),
        ({"p0": np.nan}, "p0 is nan"),
        ({"p0": [[1, 2], [2, 1]]}, "positive definite"),
        ({"p0": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"theta0": [1, np.inf]}, "finite"),
        ({"form": "QR"}, "Did you mean 'qr'"),
    ],
)
def test_bad_settings(settings, message):
    with pytest.raises(InputError, match=message):
        make_estimator("rls", **settings)


def spoiled(array, value):
    array = np.array(array, float)
    array[7] = value
    return array


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"X": spoiled(DATA.x, -np.inf)}, "x is infinite in row 7"),
        ({"X": spoiled(DATA.x, np.nan), "y": spoiled(DATA.y, np.inf)}, "y is infinite in row 7"),
        ({"X": [[1, 2, 3]] * 7 + [[1, 2]] * 23}, "row 7"),
        ({"X": DATA.x.astype(str)}, "only numbers"),
        ({"y": DATA.y[:7]}, "row 7"),
        ({"weights": spoiled(np.ones(30), -1)}, "not positive definite in row 7"),
        ({"weights": spoiled(np.ones(30), np.nan)}, "not positive definite in row 7"),
        ({"noise_cov": -1}, "not positive definite"),
        ({"noise_cov": np.ones(29)}, "first axis"),
        ({"weights": 1, "noise_cov": 1}, "only one"),
        ({"instruments": DATA.x}, "use ivrls"),
        ({"every": 0}, "every is 0"),
    ],
)
def test_bad_rows_are_named_and_change_nothing(given, message):
    estimator = make_estimator("wrls", lam=0.9)
    estimator.run(DATA.x, DATA.y)
    P = estimator.P
    with pytest.raises(ValueError, match=message):
        estimator.run(**{"X": DATA.x, "y": DATA.y, **given})
    assert_array_equal(estimator.P, P)
    assert estimator.steps == 30


def test_update_refuses_bad_rows_also_on_its_fast_path():
    estimator = make_estimator("rls")
    for x, y in zip(DATA.x, DATA.y, strict=True):
        estimator.update(x, y)
    theta = estimator.theta
    for x, y in ((DATA.x[0], np.inf), (np.ones(1), 1.0), (np.ones(4), 1.0), (["1"] * 3, 1.0)):
        with pytest.raises(ValueError):
            estimator.update(x, y)
    with pytest.raises(rlslab.DivergenceError, match="step 31"):
        estimator.update(np.full(3, 1e160), 1.0)
    assert_array_equal(estimator.theta, theta)


def test_one_matrix_is_not_mistaken_for_a_row_of_diagonals():
    with pytest.raises(InputError, match="first axis"):
        rlslab.WRLS().run(np.ones((2, 2, 1)), np.ones((2, 2)), weights=[[2, 1], [1, 2]])


def test_ivrls_names_both_ways_to_get_instruments():
    with pytest.raises(InputError, match=r"instruments=.* na "):
        make_estimator("ivrls").run(DATA.x, DATA.y)
    with pytest.raises(InputError, match="at least as many"):
        make_estimator("ivrls").run(DATA.x, DATA.y, instruments=DATA.x[:, :2])


def test_blocks_may_change_size():
    estimator, whole = rlslab.Kalman(), rlslab.Kalman().run(DATA.x, DATA.y)
    for part in (slice(0, 2), slice(2, 4), 4, slice(5, 30)):
        estimator.update(DATA.x[part], DATA.y[part])
    assert_allclose(estimator.theta, whole.theta[-1])
    assert estimator.gain.shape == (3, 25)


def test_reading_the_batch_estimate_changes_nothing():
    read, unread = rlslab.LS(refit_every=20), rlslab.LS(refit_every=20)
    errors = [(read.update(x, y), read.theta)[0] for x, y in zip(DATA.x, DATA.y, strict=True)]
    trace = unread.run(DATA.x, DATA.y)
    assert_array_equal(errors, trace.innovation)
    assert_array_equal(trace.theta[29], trace.theta[19])
    assert_allclose(unread.theta, rlslab.RLS().run(DATA.x, DATA.y).theta[-1])


@pytest.mark.parametrize(
    "duplicate", [copy.copy, copy.deepcopy, lambda e: pickle.loads(pickle.dumps(e))]
)
def test_a_copy_goes_its_own_way(duplicate):
    original = make_estimator("rls")
    original.update(DATA.x[0], DATA.y[0])
    twin = duplicate(original)
    errors = [estimator.update(DATA.x[1], DATA.y[1]) for estimator in (twin, original)]
    assert errors[0] == errors[1]
    assert original.steps == 2


def test_pandas_keeps_its_index_and_names():
    index = pd.date_range("2024-01-01", periods=30, name="day")
    X = pd.DataFrame(DATA.x, index, ["heat", "innovation", "flow"]).astype({"flow": "Float64"})
    X.iloc[3, 2] = pd.NA
    estimator = make_estimator("rls")
    frame = estimator.run(X, pd.Series(DATA.y, index), every=4).to_frame()
    assert list(frame) == ["heat", "innovation", "flow", "innovation_", "trace_p"]
    assert frame.index.equals(index[[*range(3, 30, 4), 29]])
    assert np.isnan(frame.innovation_.iloc[0])
    shuffled = X[["flow", "heat", "innovation"]]
    assert_allclose(estimator.predict(shuffled)[5], DATA.x[5] @ estimator.theta)
    assert estimator.predict(shuffled.iloc[5]) == pytest.approx(DATA.x[5] @ estimator.theta)
    expected = 1 - DATA.x[5] @ estimator.theta
    assert estimator.update(shuffled.iloc[5], 1.0) == pytest.approx(expected)
    with pytest.raises(InputError, match="has learned"):
        estimator.run(X.rename(columns={"heat": "cold"}), DATA.y)
    with pytest.raises(InputError, match="different indexes"):
        estimator.run(X, pd.Series(DATA.y, index[::-1]))


@pytest.mark.parametrize("name", ["rls", "ls", "auto", "window", "ivrls", "els"])
def test_the_regressor_passes_scikit_learns_checks(name):
    results = check_estimator(rlslab.RecursiveRegressor(name), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 40


def test_the_regressor_equals_ordinary_least_squares_in_any_batches():
    model = rlslab.RecursiveRegressor()
    for part in (slice(0, 1), slice(1, 20), slice(20, 30)):
        model.partial_fit(DATA.x[part], DATA.y[part] + 5)
    expected = np.linalg.lstsq(np.column_stack([DATA.x, np.ones(30)]), DATA.y + 5)[0]
    assert_allclose([*model.coef_, model.intercept_], expected)


def test_importing_loads_nothing_heavy():
    heavy = (
        "{'hydra', 'mlflow', 'pandas', 'plotly', 'matplotlib', 'sklearn', 'narwhals', 'pyarrow'}"
    )
    code = f"import sys, rlslab; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


@pytest.mark.parametrize("block", [1, 2])
@pytest.mark.parametrize(
    ("name", "settings", "key"),
    [("wrls", {}, "weights"), ("wrls", {}, "noise_cov"), ("kalman", {"r_scale": 3}, "noise_cov")],
)
def test_update_equals_run_as_the_noise_changes_or_stays(name, settings, key, block):
    data = rlslab.make_data("static", block=block, noise_spread=9).trial(30)
    noise = data.noise_cov[np.arange(30) // 3]
    looped, whole = (make_estimator(name, **settings) for _ in range(2))
    errors = [looped.update(data.x[t], data.y[t], **{key: noise[t]}) for t in range(30)]
    assert_array_equal(errors, whole.run(data.x, data.y, **{key: noise}).innovation)
    assert_array_equal(looped.stderr, whole.stderr)
    with pytest.raises(InputError, match="not positive definite"):
        looped.update(data.x[0], data.y[0], **{key: -noise[29]})


@pytest.mark.parametrize(
    "matrix", [[[1, 2], [2, 1]], [[1, 1], [1, 1]], [[1, 0.5], [0, 1]], [[1, 0.5j], [0.5j, 1]]]
)
def test_the_row_of_a_bad_weight_matrix_is_named(matrix):
    weights = np.tile(np.eye(2, dtype=complex), (5000, 1, 1))
    weights[4321] = matrix
    with pytest.raises(InputError, match="not positive definite in row 4321"):
        rlslab.WRLS().run(np.ones((5000, 2, 1)), np.ones((5000, 2)), weights=weights)
