"""From columns to regressors, and the published results on measured files."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from rlslab.data.file import File
from rlslab.data.nile import Nile
from rlslab.errors import InputError
from rlslab.inputs.rows import ArxOrders

NAN = np.nan
COUNTING = "y,u,v,x\n" + "".join(f"{t},{10 + t},{20 + t},{30 + t}\n" for t in range(10))


def solve(recording):
    x, y = recording.samples.x, recording.samples.y
    keep = ~np.isnan(x).any(axis=1) & ~np.isnan(y)
    return np.linalg.lstsq(x[keep], y[keep])[0]


def test_regression_with_powers(load):
    recording = load(COUNTING, y="y", x=["u", "v"], degree=2)
    assert recording.names == ("const", "u", "u^2", "v", "v^2")
    assert recording.samples.x[1].tolist() == [1, 11, 121, 21, 441]
    assert (recording.arx, recording.first_row, recording.output) == (None, 0, "y")


def test_arx_with_several_inputs(load):
    recording = load(COUNTING, y="y", u=["u", "v"], x="x", na=2, nb=[2, 1], nk=[0, 3])
    assert recording.names == ("a1", "a2", "b1_u", "b2_u", "b1_v", "x", "const")
    assert recording.samples.x[0].tolist() == [-2, -1, 13, 12, 20, 33, 1]
    assert recording.samples.y.tolist() == list(range(3, 10))
    assert (recording.arx, recording.first_row) == (ArxOrders(2, (2, 1), (0, 3)), 3)


def test_arx_signs_and_delay(load):
    u, y = np.random.default_rng(0).normal(size=30), np.zeros(30)
    for t in range(2, 30):
        y[t] = 0.5 * y[t - 1] + 2 * u[t - 2]
    content = "u,y\n" + "".join(f"{a},{b}\n" for a, b in zip(u, y, strict=True))
    assert_allclose(solve(load(content, y="y", u="u", na=1, nk=2, intercept=False)), [-0.5, 2])


def test_lags_never_close_over_a_gap(load):
    samples = load("y\n1\n2\nNA\n4\n5\n", y="y", na=1, intercept=False).samples
    assert_array_equal(samples.x[:, 0], [-1, -2, NAN, -4])
    assert_array_equal(samples.y, [2, NAN, 4, 5])


def test_means_come_from_the_fitted_rows_only(load):
    recording = load(COUNTING, y="y", u="u", na=1, demean=True, holdout=0.3, intercept=False)
    assert (recording.holdout, recording.output_offset) == (3, 3)
    assert recording.samples.x[0].tolist() == [3, -3]
    gaps = load("x,y\n1,2\n3,6\n50,\n", y="y", x="x", demean=True, intercept=False)
    assert gaps.samples.x[:2, 0].tolist() == [-1, 1]


def test_all_orders_hold_out_the_same_rows(load):
    assert {load(COUNTING, y="y", na=na, holdout=0.4).holdout for na in range(5)} == {4}


def test_weights_variances_and_instruments(load):
    content = "y,x,z,w\n1,2,3,4\n2,3,4,\n3,4,,1\n,5,6,0\n"
    samples = load(content, y="y", x="x", instruments="z", weights="w", noise_var="w").samples
    assert_array_equal(samples.y, [1, NAN, NAN, NAN])
    assert samples.instruments[0].tolist() == [1, 3]
    assert samples.weights[0] == samples.noise_cov[0] == 4
    assert samples.rows().steps == 4
    with pytest.raises(InputError, match=r"line 6, column 'w': -1 is not positive.*data\.weights"):
        load(content + "4,5,6,-1\n", y="y", weights="w")


def test_names_stay_distinct(load):
    names = load("y,a1,const\n1,2,3\n2,3,5\n", y="y", na=1, x=["a1", "const"]).names
    assert names == ("a1", "a1_column", "const_column", "const")


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"y": None}, r"data\.y is not set.*y, u, v, x"),
        ({"x": "uu"}, r"no column 'uu' \(data\.x\)\. Did you mean 'u'"),
        ({"x": "y"}, "explain itself"),
        ({"x": "Y"}, "explain itself"),
        ({"x": ["u", "u"]}, "each column once"),
        ({"nb": 2}, r"Name it with data\.u"),
        ({"u": "u", "nk": [1, 2]}, "one number for each input"),
        ({"u": "u", "nb": 0}, "at least 1"),
        ({"degree": 2}, r"data\.x, which is empty"),
        ({"x": "x", "degree": 400}, "line 2, column 'x': 30 overflows"),
        ({"intercept": False}, "no parameter"),
        ({"x": ["u", "v"], "instruments": "x"}, "at least 2"),
        ({"na": 10}, "No row .* is usable"),
        ({"holdout": 0.01}, "none to score"),
        ({"holdout": 0.9, "na": 2}, "none to fit"),
        ({"encoding": "base64"}, "a text encoding"),
        ({"decimal": ",", "thousands": "comma"}, "same mark"),
    ],
)
def test_settings_that_cannot_work(load, settings, message):
    with pytest.raises(InputError, match=message):
        load(COUNTING, **{"y": "y", **settings})


def test_settings_survive_a_round_trip():
    data = File(
        path="a", y=1, u="u", nb=[2], missing=["inf", -200, "x"], sep="tab", decimal="comma"
    )
    assert File(**data.settings).settings == data.settings


ARX = {"na": 2, "nk": 3, "demean": True, "intercept": False}


@pytest.mark.parametrize(
    ("name", "settings", "expected", "rows"),
    [
        (
            "hair_dryer.dat",
            {"y": "c2", "u": "c1", "nb": 2, **ARX},
            [-1.2887299, 0.4066587, 0.0655180, 0.0438260],
            996,
        ),
        (
            "gas_furnace.csv",
            {"y": "CO2", "u": "InputGasRate", "nb": 3, **ARX},
            [-1.4699528, 0.5611395, -0.4866012, -0.1827466, 0.3897615],
            291,
        ),
        (
            "air_quality.csv",
            {"y": "C6H6(GT)", "x": "PT08.S2(NMHC)", "degree": 2, "missing": [-200]},
            [-1.44017692, -2.90277118e-3, 1.49490425e-5],
            8991,
        ),
        ("nist/Norris.dat", {"y": "y", "x": "x"}, [-0.262323073774029, 1.00211681802045], 36),
        ("nist/Wampler1.dat", {"y": "c1", "x": "c2", "degree": 5}, [1] * 6, 21),
    ],
)
def test_published_values(shared_data, name, settings, expected, rows):
    recording = File(path=shared_data / name, **settings).load()
    assert_allclose(solve(recording), expected, rtol=1e-6)
    assert f"; {rows} of " in recording.reading
    assert recording.warnings == ()


def test_measured_files_with_times(shared_data):
    scope = File(path=shared_data / "oscilloscope.csv", y=1, time="x-axis").load()
    expected = np.loadtxt(shared_data / "oscilloscope.csv", skiprows=2)
    assert_array_equal(np.column_stack([scope.times, scope.samples.y]), expected)
    assert scope.sample_time == 2.5e-6
    air = File(path=shared_data / "air_quality.csv", y="T", time=["Date", "Time"]).load()
    assert (air.times[0], air.sample_time) == (np.datetime64("2004-03-10T18"), 3600)


def test_nile(monkeypatch):
    recording = Nile().load()
    assert (recording.names, recording.times[0], recording.times[-1]) == (("level",), 1871, 1970)
    assert recording.samples.y.mean() == pytest.approx(919.35)
    monkeypatch.setitem(sys.modules, "statsmodels.datasets", None)
    with pytest.raises(InputError, match=r"\[datasets\]"):
        Nile().load()


def test_the_plugins_load_no_reader():
    code = "import sys, rlslab.data.file, rlslab.data.nile; print(*sys.modules)"
    modules = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"pandas", "pyarrow", "statsmodels"} & set(modules)


def test_a_weight_of_zero_leaves_a_row_out_of_the_fit_and_the_means(load):
    content = "x,y,w\n0,1,1\n1,3,1\n2,2,0\n3,5,1\n4,4,1\n"
    recording = load(content, y="y", x="x", weights="w", demean=True)
    assert_array_equal(recording.samples.y, np.array([1, 3, np.nan, 5, 4]) - 3.25)
    assert recording.reading.endswith("4 of 5 rows used (1 with a weight of 0)")
