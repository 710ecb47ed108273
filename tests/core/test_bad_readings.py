"""Spikes and a logger's codes, wherever they fall, and regressors in any units."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rlslab
from rlslab import RunSpec, make_estimator

TRUTH = np.array([1.0, 2.0])
CODES = [-9999, 2**31 - 1, 9.9e37]


def line(seed=0, steps=3000):
    rng = np.random.default_rng(seed)
    x = np.column_stack([np.ones(steps), rng.standard_normal(steps)])
    return x, x @ TRUTH + 0.1 * rng.standard_normal(steps)


def rms_innovation(x, y):
    innovation = rlslab.Auto().run(x, y).innovation[len(y) // 10 :]
    return np.sqrt(np.nanmean(abs(innovation) ** 2))


@pytest.mark.parametrize("name", ["auto", "robust"])
@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("row", [0, 1, 2, 7, 15, 75, 500])
def test_one_bad_reading_is_soon_forgotten(name, code, row):
    x, y = line(row)
    y[row] = code
    assert abs(make_estimator(name).run(x, y).theta[row + 300 :] - TRUTH).max() < 0.1


@pytest.mark.parametrize("name", ["auto", "robust"])
@given(seed=st.integers(0, 10**6), row=st.integers(0, 600), size=st.floats(0, 37))
def test_a_bad_reading_of_any_size_anywhere(name, seed, row, size):
    x, y = line(seed, 1200)
    y[row] += (-1) ** seed * 10**size
    assert abs(make_estimator(name).run(x, y).theta[row + 300 :] - TRUTH).max() < 0.1


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("length", [2, 5, 200])
def test_auto_recovers_from_a_burst_of_codes(code, length):
    x, y = line()
    y[500 : 500 + length] = code
    assert abs(rlslab.Auto().run(x, y).theta[800 + length :] - TRUTH).max() < 0.1


@pytest.mark.parametrize("code", CODES)
def test_auto_recovers_from_a_code_in_a_regressor(code):
    x, y = line()
    x[500, 1] = code
    assert abs(rlslab.Auto().run(x, y).theta[800:] - TRUTH).max() < 0.1


@pytest.mark.parametrize("name", ["auto", "robust"])
@pytest.mark.parametrize("kind", ["blocks", "complex", "late regressor"])
def test_a_bad_first_reading_in_other_kinds_of_data(name, kind):
    x, y = line()
    first, truth = 0, TRUTH
    if kind == "late regressor":
        first = 700
        y[:first] -= 2 * x[:first, 1]
        x[:first, 1] = 0
    y[first] = 2**31 - 1
    if kind == "blocks":
        x, y = x.reshape(-1, 2, 2), y.reshape(-1, 2)
    if kind == "complex":
        y, truth = 1j * y, 1j * TRUTH
    assert abs(make_estimator(name).run(x, y).theta[first + 300 :] - truth).max() < 0.1


def test_auto_takes_a_large_step_for_real_from_its_second_row():
    x, y = line()
    y[1000:] += 1000
    assert abs(rlslab.Auto().run(x, y).innovation[1040:]).max() < 1


@pytest.mark.parametrize("place", [0, 2], ids=["constant first", "constant last"])
@pytest.mark.parametrize(("unit", "offset"), [(1e4, 0), (1e-4, 0), (1, 1000), (1e-9, -1000)])
def test_auto_does_not_depend_on_the_units_of_x(unit, offset, place):
    data = rlslab.make_data("drifting", n=2, noise=0.2, idle="constant").trial(3000)
    y = data.y + np.sin(np.arange(3000) / 200)
    plain, changed = (np.insert(x, place, 1, axis=1) for x in (data.x, unit * (data.x + offset)))
    assert rms_innovation(changed, y) == pytest.approx(rms_innovation(plain, y), rel=0.01)


@pytest.mark.parametrize(
    "series", ["load", "approval", "utilities", "carbon_monoxide", "bikes", "water_flow"]
)
def test_nor_does_it_on_measured_series(series, shared_data):
    table = pd.read_csv(shared_data / "drift" / f"{series}.csv")
    y, x = table.pop("y").to_numpy(), table.to_numpy()
    changes = (x, 1e4 * x, 1e-4 * x, x + 1000 * np.nanstd(x, axis=0))
    errors = [rms_innovation(np.column_stack([np.ones(len(y)), x]), y) for x in changes]
    assert errors[1:] == pytest.approx(errors[:1] * 3, rel=0.01)


def test_auto_starts_exactly_on_simulated_data_too():
    assert rlslab.run(RunSpec("auto", "static", steps=50, trials=1)).spec.estimator_settings[
        "p0"
    ] == float("inf")


def test_a_warning_about_the_data_comes_before_all_advice(tmp_path):
    x, y = line()
    x[1000:, 1], y[2900] = 0.3, 9.9e37
    pd.DataFrame({"s": x[:, 1], "y": y}).to_csv(tmp_path / "log.csv", index=False)
    data = {"path": str(tmp_path / "log.csv"), "y": "y", "x": "s"}
    notes = rlslab.run(RunSpec("ls", "file", {"lam": 0.99}, data)).notes
    assert [note.code for note in notes[:2]] == ["data", "windup"]
    assert "data.missing" in notes[0].message
