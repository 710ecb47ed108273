"""Published results through the command line."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose


def run(cli, path, *args):
    done = cli("data=file", f"data.path={path}", *args, "format=json", "tracking=none")
    return json.loads(done.stdout)


def test_hair_dryer(cli, shared_data):
    orders = ["data.na=2", "data.nb=2", "data.nk=3", "data.demean=true", "data.intercept=false"]
    theta = run(cli, shared_data / "hair_dryer.dat", "data.y=c2", "data.u=c1", *orders)["theta"]
    expected = {"a1": -1.2887299, "a2": 0.4066587, "b1": 0.0655180, "b2": 0.0438260}
    assert theta == pytest.approx(expected, abs=1e-7)


def test_a_stream_writes_what_the_file_run_writes(cli, shared_data, tmp_path):
    path = shared_data / "dc_motor.csv"
    model = ["estimator=ivrls", "lambda=0.999", "data.y=y", "data.u=u", "data.na=1", "data.time=t"]
    run(cli, path, *model)
    (written,) = tmp_path.glob("outputs/**/*.csv")
    streamed = pd.read_csv(io.StringIO(cli("stream", *model, input=path.read_text()).stdout))
    expected = pd.read_csv(written)
    assert list(streamed) == list(expected)
    assert_allclose(streamed[1:], expected, rtol=1e-12)


def test_a_name_that_looks_like_a_number(cli, shared_data):
    assert run(cli, shared_data / "oscilloscope.csv", "data.y=1", "data.x=x-axis")["steps"] == 2000


def test_wages_by_two_stage_least_squares(cli, tmp_path):
    frame = pytest.importorskip("linearmodels.datasets.mroz").load()
    frame.to_csv(tmp_path / "mroz.csv")
    paid = frame.dropna(subset="lwage").assign(const=1)
    x = paid[["const", "exper", "expersq", "educ"]].to_numpy(float)
    z = paid[["const", "exper", "expersq", "motheduc", "fatheduc", "huseduc"]].to_numpy(float)
    expected = np.linalg.lstsq(z @ np.linalg.lstsq(z, x)[0], paid["lwage"])[0]
    columns = [
        "data.y=lwage",
        "data.x=[exper,expersq,educ]",
        "data.instruments=[exper,expersq,motheduc,fatheduc,huseduc]",
    ]
    result = run(cli, tmp_path / "mroz.csv", "estimator=ivrls", *columns)
    assert_allclose(list(result["theta"].values()), expected, rtol=1e-9)
    assert result["theta"]["educ"] == pytest.approx(0.0803918, abs=1e-7)
    assert result["stderr"]["educ"] == pytest.approx(0.0217740, abs=1e-7)
