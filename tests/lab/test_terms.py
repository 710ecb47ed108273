"""Entries of x and u that are expressions, against pandas and plain loops."""

import re

import numpy as np
import pandas as pd
import pytest

import rlslab
from rlslab import InputError

X = ["a*b", "log(p)", "diff(p)", "cumsum(a)", "lag(y, 3)", "lag(cumsum(b), 2)"]


def fitted(table, estimator="rls", **settings):
    data = rlslab.from_frame(table, y="y", **settings)
    return rlslab.run(rlslab.RunSpec(estimator, data), remedies=False)


def lines_of(frame):
    return frame.to_csv(index=False).splitlines()


@pytest.fixture
def log():
    rng, rows = np.random.default_rng(0), 300
    frame = pd.DataFrame(rng.standard_normal((rows, 3)), columns=["a", "b", "y"])
    shift = rng.choice(["day", "late", "night"], rows)
    return frame.assign(p=rng.uniform(1, 2, rows), shift=shift, t=np.arange(rows) * 0.5)


def by_pandas(log):
    columns = [log.a * log.b, np.log(log.p), log.p.diff(), log.a.cumsum(), log.y.shift(3)]
    return np.column_stack([np.ones(len(log)), *columns, log.b.cumsum().shift(2)])


def plant(step, rows=300, noise=0.0):
    rng = np.random.default_rng(1)
    u, y = rng.uniform(-1, 1, rows), np.full(rows, 0.3)
    for t in range(7, rows):
        y[t] = step(y[:t], u[: t + 1]) + noise * rng.standard_normal()
    return pd.DataFrame({"u": u, "y": y})


def test_terms_are_those_that_pandas_builds_in_each_record(log):
    log.loc[100, "a"] = np.nan
    records = [log[:170], log[170:]]
    with pytest.warns(match="'a' is missing, in 1 row"):
        result = fitted(records, x=X)
    x = np.vstack([by_pandas(one) for one in records])
    good = ~np.isnan(x).any(axis=1)
    assert result.names == ["const", *X]
    assert result.theta == pytest.approx(np.linalg.lstsq(x[good], log.y[good])[0])
    assert result.model.predict(records) == pytest.approx(x @ result.theta, nan_ok=True)


def test_an_input_may_be_an_expression():
    log = plant(lambda y, u: 0.5 * y[-1] + 2 * u[-2] - 0.3 * np.sign(u[-2]))[7:]
    model = rlslab.identify(log, y="y", u=["u", "sign(u)"], na=1, nb=1)
    assert model.gain == pytest.approx({"u": 4, "sign(u)": -0.6}, rel=1e-4)


def test_a_column_wins_and_the_model_remembers_which_entries_were_columns(log, tmp_path):
    other = log.assign(**{"a*b": log.p})
    for name, table in (("product", log), ("column", other)):
        fitted(table, x="a*b").model.save(tmp_path / name)
    product, column = (rlslab.load_model(tmp_path / name) for name in ("product", "column"))
    assert column.estimator.theta == pytest.approx(fitted(log, x="p").theta)
    assert product.predict(other) == pytest.approx(product.predict(log))
    with pytest.raises(InputError, match=r"no column 'a\*b'"):
        column.predict(log)


def test_an_equation_has_the_parentheses_that_it_needs(log):
    result = fitted(log, x="a+b", degree=2, u="a-p", intercept=False)
    assert result.names == ["b1", "a+b", "(a+b)^2"]
    assert re.sub(r"-?\d\.\d+ |[-+] ", "", result.model.equation) == (
        "y(t) = (a-p)(t-1) (a+b) (a+b)^2"
    )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"x": "diff(y)"}, "present value of 'y'"),
        ({"u": "y*a"}, "present value of 'y'"),
        ({"x": "log(a)"}, r"row 5: in 'log\(a\)', log\(-0"),
        ({"x": "a*bb"}, "no column 'bb'"),
        ({"x": "2*3"}, "uses none"),
        ({"u": "C(shift)"}, "Move it to x"),
        ({"x": "shift"}, r"C\(…\)"),
        ({"x": ["C(shift)", "shift*a"]}, "holds text"),
    ],
)
def test_refusals(log, settings, message):
    log["a"] = abs(log.a) * np.where(log.index == 4, -0.1, 1)
    with pytest.raises(InputError, match=message):
        rlslab.from_frame(log, y="y", **settings)


@pytest.mark.parametrize("x", [X, ["cumsum(a)"], ["cumsum(lag(y, 1))"]])
def test_lags_and_sums_go_on_across_updates_and_restarts(log, x, tmp_path):
    whole = fitted(log, x=x).theta
    model = fitted(log[:100], x=x).model
    for rows in (slice(100, 101), slice(101, None)):
        model.save(tmp_path / "model")
        model = rlslab.load_model(tmp_path / "model")
        model.update(log[rows])
    assert model.estimator.theta == pytest.approx(whole, rel=1e-9)
    header, *rows = lines_of(log)
    for part in ([header, *rows[:2]], rows[2:50], rows[50:]):
        last = list(rlslab.stream(part, state=tmp_path / "state", y="y", x=x))[-1]
    assert list(last.theta.values()) == pytest.approx(whole, rel=1e-9)


def test_sums_start_again_with_each_record(log):
    log["run"] = np.where(log.index < 120, "one", "two")
    whole = fitted(log, x="cumsum(a)", record="run").theta
    model = fitted(log[:120], x="cumsum(a)").model
    model.update([log[120:]])
    last = list(rlslab.stream(lines_of(log), y="y", x="cumsum(a)", record="run"))[-1]
    assert model.estimator.theta == pytest.approx(whole)
    assert list(last.theta.values()) == pytest.approx(whole)


def test_a_table_that_continues_the_log_draws_a_warning_about_its_sum(log):
    model = fitted(log[:200], x="cumsum(a)", time="t").model
    with pytest.warns(match="starts from 0"):
        predicted = model.predict(log[200:])
    const, slope = model.estimator.theta
    assert predicted == pytest.approx(const + slope * log.a[200:].cumsum())
    assert model.predict(log)[:100] == pytest.approx(model.predict(log[:100]))
    with pytest.warns(match="count these rows twice"):
        model.update(log[150:])


def test_held_out_scores_are_those_of_the_saved_model_on_the_whole_log(log):
    result = fitted(log, u="a", na=1, x=["cumsum(a)", "lag(y, 3)", "C(shift)"], holdout=0.3)
    for kind, method in (("prediction", "predict"), ("simulation", "simulate")):
        errors = (log.y - getattr(result.model, method)(log))[210:]
        assert result.metrics[f"holdout_{kind}_error"] == pytest.approx(np.sqrt((errors**2).mean()))


FED_BACK = {
    "lag(y, 7)": lambda y, u: y[-7],
    "lag(y,1)*u": lambda y, u: y[-1] * u[-1],
    "lag(y*u, 2)": lambda y, u: y[-2] * u[-3],
    "tanh(lag(y,1))": lambda y, u: np.tanh(y[-1]),
    "-cumsum(lag(y,1))": lambda y, u: -y.sum(),
    "diff(lag(y,2))": lambda y, u: y[-2] - y[-3],
}


@pytest.mark.parametrize("entry", FED_BACK)
def test_past_outputs_are_fed_back(entry):
    def step(y, u):
        return 0.4 * y[-1] + u[-2] + 0.3 * FED_BACK[entry](y, u) + 0.1

    log = plant(step)
    weights = np.where(log.index < 7, 0, 1)
    model = fitted(log.assign(w=weights), "wrls", u="u", na=1, x=entry, weights="w").model
    first, expected = model.structure.lags, log.y.to_numpy().copy()
    for t in range(first, len(log)):
        expected[t] = step(expected[:t], log.u.to_numpy()[: t + 1])
    blind = log.assign(y=log.y.where(log.index < first, 99.0))
    assert model.simulate(blind)[first:] == pytest.approx(expected[first:])

    disturbances = np.random.default_rng(2).standard_normal((3, 10))
    paths = model.simulator.continued({k: log[k].to_numpy()[:40] for k in log}, 30, disturbances)
    for path, own in zip(paths, disturbances, strict=True):
        y = log.y.to_numpy()[:30]
        for t, disturbance in enumerate(own, 30):
            y = np.append(y, step(y, log.u.to_numpy()[: t + 1]) + disturbance)
        assert path == pytest.approx(y[30:])
    assert model.structure.is_linear_in_output == ("*" not in entry and "tanh" not in entry)


@pytest.mark.parametrize("settings", [{}, {"demean": True}])
def test_a_lag_of_the_output_is_a_past_output(settings):
    log = plant(lambda y, u: 0.5 * y[-1] + 0.2 * y[-2] + u[-2] + 1, noise=0.1)
    plain = fitted(log, u="u", na=2, **settings).model
    own = fitted(log, u="u", na=1, x="lag(y, 2)", **settings).model
    assert own.poles == pytest.approx(plain.poles)
    assert own.gain == pytest.approx(plain.gain)
    # Without outputs, both start from the steady state.
    still = {"u": np.ones(9)}
    assert own.simulate(still) == pytest.approx(plain.simulate(still), nan_ok=True)


def test_the_linearised_model_has_the_slopes_of_its_entries():
    log = plant(lambda y, u: 0.3 * y[-1] * u[-1] + 0.5 * y[-1] + u[-2] + 1)[7:]
    model = fitted(log, u="u", na=1, x="lag(y,1)*u").model
    u, y = ((log[name].min() + log[name].max()) / 2 for name in "uy")
    assert model.poles == pytest.approx([0.5 + 0.3 * u])
    assert model.gain["u"] == pytest.approx((1 + 0.3 * y) / (0.5 - 0.3 * u))
    with pytest.raises(InputError, match="nonlinear"):
        model.to_scipy()


@pytest.mark.parametrize("kind", ["text", "numbers", "categorical"])
def test_a_category_has_a_term_for_each_level_but_the_first(log, kind, tmp_path):
    means = log.groupby("shift").y.mean().to_numpy()
    if kind != "text":
        log["shift"] = log["shift"].map({"day": 1, "late": 2, "night": 10})
    log["shift"] = log["shift"].astype("category") if kind == "categorical" else log["shift"]
    log.to_csv(tmp_path / "log.csv", index=False)
    levels = ("late", "night") if kind == "text" else (2, 10)
    for table in (log, tmp_path / "log.csv"):
        result = fitted(table, x="C(shift)")
        assert result.names == ["const", *(f"shift[{level}]" for level in levels)]
        assert result.theta == pytest.approx([means[0], *(means[1:] - means[0])])
    assert fitted(log, x="C(shift)", intercept=False).theta == pytest.approx(means)
    assert result.model.predict({"shift": [levels[1], None]}) == pytest.approx(
        [means[2], np.nan], nan_ok=True
    )
    with pytest.raises(InputError, match=r"row 2: '?7'? in column 'shift' is a category"):
        result.model.predict({"shift": [levels[0], 7]})


def test_a_categorical_of_integers_is_no_slope(log):
    log["gear"] = pd.Categorical(np.arange(len(log)) % 3 + 1)
    with pytest.raises(InputError, match=r"C\(gear\)"):
        rlslab.from_frame(log, y="y", x="gear")


def test_a_misspelt_category_draws_a_warning(log):
    log.loc[9, "shift"] = "Day"
    (warning,) = rlslab.from_frame(log, y="y", x="C(shift)").load().warnings
    assert "row 10: no other row has 'Day'" in warning


def test_a_category_that_is_only_held_out_is_refused(log):
    log.loc[290, "shift"] = "holiday"
    with pytest.raises(InputError, match=r"row 291: 'holiday'.*holdout"):
        rlslab.from_frame(log, y="y", x="C(shift)", holdout=0.2)


@pytest.mark.parametrize("at_once", [False, True])
def test_a_stream_skips_an_unseen_category_and_a_value_outside_the_domain(log, at_once, tmp_path):
    x, state = ["C(shift)", "log(lag(p, 1))", "lag(a, 3)"], tmp_path / "state"
    fitted(log[:50], x=x).model.save(state)
    log.loc[200, "shift"], log.loc[[250, 260], "p"] = "holiday", -1.0
    lines = lines_of(log[50:])
    with pytest.warns() as caught:
        found = list(rlslab.stream(["\n".join(lines)] if at_once else lines, state=state))
    missing = [str(w.message)[:8] for w in caught if "counts as missing" in str(w.message)]
    assert missing == ["line 152", "line 203", "line 213"]
    log.loc[[200, 251, 261]] = np.nan
    log.loc[[250, 260], "p"] = np.nan
    assert list(found[-1].theta.values()) == pytest.approx(fitted(log, x=x).theta)
    with pytest.raises(InputError, match="categories beforehand"):
        list(rlslab.stream(lines, y="y", x="C(shift)"))


def test_a_validation_record_may_name_the_columns_of_an_expression_otherwise(log):
    wide = log.assign(y2=log.y[::-1].to_numpy(), a2=log.b)
    own = fitted(wide, x="a*lag(y,1)", validation_y="y2", validation_x="a2*lag(y2,1)")
    same = fitted(log, x="a*lag(y,1)", validation={"y": wide.y2, "a": wide.a2})
    assert own.metrics["holdout_prediction_error"] == same.metrics["holdout_prediction_error"]


def test_a_sweep_of_a_frame_is_reported_and_reproduced(log, cli, tmp_path):
    data = rlslab.from_frame(log, y="y", u="sign(a)", x=["C(shift)", "lag(y, 2)"], holdout=0.2)
    comparison = rlslab.compare(["rls", "nlms"], data, tracking=tmp_path / "store")
    comparison.report(tmp_path / "report")
    assert "shift[night]" in next((tmp_path / "report").glob("*.html")).read_text()
    assert cli("reproduce", tmp_path / "report").returncode == 0
