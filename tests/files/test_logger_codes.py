"""Warnings of logger codes: what draws one, what does not, and that the remedy works."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from rlslab.cli.hydra_adapter.command import read_command
from rlslab.data.file import File
from rlslab.data.logger_codes import CodeWatch, code_warnings, find_far_values
from rlslab.job import plugins_of


def held(rng, levels, n, rows=25):
    return rng.choice(levels, n // rows + 1).repeat(rows)[:n].astype(float)


def step_response(rng, n):
    t = np.maximum(np.arange(n) - rng.integers(1, n // 2), 0)
    return np.round((55 - 35 * np.exp(-t / rng.uniform(0.3, 50))) / 0.3) * 0.3


INNOCENT = {
    "normal": lambda rng, n: rng.normal(size=n),
    "student": lambda rng, n: rng.standard_t(2, n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "rounded cauchy": lambda rng, n: rng.standard_cauchy(n).round(),
    "lognormal": lambda rng, n: rng.lognormal(0, 2, n),
    "counts": lambda rng, n: rng.negative_binomial(0.3, 0.01, n).astype(float),
    "rain": lambda rng, n: rng.lognormal(0, 1.5, n) * (rng.random(n) < 0.1),
    "on and off": lambda rng, n: rng.normal(50, 1, n) * (rng.random(n) < 0.7),
    "rare dummy": lambda rng, n: 1000.0 * (np.arange(n) == rng.integers(n)),
    "step": lambda rng, n: 50.0 * (np.arange(n) > 0),
    "noisy step": lambda rng, n: 50.0 * (np.arange(n) > 0) + rng.normal(0, 0.01, n),
    "step response": step_response,
    "saturation": lambda rng, n: rng.normal(size=n).clip(-1, 1.5),
    "clipped cauchy": lambda rng, n: rng.standard_cauchy(n).clip(-30, 30),
    "levels": lambda rng, n: held(rng, [-200, 0, 1, 5, 200], n, 3),
    "binary": lambda rng, n: held(rng, [0, 65535], n),
    "noisy levels": lambda rng, n: held(rng, [0, 5, 1000], n) + rng.normal(0, 0.01, n),
    "short pulse": lambda rng, n: 80.0 * (abs(np.arange(n) - n // 2) < 2) + rng.normal(0, 0.01, n),
    "random walk": lambda rng, n: rng.normal(size=n).cumsum(),
}


def streamed(column, batch=1):
    watch = CodeWatch(["v"])
    parts = [column[start : start + batch, None] for start in range(0, len(column), batch)]
    return [warning for part in parts for _, warning in watch.see(part)] + watch.finish()


def found(column):
    return {far.value: far.count for far in find_far_values(column)}


@pytest.mark.parametrize("kind", INNOCENT)
def test_ordinary_columns_draw_no_warning(kind):
    rng = np.random.default_rng(0)
    for rows in (30, 200, 3000) * 10:
        assert found(INNOCENT[kind](rng, rows)) == {}


@pytest.mark.parametrize("kind", ["cauchy", "noisy step", "noisy levels", "short pulse", "binary"])
def test_nor_do_they_row_by_row(kind):
    assert streamed(INNOCENT[kind](np.random.default_rng(0), 300)) == []


@pytest.mark.parametrize("code", [-200, 999.9, -9999, 9.9e37, 2**31 - 1, 65535, 4321.5, -1.7e308])
@pytest.mark.parametrize("rows", [[0], [499], [250], range(5, 500, 20), range(100, 140)])
def test_a_code_is_found_wherever_it_is(code, rows):
    column = np.random.default_rng(0).normal(20, 2, 500)
    column[list(rows)] = code
    assert found(column) == {code: len(rows)}
    assert len(streamed(column, batch=7)) == 1


def test_several_codes_in_one_column_and_a_code_among_dummies():
    rng = np.random.default_rng(0)
    column, dummy = rng.normal(size=400), held(rng, [0, 1], 400)
    column[[3, 4, 50, 51, 90]] = -9999, -200, 999.9, 9.9e37, 999.9
    dummy[[7, 300]] = -200
    assert found(column) == {-9999: 1, -200: 1, 999.9: 2, 9.9e37: 1}
    assert found(dummy) == {-200: 2}


@pytest.mark.parametrize("unit", [1e-9, 0.37, 1e9])
def test_units_do_not_matter(unit):
    rng = np.random.default_rng(0)
    spiked, gapped = rng.normal(size=1000), rng.gamma(2, 100, 1000)
    spiked[400], gapped[rng.random(1000) < 0.6] = 300, -200
    assert list(found(unit * spiked)) == [unit * 300]
    assert list(found(unit * gapped)) == [unit * -200]


def test_a_stream_warns_a_bounded_number_of_times():
    column = np.random.default_rng(0).normal(size=60_000)
    column[500::1000] = 1e4 + np.arange(60)
    column[-100] = -9999
    warnings = streamed(column, batch=500)
    assert len(warnings) == 11
    assert "-9999 in 1 row so far" in warnings[-1]


@pytest.mark.parametrize("listed", [[], ["no data", -1.5]])
def test_the_warning_comes_first_and_its_remedy_works(load, tmp_path, listed):
    rng = np.random.default_rng(0)
    s = rng.normal(size=300)
    y = 1 + 2 * s + 0.1 * rng.normal(size=300)
    y[100] = 9.9e37
    text = "t,s,y\n" + "".join(f"{t + (t > 9)},{s[t]},{y[t]}\n" for t in range(300))
    first, *others = load(text, y="y", x="s", time="t", missing=listed).warnings
    assert "Column 'y' has 9.9e+37 in 1 row" in first
    assert others
    remedy = shlex.split(re.search("set (.*) to leave", first)[1])
    given = ["data=file", f"data.path={tmp_path / 'log.csv'}", "data.y=y", "data.x=s", *remedy]
    data = plugins_of(read_command(given, pytest.fail)[0].plans[0].spec)[1]
    assert data.missing == [*listed, 9.9e37]
    recording = data.load()
    assert recording.warnings == ()
    assert_allclose(recording.samples.y, np.where(y > 1e30, np.nan, y))


def test_every_column_of_the_air_quality_log(shared_data):
    path = shared_data / "air_quality.csv"
    frame = pd.read_csv(path, sep=";", decimal=",").iloc[:, 2:15]
    y, *x = frame
    warnings = File(path=path, y=y, x=x).load().warnings
    for name, warning in zip(frame, warnings, strict=False):
        assert f"'{name}' has -200 in {(frame[name] == -200).sum()} rows" in warning
        assert "data.missing=-200 " in warning
    assert len(warnings) >= 13
    clean = {name: frame[name].replace(-200, np.nan).to_numpy() for name in frame}
    assert code_warnings(clean) == []


def test_a_stream_warns_alike_however_its_rows_arrive():
    column = np.random.default_rng(0).normal(size=8500)
    # The later level would hide the first spike from a search of all the rows.
    column[1000:1500] += 500
    column[[300, 8100]] = 500, -999
    in_threes = streamed(column, batch=3)
    assert [warning.split()[3] for warning in in_threes] == ["500", "-999"]
    assert streamed(column, batch=701) == streamed(column, batch=8500) == in_threes


def test_a_stream_names_a_repeated_value_at_its_third_row():
    column = np.random.default_rng(0).normal(size=900)
    column[[600, 700, 800]] = 30
    assert [row for row, _ in CodeWatch(["v"]).see(column[:, None])] == [800]


@pytest.mark.parametrize("unit", [1, -1, 1000, 0.37])
def test_the_levels_of_a_test_current_are_no_codes(shared_data, unit):
    current = unit * pd.read_csv(shared_data / "plants" / "cell.csv")["u1"].to_numpy()
    for rows in (slice(None), slice(5000), slice(2000), slice(3000, 7000)):
        assert found(current[rows]) == {}
    current[[100, 4000, 9000]] = -999_999
    assert found(current) == {-999_999: 3}


@pytest.mark.parametrize("code", [-99, -127, -200, -999])
def test_a_code_is_found_in_a_column_that_rests_at_its_limits(code):
    valve = np.random.default_rng(0).normal(50, 80, 1000).clip(0, 100)
    valve[300:340] = code
    assert found(valve) == {code: 40}
