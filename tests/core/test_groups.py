import copy

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal, assert_equal

import rlslab
from rlslab import DivergenceWarning, InputError, WindupWarning

RNG = np.random.default_rng(0)
X, Y = RNG.standard_normal((240, 2)), RNG.standard_normal(240)
Y[RNG.random(240) < 0.1] = np.nan
CODES = RNG.choice(4, 240, p=[0.6, 0.3, 0.09, 0.01])
SERIES = ("theta", "innovation", "trace_p", "step", "stderr", "gain_norm", "low", "high")


def assert_equals_a_loop(estimator, x, y, codes, groups=None, by_row=None, **options):
    before, by_row = estimator.__getstate__(), by_row or {}
    trace = estimator.run_groups(x, y, codes if groups is None else groups, **by_row, **options)
    assert_equal(estimator.__getstate__(), before)
    for code in set(codes):
        rows = codes == code
        own = {key: value[rows] for key, value in by_row.items()}
        alone = copy.deepcopy(estimator).run(x[rows], y[rows], **own, **options)
        for name in SERIES:
            if getattr(alone, name) is not None:
                assert_array_equal(getattr(trace, name)[rows], getattr(alone, name), name)
        assert_equal({key: values[rows] for key, values in trace.signals.items()}, alone.signals)
    return trace


@pytest.mark.parametrize("name", ["rls", "ls", "els", "window", "auto"])
@pytest.mark.parametrize("options", [{"details": True, "interval": 0.9}, {"stderr": True}])
def test_it_equals_a_loop_from_the_current_state(name, options):
    estimator = rlslab.make_estimator(name)
    estimator.run(X[:9], Y[:9])
    assert_equals_a_loop(estimator, X, Y, CODES, **options)


@settings(max_examples=20)
@given(codes=st.lists(st.integers(-3, 300), min_size=1, max_size=60), batch=st.integers(1, 400))
def test_order_batches_and_threads_change_nothing(codes, batch):
    codes, noise = np.array(codes), {"noise_cov": np.linspace(1, 9, len(codes))}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("rlslab.runtime.groups.BATCH_VALUES", batch)
        for order in (codes, np.sort(codes)):
            assert_equals_a_loop(
                rlslab.WRLS(), X[: len(codes)], Y[: len(codes)], order, by_row=noise
            )


def test_complex_blocks_and_instruments():
    blocks = (X + 1j * X[::-1]).reshape(80, 3, 2), Y.reshape(80, 3)
    noise = {"noise_cov": (np.eye(3) + 0.5) * np.linspace(1, 2, 80)[:, None, None]}
    assert_equals_a_loop(rlslab.WRLS(), *blocks, CODES[:80], by_row=noise, details=True)
    assert_equals_a_loop(rlslab.IVRLS(), X, Y, CODES, by_row={"instruments": X + X[::-1] / 2})


DAYS = pd.date_range("2020", periods=4)[CODES]


@pytest.mark.parametrize(
    "groups",
    [
        CODES / 2,
        CODES.astype(str),
        [[1, "1", (1, 2), 2.5][code] for code in CODES],
        [(code // 2, code % 2) for code in CODES],
        pd.Series(CODES.astype(str), dtype="string"),
        pd.Categorical(CODES, range(9)),
        DAYS,
        pd.Series(DAYS.tz_localize("UTC")),
        pd.DataFrame({"site": (CODES // 2).astype(str), "unit": CODES % 2}),
        pd.MultiIndex.from_arrays([CODES // 2, CODES % 2]),
        pl.Series(CODES.astype(str)),
        pl.DataFrame({"site": (CODES // 2).astype(str), "unit": CODES % 2}),
    ],
    ids=lambda groups: type(groups).__name__,
)
def test_labels_of_any_kind(groups):
    trace = assert_equals_a_loop(rlslab.RLS(), X, Y, CODES, groups)
    assert_array_equal(trace.group(trace.labels[0]).theta, trace.theta[CODES[0] == CODES])


def test_frames_are_matched_by_name_and_keep_their_index():
    frame = pd.DataFrame(X, np.arange(240)[::-1], ["a", "b"]).assign(y=Y, site=CODES)
    estimator = rlslab.RLS(theta0={"b": 2, "a": 1})
    estimator.name_regressors(["a", "b"])
    trace = estimator.run_groups(frame[["b", "a"]], frame.y, frame.site)
    table = trace.to_frame()
    assert list(table)[:3] == ["group", "a", "b"] and table.index.equals(frame.index)
    assert_array_equal(table["group"], CODES)
    assert_array_equal(trace.theta, rlslab.RLS(theta0=[1, 2]).run_groups(X, Y, CODES).theta)
    assert f"240 rows in {len(set(CODES))} groups" in repr(trace)
    with pytest.raises(InputError, match="different indexes"):
        estimator.run_groups(frame[["a", "b"]], frame.y, frame.site.sort_index())


@pytest.mark.parametrize("name", ["rls", "ls", "els"])
def test_a_group_that_diverges_is_named_and_spares_the_rest(name):
    x, rows = X.copy(), np.flatnonzero((CODES == 1) & ~np.isnan(Y))
    x[rows[5]] = 1e200
    estimator = rlslab.make_estimator(name)
    with pytest.warns(DivergenceWarning, match="1 of .* groups: 1"):
        trace = estimator.run_groups(x, Y, CODES, interval=0.9)
    lost = (CODES == 1) & (np.arange(240) >= rows[5])
    assert trace.diverged == {1: trace.step[rows[5]]}
    assert np.isnan(trace.theta[lost]).all()
    assert_array_equal(trace.theta[~lost], estimator.run_groups(X, Y, CODES).theta[~lost])


def test_windup_names_its_group():
    x = np.random.default_rng(1).standard_normal((1200, 2))
    x[700:, 1] = 0
    with pytest.warns(WindupWarning, match="'idle'.*theta2"):
        rlslab.RLS(lam=0.9).run_groups(x, x.sum(axis=1), np.repeat(["busy", "idle"], 600))


@pytest.mark.parametrize("name", ["rls", "ls"])
def test_bad_input_is_refused_by_its_row(name):
    estimator, x = rlslab.make_estimator(name), X.copy()
    x[77, 0] = np.inf
    for arguments, message in (
        ((x, Y, CODES), "infinite in row 77"),
        ((X, Y, CODES[1:]), "one label for each row"),
        ((X, Y, "site"), "one label for each row"),
        ((X, Y, np.where(np.arange(240) == 5, np.nan, CODES)), "no label in row 5"),
        ((X, Y, pd.Series([*["a"] * 239, None], dtype="string")), "no label in row 239"),
        ((X, Y, [[code] for code in CODES]), "cannot be labels"),
    ):
        with pytest.raises(InputError, match=message):
            estimator.run_groups(*arguments)
    assert len(estimator.run_groups(X[:0], Y[:0], [])) == 0
