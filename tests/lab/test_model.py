import pickle
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from lab.plants import nonlinear, plant, step_test
from numpy.testing import assert_allclose, assert_array_equal
from scipy import signal

import rlslab
from rlslab import InputError, RunSpec, from_frame, load_model

ARX = {"y": "y", "u": "u", "na": 2, "nb": 2, "nk": 3}
NARX = {"y": "y", "u": "u", "na": 1, "nk": 2, "lag_degree": 2, "cross_terms": True}


def result_of(frame, estimator="rls", **settings):
    return rlslab.run(RunSpec(estimator, from_frame(frame, **settings)), remedies=False)


@pytest.mark.parametrize("demean", [False, True])
def test_prediction_and_simulation_follow_the_equation(demean):
    frame = plant()
    u, y = frame["u"].to_numpy(), frame["y"].to_numpy()
    a1, a2, b1, b2, const = result_of(frame, **ARX).theta
    model = result_of(frame, **ARX, demean=demean).model
    drive = b1 * u[1:-3] + b2 * u[:-4] + const
    assert_allclose(model.predict(frame), [*[np.nan] * 4, *(drive - a1 * y[3:-1] - a2 * y[2:-2])])
    blind = frame.assign(y=frame["y"].where(frame.index < 4))[["y", "u"]]
    for table in (blind, frame, frame[["u"]]):
        w = model.simulate(table)
        assert np.isnan(w[:4]).all()
        assert_allclose(w[6:], drive[2:] - a1 * w[5:-1] - a2 * w[4:-2])
    # With all the outputs, the start is that of least squares, but for a weak prior.
    free = signal.lfilter([1], [1, a1, a2], np.column_stack([np.eye(996, 2), drive]), axis=0)
    best = free[:, 2] + free[:, :2] @ np.linalg.lstsq(free[:, :2], y[4:] - free[:, 2])[0]
    assert_allclose(model.simulate(frame)[4:], best, atol=0.1 * y.std())


@pytest.mark.parametrize(
    "estimator",
    [rlslab.ELS(), *(rlslab.RPEM(structure=kind, passes=20) for kind in ("oe", "armax", "bj"))],
    ids=repr,
)
def test_intervals_fit_the_errors_of_predict(estimator):
    frame = plant(rows=3000)
    model = result_of(frame, estimator, **ARX).model
    errors = (frame["y"] - model.predict(frame))[-250:]
    earlier = model.predictor.errors(model.estimator.recent_errors)[-250:]
    assert np.std(earlier - errors) < 0.1 * errors.std()
    low, high = model.predict_interval(frame[:5], 0.68)
    assert (high - low)[-1] / 2 == pytest.approx(errors[-40:].std(), rel=0.3)


def test_a_model_of_a_published_series_makes_its_own_constant():
    pytest.importorskip("statsmodels")
    model = rlslab.run(RunSpec("rls", "published", data_settings={"series": "inflation"})).model
    assert_allclose(model.predict({"unemployment": 5}), model.estimator.theta @ [1, 5])


def test_smoothing_needs_rows_beyond_the_lags():
    with pytest.raises(InputError, match="the first 4 only fill the lags"):
        result_of(plant(), **ARX).model.smooth(plant()[:4])


@given(st.lists(st.integers(1, 399), max_size=4, unique=True), st.sampled_from([ARX, NARX]))
def test_updates_in_any_pieces_equal_one_fit(cuts, settings):
    frame = nonlinear(500)
    model = result_of(frame[:100], **settings).model
    for start, end in zip([0, *sorted(cuts)], [*sorted(cuts), 400], strict=True):
        model.update(frame[100 + start : 100 + end])
    assert_allclose(model.estimator.theta, result_of(frame, **settings).theta, rtol=1e-10)


def test_no_lag_reaches_over_the_held_out_rows_and_a_row_may_come_alone():
    frame = plant(noise=0)
    model = result_of(frame, **ARX, holdout=0.3).model
    later = plant(noise=0, seed=1)
    assert np.nanmax(abs(model.update(later[:50]).innovation)) < 1e-8
    assert abs(model.update(later.iloc[50]).innovation[0]) < 1e-8
    assert abs(model.update(dict(later.iloc[51])).innovation[0]) < 1e-8


@pytest.mark.parametrize(
    "settings", [{**ARX, "sample_time": 0.5}, {**NARX, "demean": True}], ids=str
)
def test_a_saved_model_goes_on_the_same_in_python_and_in_a_stream(settings, tmp_path):
    frame, path = nonlinear(), tmp_path / "saved.model"
    model = result_of(frame[:1000], **settings).model
    model.save(path)
    assert all(name.endswith(".npy") for name in zipfile.ZipFile(path).namelist())
    loaded = load_model(path)
    assert (loaded.equation, loaded.sample_time) == (model.equation, model.sample_time)
    assert_array_equal(loaded.simulate(frame[:1000]), model.simulate(frame[:1000]))
    lines = frame[1000:].to_csv(index=False).splitlines()
    streamed = [list(one.theta.values()) for one in rlslab.stream(lines, state=path)]
    assert_array_equal(streamed, model.update(frame[1000:]).theta)
    assert (load_model(path).rows, load_model(path).ranges) == (1500, model.ranges)
    with pytest.raises(InputError, match="other settings"):
        rlslab.stream(lines, state=path, na=3)


@pytest.mark.parametrize("name", ["auto", "ivrls", "robust", "window"])
def test_a_released_stream_state_is_a_model(name):
    model = load_model(Path(__file__).parents[1] / f"released/v1/stream/{name}.state")
    assert model.structure.names == model.estimator.names
    frame = pd.DataFrame(
        np.random.default_rng(0).random((30, len(model.structure.sources))),
        columns=list(model.structure.sources),
    )
    x = from_frame(frame, **model.structure.settings).load().samples.x
    assert_allclose(model.predict(frame)[-len(x) :], model.estimator.predict(x))


def test_what_is_no_model_is_refused(tmp_path):
    rlslab.RLS().save(tmp_path / "estimator")
    with pytest.raises(InputError, match="knows nothing of columns"):
        load_model(tmp_path / "estimator")
    result_of(plant(), **ARX).model.save(tmp_path / "model")
    estimator = rlslab.load(tmp_path / "model")
    for change, message in [
        ({"version": 99}, "newer"),
        ({"recent": 7}, "damaged"),
        ({"steps": 1}, "out of date"),
    ]:
        estimator.save(tmp_path / "edited", {"stream": estimator.attachments["stream"] | change})
        with pytest.raises(InputError, match=message):
            load_model(tmp_path / "edited")
    with pytest.raises(InputError, match="simulation"):
        _ = rlslab.run(RunSpec(trials=1)).model


@pytest.mark.parametrize(
    ("inputs", "na", "nk"), [(["u"], 2, 3), (["u"], 0, 0), (["u", "v"], 2, [0, 4])]
)
def test_scipy_and_control_give_the_same_response_in_the_users_units(inputs, na, nk):
    control = pytest.importorskip("control")
    frame = plant().assign(v=plant(seed=1)["u"]) * [1e9, 1e-9, 1]
    model = result_of(
        frame, y="y", u=inputs, na=na, nb=2, nk=nk, sample_time=0.1, demean=True
    ).model
    change = (
        np.random.default_rng(0).standard_normal((60, len(inputs))) * frame[inputs].std().to_numpy()
    )
    change[:6] = 0
    rest = pd.DataFrame(0.0, range(60), ["y", *inputs]) + frame[["y", *inputs]].mean()
    expected = model.simulate(rest + np.column_stack([np.zeros(60), change])) - model.simulate(rest)
    system, tolerance = model.to_scipy(), 1e-9 * np.nanmax(abs(expected))
    assert (system.dt, model.to_control().dt) == (0.1, 0.1)
    assert_allclose(control.dcgain(model.to_control()).ravel(), list(model.gain.values()))
    if len(inputs) == 1:
        response = signal.lfilter(
            np.pad(system.num, (len(system.den) - len(system.num), 0)), system.den, change[:, 0]
        )
    else:
        response = signal.dlsim(system, change)[1][:, 0]
    assert_allclose(response[6:], expected[6:], atol=tolerance)


@pytest.mark.parametrize("name", ["rls", "ls", "wrls", "window", "robust", "kalman", "els"])
def test_least_squares_estimators_fit_products_of_lags(name):
    result = result_of(nonlinear(noise=1e-6), name, **NARX)
    assert result.names[:6] == ["a1", "b1", "y(t-1)^2", "y(t-1)*u(t-2)", "u(t-2)^2", "const"]
    assert_allclose(result.theta[:6], [-0.6, 1, 0, -0.1, 0.4, 0], atol=1e-5)
    assert result.metrics["simulation_fit"] > 99.9


def test_powers_without_cross_terms_and_estimators_that_cannot_take_them():
    powers = {**NARX, "cross_terms": False, "lag_degree": 3}
    names = ("a1", "b1", "y(t-1)^2", "u(t-2)^2", "y(t-1)^3", "u(t-2)^3", "const")
    assert from_frame(nonlinear(), **powers).load().names == names
    for name in ("ivrls", "rpem"):
        with pytest.raises(InputError, match="lag_degree"):
            result_of(nonlinear(), name, **powers)


def test_a_simulation_outside_the_fitted_range_is_held_and_reported():
    model, wild = result_of(nonlinear(), **NARX).model, nonlinear(300, size=8, seed=1)
    with pytest.warns(UserWarning, match="left the fitted range"):
        # The products add at most 0.9, and the linear terms have a gain of 2.5.
        assert np.nanmax(abs(model.simulate(wild))) < 2.5 * (8 + 0.9)
    with pytest.warns(UserWarning, match="leaves that range"):
        model.predict(wild)
    with pytest.raises(InputError, match="nonlinear"):
        model.to_scipy()
    result = result_of(pd.concat([nonlinear(700), wild]), **NARX, holdout=0.3)
    assert "outside_range" in [note.code for note in result.notes]


def test_a_nonlinear_models_gain_is_the_slope_in_the_middle_of_its_range():
    model = result_of(nonlinear(noise=0), **NARX, demean=True).model
    y, u = (np.mean(model.ranges[name]) for name in "yu")
    assert_allclose(model.gain["u"], (1 + 0.8 * u - 0.1 * y) / (1 - 0.6 + 0.1 * u))


def test_a_short_gap_in_the_input_is_bridged_and_a_long_one_reported():
    frame = plant()
    model, gapped = result_of(frame, **ARX).model, frame.copy()
    gapped.loc[100:104, "u"] = np.nan
    assert_allclose(model.simulate(gapped), model.simulate(gapped.ffill()))
    gapped.loc[200:230, "u"] = np.nan
    with pytest.warns(UserWarning, match="32 of 996 rows are not simulated"):
        assert np.isfinite(model.simulate(gapped)[240:]).all()
    with pytest.raises(InputError, match="cannot start"):
        result_of(nonlinear(), **NARX).model.simulate(nonlinear().assign(y=np.nan))


def test_a_polynomial_simulates_with_its_later_outputs_hidden():
    frame = nonlinear(noise=0)
    hidden = frame.assign(y=frame.y.where(frame.index < 20))
    assert_allclose(result_of(frame, **NARX).model.simulate(hidden)[2:], frame.y[2:], atol=1e-7)


def test_every_measured_run_has_a_model(tmp_path):
    x = np.random.default_rng(0).standard_normal((50, 2))
    ready = rlslab.run(RunSpec("rls", rlslab.from_arrays(x, x @ [1, 2]))).model
    assert_allclose(ready.predict(x), x @ [1, 2])
    regression = result_of({"s": x[:, 0], "y": 3 + x[:, 0] ** 2}, y="y", x="s", degree=2).model
    assert_allclose(regression.predict({"s": [2, 4]}), [7, 19])
    plant().to_csv(tmp_path / "log.csv")
    data = rlslab.make_data("file", path=tmp_path / "log.csv", **ARX)
    stored = rlslab.compare("rls", data, tracking=tmp_path).best
    assert_array_equal(stored.model.estimator.theta, stored.theta)
    plant(seed=1).to_csv(tmp_path / "log.csv")
    with pytest.raises(InputError, match="data have changed"):
        _ = pickle.loads(pickle.dumps(stored)).model


def test_a_range_of_rows_and_a_validation_record(tmp_path):
    frame, other = plant(), plant(seed=1, rows=300)
    part = result_of(frame, **ARX, rows=[101, 600])
    assert_array_equal(part.theta, result_of(frame[100:600], **ARX).theta)
    assert_array_equal(
        result_of(frame, **ARX, rows=[101, None]).theta, result_of(frame[100:], **ARX).theta
    )
    for folder, table in (("fit", frame), ("test", other)):
        (tmp_path / folder).mkdir()
        table.to_csv(tmp_path / folder / "log.csv")
    sources = [
        from_frame(frame, **ARX, validation=other),
        from_frame(
            frame.join(other.add_prefix("other ")),
            **ARX,
            validation_y="other y",
            validation_u="other u",
        ),
        rlslab.make_data(
            "file", path=tmp_path / "fit/log.csv", validation=tmp_path / "test/log.csv", **ARX
        ),
    ]
    # Its first twentieth starts the simulation, and is not scored.
    starting = 4 + (len(other) - 4) // 20
    hidden = other.assign(y=other.y.where(other.index < starting))
    error = np.sqrt(
        np.mean((result_of(frame, **ARX).model.simulate(hidden) - other.y)[starting:] ** 2)
    )
    for data in sources:
        found = rlslab.compare("rls", data)
        assert_allclose(found.best.metrics["holdout_simulation_error"], error)
        assert rlslab.reproduce(found.report(tmp_path / "report"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rows": [5, 2000]}, "has 1000 rows"),
        ({"rows": [9, 2]}, "first and the last row"),
        ({"validation_y": "u"}, "lacks validation_u"),
        ({"validation": plant()[["y"]]}, "no column 'u'"),
        ({"cross_terms": True}, "Set lag_degree"),
        ({"at_rest": True, "demean": True}, "demean"),
        ({"reference": "u", "instruments": ["u"]}, "instruments"),
    ],
)
def test_settings_that_cannot_work_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        from_frame(plant(), **ARX, **settings)


def test_noisy_lags_do_not_spoil_the_score_of_a_slow_plant():
    result = result_of(
        step_test(), rlslab.RPEM(passes=50), y="y", u="u", na=2, at_rest=True, holdout=0.3
    )
    assert result.metrics["holdout_simulation_error"] < 0.12


def test_a_drifting_model_is_simulated_with_the_estimate_of_each_row():
    frame = pd.concat([plant(noise=0), plant(b=(3, 1.5), noise=0, seed=1)])
    assert result_of(frame, rlslab.RLS(lam=0.95), **ARX).metrics["simulation_fit"] > 85


@pytest.mark.parametrize("inputs", [["u"], ["u", "v"]])
@pytest.mark.parametrize("size", [1, 1e-15])
def test_converted_systems_simulate_like_the_model(inputs, size):
    control = pytest.importorskip("control")
    frame = plant().assign(v=plant(seed=1)["u"])
    frame["y"] *= size
    model = result_of(frame, **{**ARX, "u": inputs}, intercept=False).model
    drive = frame[inputs][:60] * (frame.index[:60] > 5)[:, None]
    expected = np.nan_to_num(model.simulate(drive.assign(y=0.0))) / size
    assert_allclose(signal.dlsim(model.to_scipy(), drive)[1][:, 0] / size, expected, atol=1e-9)
    for form in ["ss", *[None] * (len(inputs) == 1)]:
        system = model.to_control(form=form)
        response = control.forced_response(system, inputs=drive.to_numpy().T, squeeze=True)
        assert_allclose(response.outputs / size, expected, atol=1e-9)
        assert (system.input_labels, system.output_labels) == (inputs, ["y"])
    if len(inputs) == 1:
        assert_allclose(model.to_scipy().zeros, np.roots(model.dynamics.b[0]))
    with pytest.raises(InputError, match="form is 'zpk'"):
        model.to_control(form="zpk")


def test_47_rows_of_weight_0_do_not_widen_intervals():
    rng, is_sound = np.random.default_rng(0), np.arange(400) < 300
    frame = pd.DataFrame({"x": rng.standard_normal(400), "w": is_sound * 1.0})
    frame["y"] = 2 * frame.x + 0.1 * rng.standard_normal(400) + 50 * ~is_sound
    model = result_of(frame, "wrls", y="y", x="x", weights="w").model
    for table in (frame, frame[["x"]]):
        low, high = model.predict_interval(table)
        assert np.median(high - low) == pytest.approx(0.39, rel=0.2) and (high - low).max() < 0.6


@pytest.mark.parametrize(
    "edit",
    [
        *({"nk": [value]} for value in (-1, 1.5, "3", True, None)),
        *({"nk": 3}, {"nk": [3, 3]}, {"nb": [0]}, {"na": -1}, {"na": 2.0}, {"na": 3}, {"y": 1}),
        *({"u": "u"}, {"intercept": "no"}, {"degree": 0}, {"offsets": {"y": "nan"}}),
        *({"sample_time": -1}, {"rows": -5}, {"ranges": {"y": [1, 0]}}, {"clock": [["t"], 0]}),
    ],
    ids=str,
)
def test_an_edited_model_file_is_refused(edit, tmp_path):
    result_of(plant(), **ARX).model.save(tmp_path / "m")
    estimator = rlslab.load(tmp_path / "m")
    saved = estimator.attachments["stream"]
    (saved if edit.keys() <= saved.keys() else saved["structure"]).update(edit)
    estimator.save(tmp_path / "m")
    with pytest.raises(InputError, match=rf"is damaged \(({next(iter(edit))} cannot|its orders)"):
        load_model(tmp_path / "m")


@pytest.mark.parametrize("as_time", [np.asarray, lambda t: pd.to_datetime(t, unit="s")])
def test_57_rows_at_another_rate_draw_a_warning_wherever_they_go(as_time, tmp_path):
    frame, path = plant(), tmp_path / "m"
    same, slower = (frame.assign(t=as_time(step * np.arange(len(frame)))) for step in (0.1, 0.5))
    result_of(same, **ARX, time="t").model.save(path)

    def row_by_row(table):
        model = load_model(path)
        for row in range(3):
            model.update(table[row : row + 1])

    def streamed(table):
        lines = table[:20].to_csv(index=False).splitlines()
        assert {estimate.time for estimate in rlslab.stream(lines, state=path)} == {""}

    methods = ("predict", "predict_interval", "simulate", "update", "smooth")
    for use in [*(getattr(load_model(path), name) for name in methods), row_by_row, streamed]:
        with pytest.warns(UserWarning, match="'t' are 0.5 apart, but .* were 0.1 apart"):
            use(slower)
        with warnings.catch_warnings(action="error"):
            use(same)
            use(frame)
