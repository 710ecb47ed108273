import numpy as np
import pandas as pd
import pytest
from lab.plants import nonlinear, plant, step_test
from manual import figures, table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import rlslab
from benchmarks.identify import held_out_fit, logs
from rlslab import InputError, identify
from rlslab.lab.predict import predict_file
from rlslab.models.simulation import scores


def orders(model):
    return model.structure.na, model.structure.nb, model.structure.nk


def fit(model):
    return model.result.metrics["holdout_simulation_fit"]


RESULTS = {row[0].split("`")[1]: row for row in table("docs/performance.md", "Log", "Chosen model")}


@pytest.mark.parametrize("name", RESULTS)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_published_plants_fit_as_the_manual_says_and_as_they_were_scored(
    shared_data, name, tmp_path
):
    log = dict(logs(shared_data))[name]
    identified = identify(log, "y", [column for column in log if column != "y"])
    identified.save(tmp_path / "plant.model")
    model, fitted = rlslab.load_model(tmp_path / "plant.model"), identified.rows
    hidden = model.simulate(log.assign(y=log.y.where(log.index < fitted)))
    # Another processor's rounding can tip a close choice.
    assert_allclose(held_out_fit(log.y.to_numpy(), hidden), float(RESULTS[name][2]), atol=3)
    log.to_csv(tmp_path / "log.csv", index=False)
    command = predict_file(model, rlslab.make_data("file", path=tmp_path / "log.csv")).frame
    for simulated in (hidden, command["simulation"].to_numpy()):
        assert_allclose(
            scores(log.y.to_numpy()[fitted:], simulated[fitted:])[1], fit(identified), atol=0.01
        )
    assert abs(model.poles).max() <= 1
    errors = identified.result.metrics
    if identified.estimator.name == "rpem":
        assert errors["holdout_prediction_error"] < 1.1 * errors["holdout_baseline_error"]


def test_the_published_means_are_those_of_the_table():
    fits = np.maximum(
        [[float(cell.replace("−", "-")) for cell in row[2:]] for row in RESULTS.values()], 0
    )
    published = figures("README.md", "with a mean fit of #%, against #%")
    assert_allclose(published, fits.mean(axis=0), atol=0.6)


def test_the_tanks_on_their_test_record(shared_data):
    frame = pd.read_csv(shared_data / "tanks.csv")
    test = pd.DataFrame({"yEst": frame["yVal"], "uEst": frame["uVal"]})
    model = identify(frame, "yEst", "uEst", validation=test)
    assert_allclose(
        fit(model), figures("docs/performance.md", "test record with a fit of #%"), atol=0.5
    )
    assert_allclose(scores(test["yEst"].to_numpy(), model.simulate(test))[1], fit(model), atol=2)
    assert_array_equal(
        identify(frame, "yEst", "uEst", holdout=0).estimator.theta, model.estimator.theta
    )


def test_a_poor_fit_is_called_one():
    with pytest.warns(UserWarning, match="Nothing fits well"):
        identify(plant().assign(u=plant(seed=1)["u"]), "y", "u")


def test_it_finds_the_delay_of_random_linear_plants():
    right = 0
    for seed in range(20):
        rng = np.random.default_rng(seed)
        order, nk = seed % 4 + 1, int(rng.integers(11))
        pairs = rng.uniform(0.3, 0.9, order // 2) * np.exp(1j * rng.uniform(0.1, 2, order // 2))
        a = np.poly([*pairs, *pairs.conj(), *rng.uniform(0.2, 0.9, order % 2)]).real[1:]
        model = identify(plant(a, rng.standard_normal(order), nk, 2000, seed=seed), "y", "u")
        right += model.structure.is_linear and model.structure.nk == (nk,)
        assert fit(model) > 87
    (plants,) = figures("docs/performance.md", "On # random linear plants")
    (found,) = figures("docs/performance.md", "with the right delay in # cases")
    assert right >= int(20 * found / plants)


def test_the_gain_and_the_time_constants_come_with_honest_errors():
    distances = []
    for seed in range(60):
        frame = plant([-0.9], [0.2], 1, noise=0, seed=seed)
        disturbance = np.random.default_rng([1, seed]).standard_normal(1000)
        frame["y"] += 0.02 * signal.lfilter([1], [1, -0.9], disturbance)
        data = rlslab.from_frame(frame, y="y", u="u", na=1, sample_time=2)
        arx = rlslab.run(rlslab.RunSpec("rpem", data, {"passes": 50}), remedies=False).facts["arx"]
        truths = {"static_gain": 2.0, "time_constants": -2 / np.log(0.9)}
        distances.append([(arx[k][0] - v) / arx[f"{k}_stderr"][0] for k, v in truths.items()])
    assert_allclose(np.sqrt(np.mean(np.square(distances), axis=0)), 1, atol=0.25)


def test_held_out_rows_take_no_part_and_the_scored_model_is_the_one_returned():
    frame = plant()
    spoiled = frame.copy()
    spoiled.iloc[700:] = nonlinear(300).to_numpy()
    model = identify(frame, "y", "u")
    with pytest.warns(UserWarning, match="Nothing fits well"):
        other = identify(spoiled, "y", "u")
    assert orders(model) == orders(other) == (2, (2,), (3,))
    assert_array_equal(model.estimator.theta, other.estimator.theta)
    assert model.result.facts["identify"] == other.result.facts["identify"]
    errors = (model.simulate(frame) - frame["y"])[700:]
    assert_allclose(
        100 * (1 - np.sqrt((errors**2).mean()) / frame["y"][700:].std()), fit(model), atol=0.3
    )
    assert (model.rows, identify(frame, "y", "u", holdout=0).rows) == (700, 1000)


def test_units_change_nothing():
    frame = plant(seed=3)
    model, other = (identify(one, "y", "u") for one in (frame, frame * [1e-6, 1e5] + [3, -1e9]))
    assert orders(model) == orders(other)
    assert_allclose(other.gain["u"], 1e11 * model.gain["u"], rtol=1e-4)


def test_several_inputs_and_missing_rows():
    first, second = plant(nk=0, rows=3000), plant(b=[-2], nk=17, rows=3000, noise=0, seed=1)
    frame = pd.DataFrame({"u": first["u"], "v": second["u"], "y": first["y"] + second["y"]})
    frame[np.random.default_rng(0).random(frame.shape) < 0.02] = np.nan
    frame[1000:1050] = np.nan
    model = identify(frame, "y", ["u", "v"])
    assert orders(model) == (2, (2, 1), (0, 17))
    assert_allclose(list(model.gain.values()), [7.5, -10], rtol=0.05)


def test_lost_rows_of_a_fast_input_spoil_neither_the_model_nor_its_score():
    found = []
    for seed in range(5):
        frame = plant(rows=2000)
        frame[np.random.default_rng(seed).random(2000) < 0.05] = np.nan
        model = identify(frame, "y", "u")
        found.append(orders(model))
        assert_allclose(model.gain["u"], 7.5, rtol=0.04)
        assert fit(model) > 80
    # With the first seed, the noise happens to put a term at lag 2 three standard errors from 0.
    assert found.count((2, (2,), (3,))) >= 4


@pytest.mark.parametrize(
    ("code", "words", "spoil"),
    [
        (
            "poor_input",
            "frequencies",
            lambda f: f.assign(u=np.sin(f.index / 9), y=np.sin(f.index / 9 - 1) + f.v / 9),
        ),
        ("idle_input", "'v' has no clear effect", lambda f: f),
        ("poor_fit", "Spikes in", lambda f: f.assign(y=f.y + 100 * (f.index % 97 == 0))),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_says_what_is_not_to_be_trusted(code, words, spoil):
    frame = spoil(plant().assign(v=plant(seed=1)["u"]))
    notes = identify(frame, "y", ["u", "v"] if code == "idle_input" else "u").result.notes
    assert words in {note.code: note.message for note in notes}[code]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_mode_slower_than_the_log_is_pointed_out():
    frame = plant().assign(y=lambda f: (f.u - 5).cumsum().shift(2) + plant(seed=1).u / 9)
    notes = identify(frame, "y", "u", integrator=False).result.notes
    assert "integrator=true" in {note.code: note.message for note in notes}["slow_mode"]


def test_it_finds_nonlinear_terms_where_they_are():
    model = identify(nonlinear(), "y", "u")
    assert (orders(model), model.structure.cross_terms) == ((1, (1,), (2,)), True)
    assert fit(model) > 98


@pytest.mark.parametrize(
    "fixed",
    [
        {"na": 3},
        {"nk": 1},
        {"nb": 1, "nk": 4},
        {"lag_degree": 2},
        {"cross_terms": True},
        {"intercept": False},
        {"integrator": True},
        {"input_degree": 2, "friction": True},
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_what_is_fixed_stays_fixed(fixed):
    settings = identify(plant(), "y", "u", **fixed).structure.settings
    assert {key: settings[key] for key in fixed} == fixed


def test_a_fixed_estimator_and_forgetting_factor_stay_fixed():
    assert identify(plant(), "y", "u", estimator="ivrls").estimator.name == "ivrls"
    assert identify(plant(), "y", "u", lam=0.995).estimator.lam == 0.995
    assert (
        identify(
            plant(), "y", "u", estimator=rlslab.RPEM(structure="bj", passes=9)
        ).estimator.passes
        == 9
    )


def test_a_step_test_is_taken_from_rest():
    model = identify(step_test(), "y", "u")
    notes = {note.code: note.is_warning for note in model.result.notes}
    assert notes == {"remark": False, "coloured_stderr": False, "at_rest": False}
    assert_allclose(model.gain["u"], 0.7, rtol=0.01)
    assert_allclose(model.time_constants, [140, 20], rtol=0.06)
    assert_allclose(model.simulate(step_test())[-1], step_test()["y"].iloc[-1], atol=0.3)


@pytest.mark.parametrize("reference", [None, "r"])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_in_a_closed_loop_it_finds_the_plant(reference):
    loop = rlslab.make_data("arx", feedback=0.15, noise_model="box_jenkins", c=[0.5]).trial(4000)
    frame = {"r": loop.instruments[1:, 0], "u": loop.x[1:, 2], "y": loop.y[:-1]}
    model = identify(frame, "y", "u", reference=reference)
    assert model.structure.nk == (1,)
    assert_allclose(model.gain["u"], 7.5, rtol=0.15)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_where_the_best_simulation_has_another_gain_both_are_shown():
    r, e = np.random.default_rng(0).standard_normal((2, 2000))
    # y = 0.2 u(t-1) / (1 - 0.9 q⁻¹) + e, under u = 2 (r - y).
    y = signal.lfilter([0, 0.4], [1, -0.5], r) + signal.lfilter([1, -0.9], [1, -0.5], e)
    model = identify({"u": 2 * (r - y), "y": y}, "y", "u")
    assert_allclose(model.gain["u"], 2, rtol=0.15)
    notes = {note.code: note.message for note in model.result.notes}
    assert notes.keys() >= {"feedback", "loop_model"}
    assert f"this model's {model.gain['u']:.3g}" in notes["other_gain"]


def test_without_an_input_it_chooses_lags_and_a_tracker():
    rng = np.random.default_rng(0)
    e, x, drift = rng.standard_normal((3, 3000))
    series = identify({"y": signal.lfilter([1], [1, -1.5, 0.7], e)}, "y")
    assert (series.structure.na, series.estimator.name, series.estimator.lam) == (2, "rls", 1)
    moving = identify({"x": x, "y": (2 + 0.03 * drift.cumsum()) * x + 0.2 * e}, "y", x="x")
    assert (moving.structure.na, moving.estimator.follows_change()) == (0, True)
    assert moving.result.metrics["holdout_tracking_error"] < 0.25


def test_a_fit_on_a_handful_of_rows_draws_a_warning():
    with pytest.warns(UserWarning, match="measured on only 3 rows"):
        identify(plant(), "y", "u", na=2, nb=2, nk=3, validation=plant(seed=1)[:7])


def test_it_stores_reports_and_shows_itself(tmp_path):
    seen = []
    model = identify(plant(), "y", "u", tracking=tmp_path, progress=lambda *n: seen.append(n))
    assert len(seen) > 20
    assert list(rlslab.load_results(tmp_path)["estimator"]) == ["rpem"]
    assert model.equation in repr(model)
    assert "gain" in repr(model)
    assert rlslab.reproduce(model.report(tmp_path / "report"))


@pytest.mark.parametrize(
    ("frame", "options", "message"),
    [
        (plant(rows=15), {}, "needs 20"),
        (plant().assign(u=1.0), {}, "never changes"),
        (plant().assign(y=np.nan), {}, "has no value"),
        (plant(), {"u": "volts"}, "no column 'volts'"),
        (plant(), {"nc": 2}, "no setting 'nc'"),
        (plant(), {"estimator": "rsl"}, "Did you mean"),
        (plant(), {"lam": "best"}, "its own search"),
        (plant() * 1j, {}, "'y' is complex. Fit it with an ordinary run"),
        (plant(), {"validation": plant() * 1j}, "'y' of the validation record is complex"),
        (plant(), {"validation": plant(), "holdout": 0.2}, "Leave out holdout"),
    ],
)
def test_refusals(frame, options, message):
    with pytest.raises(InputError, match=message):
        identify(frame, **{"y": "y", "u": "u", **options})


@pytest.mark.parametrize("kind", ["small walk", "large walk", "trend", "wave"])
def test_a_drifting_output_distorts_neither_the_gain_nor_the_delay(kind):
    frame, t = plant(a=(-0.8,), b=(0.4,), noise=0.05), np.arange(1000)
    walk = np.random.default_rng(1).standard_normal(1000).cumsum()
    drift = {"trend": t, "wave": np.sin(t / 120)}.get(kind, walk)
    size = 0.15 if kind == "small walk" else 0.7
    frame["y"] += size * frame.y.std() * drift / drift.std()
    with pytest.warns(UserWarning) as caught:
        model = identify(frame, "y", "u")
    assert any("also drifts slowly" in str(warning.message) for warning in caught)
    assert (model.structure.nk, model.structure.is_linear) == ((3,), True)
    assert_allclose([model.gain["u"], model.poles[0]], [2, 0.8], rtol=0.03)
    fitted = frame[:700]
    assert abs(np.nanmean(model.simulate(fitted) - fitted.y)) < 0.05 * frame.y.std()


def test_a_slow_mode_of_the_plant_is_not_taken_for_a_drift():
    frame = plant(a=(-1.496, 0.498), b=(1.1, -1.046), nk=1, rows=1500, noise=0.05)
    model = identify(frame, "y", "u")
    assert "drift" not in [note.code for note in model.result.notes]
    assert_allclose(model.gain["u"], 27, rtol=0.15)
