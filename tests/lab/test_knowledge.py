"""Derived quantities, bounds and time in runs, sweeps, reports, models and streams."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import lsq_linear

import rlslab
from rlslab import RLS, InputError, RunSpec, from_frame
from rlslab.cli.main import main
from rlslab.tracking import load_results

D = {"s": [0, 1, 2, 3, 4], "y": [1, 3, 2, 5, 4]}
TAU = {"tau": "-dt/log(-a1)"}
GAIN = {"k": "(b1 + b2)/(1 + a1 + a2)"}


def run(estimator, table, **settings):
    own = {key: settings.pop(key) for key in ("derive", "interval", "smooth") if key in settings}
    return rlslab.run(RunSpec(estimator, from_frame(table, **settings), **own), quiet=True)


def exact(**settings):
    return RLS(p0=np.inf, **settings)


def lines_of(table):
    return table.to_csv(index=False).splitlines()


@pytest.fixture
def plant():
    """y(t) = 0.8 y(t-1) + u(t-1) + e, with rows 0.5 apart."""
    u, e = np.random.default_rng(0).standard_normal((2, 300))
    y = np.zeros(300)
    for t in range(1, 300):
        y[t] = 0.8 * y[t - 1] + u[t - 1] + 0.1 * e[t]
    return pd.DataFrame({"t": 0.5 * np.arange(300), "u": u, "y": y})


@pytest.fixture(params=["numbers", "dates"])
def uneven(request):
    """A wandering level, a half-life, and its weighted mean after each row by pandas."""
    rng = np.random.default_rng(1)
    hours = np.cumsum(rng.choice([0, 1, 1, 2, 30], 120))
    dates = pd.Timestamp("2025-01-01") + pd.to_timedelta(hours, "h")
    y = pd.Series(np.cumsum(rng.standard_normal(120)) + 3 * rng.standard_normal(120))
    means = y.ewm(halflife="12h", times=dates).mean().to_numpy()
    is_dated = request.param == "dates"
    table = pd.DataFrame({"t": dates if is_dated else hours, "y": y})
    return table, "12h" if is_dated else 12, means


def test_a_run_gives_derived_quantities_everywhere():
    tables = []
    spec = RunSpec("rls", from_frame(D, y="y", x="s"), derive={"ratio": "s/const"}, smooth=True)
    result = rlslab.run(spec, on_rows=tables.append)
    wanted = pytest.approx([0.571429, 0.566671], abs=1e-6)
    assert list(result.derived.loc["ratio", ["estimate", "stderr"]]) == wanted
    assert list(result.model.derived.loc["ratio", ["estimate", "stderr"]]) == wanted
    assert list(tables[-1].iloc[-1][["ratio", "stderr_ratio"]]) == wanted
    assert tables[0]["smoothed_ratio"][0] == pytest.approx(0.8 / 1.4)
    assert [result.curves[f"{k}.ratio"][-1] for k in ("derived", "derived_stderr")] == wanted
    assert "0.5714 ± 0.57" in repr(result)


def test_a_simulation_scores_derived_quantities():
    result = rlslab.run(RunSpec(steps=200, trials=3, derive=GAIN), quiet=True, remedies=False)
    squares, last = [], []
    for trial in range(3):
        rows = rlslab.make_data("arx").trial(200, 0, trial)
        a1, a2, b1, b2 = RLS().run(rows.x, rows.y).theta.T
        gain = (b1 + b2) / (1 + a1 + a2)
        squares.append(((gain[150:] - 7.5) ** 2).mean())
        last.append(gain[-1])
    facts, error = result.facts["derived"]["k"], np.sqrt(np.mean(squares))
    assert [facts[k] for k in ("value", "truth", "error")] == pytest.approx(
        [np.mean(last), 7.5, error]
    )
    assert result.metrics["derived_error"] == pytest.approx(error / 7.5)
    assert result.curves["derived.k"][-1] == pytest.approx(last[0])
    assert result.curves["derived_truth.k"] == pytest.approx(7.5)


def test_a_quantity_without_a_value_is_not_scored():
    result = rlslab.run(RunSpec(steps=100, trials=2, derive={"bad": "log(a1)"}), quiet=True)
    assert result.metrics["derived_error"] is None
    assert any(note.code == "derived" and "bad" in note.message for note in result.notes)


def test_a_study_ranks_stores_and_reproduces_them(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    study = {"derive": GAIN, "rank_by": "derived_error", "steps": 400, "trials": 4}
    study |= {"format_version": 3, "grid": {"estimator": ["rls", "ivrls"]}}
    (tmp_path / "study.yaml").write_text(json.dumps(study))
    assert main(["experiment=study.yaml", "derive.twice=2*b1", "format=json"]) == 0
    runs = {one["estimator"]: one for one in map(json.loads, capsys.readouterr().out.splitlines())}
    assert runs["ivrls"]["metrics"]["derived_error"] < runs["rls"]["metrics"]["derived_error"]
    own = runs["rls"]
    assert own["derived"]["twice"]["value"] == pytest.approx(2 * own["theta"]["b1"])
    folder = tmp_path / own["report"]
    table = pd.read_csv(folder / "results.csv").set_index("estimator")
    assert table.loc["rls", "derived.k"] == pytest.approx(own["derived"]["k"]["value"])
    assert "Derived quantities" in (folder / "index.html").read_text("utf-8")
    assert rlslab.reproduce(folder, progress=False)
    assert "derived_stderr.k" in load_results()


def test_without_derive_a_spec_is_stored_as_before():
    assert "derive" not in RunSpec(derive={}).as_dict()


def test_a_saved_model_keeps_them(plant, tmp_path):
    settings = {"y": "y", "u": "u", "na": 1, "time": "t", "derive": TAU}
    run("rls", plant[:200], **settings).model.save(tmp_path / "model")
    model = rlslab.load_model(tmp_path / "model")
    trace = model.update(plant[200:])
    tau = -0.5 / np.log(-model.estimator.theta[0])
    assert [trace.derived["tau"].iloc[-1], model.derived["estimate"]["tau"]] == pytest.approx(
        [tau] * 2
    )
    assert tau == pytest.approx(run("rls", plant, **settings).derived["estimate"]["tau"])


def test_dt_needs_a_sample_time(plant):
    plant["t"] = np.cumsum(np.random.default_rng(0).exponential(size=300))
    with pytest.raises(InputError, match="too uneven"):
        run("rls", plant, y="y", u="u", na=1, time="t", derive=TAU)


def test_a_stream_learns_dt_and_keeps_its_quantities(plant, tmp_path):
    lines, state = lines_of(plant), tmp_path / "state"
    first = list(rlslab.stream(lines[:101], y="y", u="u", na=1, time="t", derive=TAU, state=state))
    last = list(rlslab.stream(lines[101:], state=state))[-1]
    whole = run("rls", plant, y="y", u="u", na=1, time="t", derive=TAU).derived.loc["tau"]
    assert np.isnan(first[4].theta["tau"])
    assert [last.theta["tau"], last.stderr["tau"]] == pytest.approx(list(whole[:2]))


def test_bounds_by_name_in_a_run(plant):
    bounded = exact(bounds={"a1": (-0.7, None)})
    result = run(bounded, plant, y="y", u="u", na=1, intercept=False, derive=TAU, interval=0.9)
    x, y = np.column_stack([-plant.y[:-1], plant.u[:-1]]), plant.y[1:].to_numpy()
    theta = lsq_linear(x, y, ([-0.7, -np.inf], np.inf), method="bvls").x
    assert result.theta == pytest.approx(theta)
    assert result.coefficients()["at_bound"].to_dict() == {"a1": True, "b1": False, "tau": True}
    assert "-0.7000 (at bound)" in repr(result)
    assert "active constraints: a1 >= -0.7" in repr(result)
    assert "Active constraints: a1 >= -0.7" in repr(result.model)
    # With a1 held, the gain's error is that of a regression on u alone.
    stderr = np.sqrt(((y - x @ theta) ** 2).sum() / (len(y) - 1) / (x[:, 1] ** 2).sum())
    assert result.facts["arx"]["static_gain_stderr"] == pytest.approx([stderr / 0.3])
    assert result.facts["arx"]["time_constants_stderr"] == [None]
    assert not any("estimator" in change for note in result.notes for change in note.changes)


def test_idle_bounds_leave_a_gains_error_alone(plant):
    free, bounded = (
        run(one, plant, y="y", u="u", na=1).facts["arx"]["static_gain_stderr"]
        for one in (exact(), exact(bounds={"b1": (0, None)}))
    )
    assert bounded == pytest.approx(free)


def test_a_simulation_counts_the_trials_at_a_bound():
    result = rlslab.run(RunSpec(RLS(bounds={"b1": (None, 1)}), steps=200, trials=12), quiet=True)
    trials = (rlslab.make_data("arx").trial(200, 0, trial) for trial in range(12))
    count = sum(RLS().run(rows.x, rows.y).theta[-1, 2] > 1 for rows in trials)
    assert 0 < count < 12
    assert result.facts["constraints"] == {"active": {"b1 <= 1": count}, "at_bound": {"b1": count}}
    assert np.isfinite(result.stderr).all()


def test_identify_heeds_bounds_and_derives(plant):
    bounded = exact(bounds={"b1": (None, 0.9)})
    settings = {"time": "t", "na": 1, "nb": 1, "lag_degree": 1}
    model = rlslab.identify(plant, "y", "u", estimator=bounded, derive=TAU, **settings)
    assert model.estimator.theta[1] == 0.9
    assert "b1 <= 0.9" in repr(model)
    assert model.derived["estimate"]["tau"] == pytest.approx(model.time_constants[0])
    with pytest.raises(InputError, match="derive does not suit the chosen model"):
        rlslab.identify(plant, "y", "u", derive={"k": "a7"}, na=1, nb=1, nk=1, lag_degree=1)


@pytest.mark.filterwarnings("ignore::rlslab.ResultWarning")
def test_the_command_identify_finds_a_model_with_the_bounded_parameter(plant, tmp_path, capsys):
    plant.to_csv(tmp_path / "log.csv", index=False)
    keys = [f"data.path={tmp_path / 'log.csv'}", "data.y=y", "data.u=u", f"output_dir={tmp_path}"]
    keys += ["estimator.bounds={b2:[0.1,null]}", "derive={k:2*b2}", "tracking=none", "format=json"]
    assert main(["identify", *keys]) == 0
    found = json.loads(capsys.readouterr().out)
    assert found["derived"]["k"]["value"] == 2 * found["theta"]["b2"] >= 0.2


@pytest.mark.parametrize("bounds", [({"b1": (0, 2)}, None), (None, {"b1": (0, 2)})])
def test_a_restart_with_other_bounds_is_refused(plant, tmp_path, bounds):
    lines, settings = lines_of(plant[:20]), {"y": "y", "u": "u", "state": tmp_path / "state"}
    list(rlslab.stream(lines, exact(bounds=bounds[0]), **settings))
    with pytest.raises(InputError, match=r"other settings: .*bounds"):
        rlslab.stream(lines, exact(bounds=bounds[1]), **settings)


def test_a_run_forgets_in_time(uneven):
    table, half_life, means = uneven
    options = {"y": "y", "time": "t", "holdout": 0.25, "interval": 0.9, "smooth": True}
    result = run(exact(half_life=half_life), table, **options)
    assert result.curves["theta"][:, 0] == pytest.approx(means[:90])
    errors = table.y[90:] - means[89:-1]
    assert result.metrics["holdout_tracking_error"] == pytest.approx(np.sqrt((errors**2).mean()))
    assert not [note for note in result.notes if note.code == "data"]
    lagged = run(exact(half_life=half_life), table, y="y", time="t", na=1)
    assert "Lags count rows" in lagged.notes[0].message


def test_models_and_streams_go_on_in_time(uneven, tmp_path):
    table, half_life, means = uneven
    run(exact(half_life=half_life), table[:40], y="y", time="t").model.save(tmp_path / "model")
    model = rlslab.load_model(tmp_path / "model")
    assert model.update(table[40:80]).theta[:, 0] == pytest.approx(means[40:80])
    assert model.smooth(table).theta[-1, 0] == pytest.approx(means[-1])
    with pytest.raises(InputError, match="backwards"):
        model.update(table[:5])
    with pytest.raises(InputError, match="column 't'"):
        model.update({"y": [1.0]})
    lines, found = lines_of(table), []
    for part in (lines[:50], lines[50:]):
        estimator = exact(half_life=half_life)
        found += rlslab.stream(part, estimator, y="y", time="t", state=tmp_path / "state")
    assert [one.theta["const"] for one in found] == pytest.approx(means)
    resumed = rlslab.stream([lines[0], *lines[41:]], state=tmp_path / "model")
    assert [one.theta["const"] for one in resumed] == pytest.approx(means[40:])


def test_a_stream_stops_where_time_runs_backwards():
    rows = rlslab.stream(["t,y", "1,1", "2,1", "1.5,1"], exact(half_life=2), y="y", time="t")
    assert [next(rows).row, next(rows).row] == [1, 2]
    with pytest.raises(InputError, match="line 4: Time runs backwards"):
        next(rows)


def test_records_that_start_again_follow_one_another(plant):
    parts = [plant[at : at + 100].assign(t=plant.t[:100].to_numpy(), k=at) for at in (0, 100, 200)]
    estimator, settings = exact(half_life=20), {"y": "y", "x": "u", "time": "t"}
    weights = np.sqrt(2 ** (plant.t / 20))
    x = np.column_stack([weights, weights * plant.u])
    wanted = pytest.approx(np.linalg.lstsq(x, weights * plant.y)[0])
    assert run(estimator, parts, **settings).theta == wanted
    assert run(estimator, plant, y="y", x="u", sample_time=0.5).theta == wanted
    model = run(estimator, [parts[0], parts[1][:50]], **settings).model
    model.update(parts[1][50:])
    assert model.update([parts[2]]).theta[-1] == wanted
    *_, last = rlslab.stream(lines_of(pd.concat(parts)), estimator, record="k", **settings)
    assert list(last.theta.values()) == wanted
    with pytest.raises(InputError, match=r"backwards in row 101 .* record"):
        run(estimator, pd.concat(parts), **settings)


def test_a_length_of_time_names_data_time(plant):
    estimator = exact(half_life="30D")
    for attempt in (
        lambda: run(estimator, plant, y="y"),
        lambda: rlslab.run(RunSpec(estimator)),
        lambda: rlslab.stream([], estimator, y="y"),
        lambda: rlslab.identify(plant, "y", estimator=estimator),
    ):
        with pytest.raises(InputError, match="column of dates with time"):
            attempt()


@pytest.mark.filterwarnings("ignore::rlslab.ResultWarning")
def test_the_half_life_is_searched(uneven):
    table, half_life, _ = uneven
    data = from_frame(table, y="y", time="t")
    unit = "h" if isinstance(half_life, str) else ""
    tried = [f"{hours}{unit}" for hours in (2, 5, 12, 25, 50, 100, 500)]
    swept = rlslab.compare("rls", data, {"estimator.half_life": tried}, progress=False)
    found = rlslab.compare("rls", data, {"estimator.half_life": "best"}, progress=False)
    assert found.table["score"].min() <= 1.002 * swept.table["score"].min()


def test_lambda_is_for_the_runs_without_a_half_life():
    grid = {"lambda": [0.9, 0.99], "estimator.half_life": [None, 50]}
    found = rlslab.compare("rls", "drifting", grid, steps=100, trials=2, progress=False)
    assert set(found.table["label"]) == {"rls lambda=0.9", "rls lambda=0.99", "rls half_life=50"}
    with pytest.raises(InputError, match="both say how fast to forget"):
        rlslab.compare("rls", grid={"lambda": 0.9, "estimator.half_life": 50})
