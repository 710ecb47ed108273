"""The summary speaks up where it should, and only there."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rlslab
from rlslab import RunSpec


def notes(name, data, settings=None, seed=0, steps=2000, **data_settings):
    result = rlslab.run(RunSpec(name, data, settings or {}, data_settings, steps, 3, seed))
    return {note.code: note.message for note in result.notes if note.is_warning}


@pytest.fixture
def on_file(tmp_path):
    def run(columns, name="rls", settings=None, **data_settings):
        pd.DataFrame(columns).to_csv(tmp_path / "table.csv", index=False)
        return notes(
            name, "file", settings, path=str(tmp_path / "table.csv"), y="y", **data_settings
        )

    return run


@pytest.mark.parametrize(
    ("name", "settings", "data", "data_settings"),
    [
        ("rls", {}, "static", {}),
        ("rls", {}, "static", {"noise": 0}),
        ("rls", {}, "static", {"condition": 1e3, "tails": 4, "missing": 0.1}),
        ("rls", {}, "arx", {"noise_model": "white"}),
        ("rls", {"lam": 0.99}, "drifting", {}),
        ("wrls", {}, "static", {"complex": True, "block": 2, "noise_spread": 10}),
        ("kalman", {"q": 1e-4}, "drifting", {}),
        ("ivrls", {}, "static", {"x_noise": 0.5}),
        ("ivrls", {"lam": 0.99}, "arx", {"noise_model": "white"}),
        ("els", {}, "arx", {"noise_model": "coloured"}),
        ("resetting", {"lam": 0.98}, "drifting", {}),
        ("nlms", {}, "drifting", {}),
        ("auto", {}, "drifting", {"motion": "jumps"}),
    ],
)
def test_healthy_data_get_no_advice(name, settings, data, data_settings):
    assert [notes(name, data, settings, seed, **data_settings) for seed in range(10)] == [{}] * 10


def test_a_trend_on_time_stamps_is_healthy(on_file):
    t = np.arange(500)
    y = 0.01 * t + np.random.default_rng(0).standard_normal(500)
    assert on_file({"t": 1.7e9 + t, "y": y}, x="t") == {}


@pytest.mark.parametrize(
    ("code", "remedy", "name", "settings", "data", "data_settings"),
    [
        ("prior", "p0=inf", "rls", {"p0": 1e-3}, "static", {}),
        ("coloured", "ivrls", "rls", {}, "arx", {}),
        ("coloured_stderr", "white noise", "ivrls", {}, "arx", {"feedback": 0.15}),
        ("feedback", "data.reference", "rls", {}, "arx", {"feedback": 0.15}),
        ("changing", "lambda", "rls", {}, "drifting", {}),
        ("changing", "lambda", "rls", {}, "drifting", {"motion": "sine"}),
        ("changing", "lambda", "ivrls", {}, "arx", {"b_after": [2, 0.5]}),
        ("collinear", "theta1", "rls", {}, "static", {"condition": 1e12}),
        ("weak_instruments", "F is", "ivrls", {}, "static", {"x_noise": 1, "instrument_noise": 50}),
        ("weak_instruments", "input", "ivrls", {}, "arx", {"b": [0.01, 0.005]}),
        ("wrong_noise", "too small", "kalman", {"r_scale": 0.1}, "static", {}),
        ("poor_input", "richer", "rls", {}, "arx", {"input": "sine"}),
        ("few_rows", "No row is usable", "rls", {}, "static", {"missing": 0.999999}),
        ("few_rows", "lambda nearer to 1", "rls", {"lam": 0.5}, "static", {}),
        ("windup", "3 of 3", "rls", {"lam": 0.98}, "static", {"idle": "zero"}),
        ("diverged", "windup", "rls", {"lam": 0.4}, "static", {"idle": "zero"}),
    ],
)
def test_trouble_is_named_with_its_remedy(code, remedy, name, settings, data, data_settings):
    assert remedy in notes(name, data, settings, **data_settings)[code]


def test_columns_that_cannot_be_told_apart_are_named(on_file):
    a, b, noise = np.random.default_rng(0).standard_normal((3, 200))
    columns = {"a": a, "b": b, "twin": a, "kelvin": b + 273.15, "off": 0 * a, "on": 0 * a + 5}
    for x, named in {
        ("a", "b", "twin"): "columns a and twin cannot",
        ("a", "b", "kelvin"): "columns const, b and kelvin cannot",
        ("a", "on"): "columns const and on cannot",
        ("a", "off"): "column off carries no information",
    }.items():
        assert named in on_file({**columns, "y": a + noise}, x=list(x))["collinear"]


def test_unused_weights_and_too_few_rows_are_pointed_out(on_file):
    columns = {"x": [0, 1], "w": [1, 2], "y": [1, 3]}
    found = on_file(columns, x="x", weights="w")
    assert "wrls" in found["unused"]
    assert "too few" in found["few_rows"]


def test_the_nile_changes():
    assert "changing" in notes("rls", "nile")


def test_on_the_dc_motor_rls_points_to_ivrls_which_simulates_better(shared_data):
    path = str(shared_data / "dc_motor.csv")
    data = {"path": path, "y": "y", "u": "u", "na": 1, "time": "t", "holdout": 0.3}
    plain, better = (rlslab.run(RunSpec(name, "file", {}, data)) for name in ("rls", "ivrls"))
    assert any("estimator=ivrls" in note.message for note in plain.notes)
    assert better.metrics["holdout_simulation_fit"] > plain.metrics["holdout_simulation_fit"] + 3
    # The figures of the data's author.
    assert_allclose(better.facts["arx"]["static_gain"], [1748.87], rtol=0.05)
    assert_allclose(better.facts["arx"]["time_constants"], [0.4914], rtol=0.12)


@pytest.mark.parametrize("column", ["amps", "time"])
@pytest.mark.parametrize(
    ("name", "settings", "remedy"), [("resetting", {"lam": 0.99}, "p_max"), ("nlms", {}, "scaling")]
)
def test_settings_that_do_not_suit_the_units_are_pointed_out(
    on_file, name, settings, remedy, column
):
    signal, noise = np.random.default_rng(0).standard_normal((2, 2000))
    columns = {"amps": 1e-5 * signal, "time": 1.7e9 + np.arange(2000), "y": signal + noise}
    assert remedy in on_file(columns, name, settings, x=column)["setting"]
