"""`identify`, `predict`, and the key `model`."""

import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from lab.plants import nonlinear, plant
from numpy.testing import assert_allclose, assert_array_equal

from rlslab import load_model

LOG = ("data.path=log.csv", "data.y=y", "data.u=u", "tracking=none")


@pytest.fixture(autouse=True)
def log(own_folder):
    plant().to_csv("log.csv", index=False)


def test_identify_shows_saves_stores_and_reports(rlslab, store, statuses):
    lines = rlslab("identify", *LOG[:3]).out.splitlines()
    shown = {line.partition(":")[0]: line.partition(": ")[2] for line in lines}
    model = load_model(shown["Model"])
    assert model.equation in lines
    assert [
        word
        for word in ("fit", "gain", "time constant", "Runners-up")
        if word not in "".join(lines)
    ] == []
    assert list(statuses().values()) == ["FINISHED"]
    page = Path(shown["Report"]).read_text(encoding="utf-8")
    order = [
        model.equation,
        "Simulated against",
        "Step response",
        "Bode plot",
        "Residual checks",
        "Runners-up",
    ]
    assert sorted(order, key=page.index) == order
    rlslab("reproduce", Path(shown["Report"]).parent)


@pytest.mark.parametrize("make", [plant, nonlinear])
def test_the_printed_command_fits_the_same_model(rlslab, no_pages, make):
    make().set_axis(["u [V], raw", 'the "y"'], axis=1).to_csv("my log.csv", index=False)
    given = ("data.path=my log.csv", 'data.y=the "y"', 'data.u="u [V], raw"')
    (found,) = rlslab("identify", *given, "format=json", "tracking=none").runs
    assert_array_equal(load_model(found["model"]).estimator.theta, list(found["theta"].values()))
    command = shlex.split(found["facts"]["identify"]["command"])[3:]
    (again,) = rlslab(*command, "format=json", "tracking=none").runs
    assert (again["theta"], again["metrics"]) == (found["theta"], found["metrics"])


def test_a_value_that_equals_a_default_is_still_fixed(rlslab, no_pages):
    (found,) = rlslab(
        "identify", *LOG, "data.nk=1", "estimator=rls", "data.holdout=0", "format=json"
    ).runs
    data = found["config"]["data"]
    assert (found["estimator"], data["nk"], data["holdout"]) == ("rls", 1, 0)


def test_predict_and_stream_take_the_model_of_any_run(rlslab, cli):
    rlslab(
        "data=file", *LOG, "data.na=2", "data.nb=2", "data.nk=3", "lambda=0.99", "model=m/rig.model"
    )
    model, later = load_model("m/rig.model"), plant(seed=1)
    later.to_csv("later.csv", sep=";", decimal=",", index=False)
    (found,) = rlslab("predict", "model=m/rig.model", "data.path=later.csv", "format=json").runs
    rows = pd.read_csv(found["rows_file"])
    assert_allclose(rows["prediction"], model.predict(later))
    assert_allclose(rows["simulation"], model.simulate(later))
    assert_allclose(
        found["metrics"]["simulation_error"],
        np.sqrt(((rows["simulation"] - rows["y"]) ** 2).mean()),
    )
    cli("stream", "state=m/rig.model", input=later.to_csv(index=False))
    model.update(later)
    assert_array_equal(load_model("m/rig.model").estimator.theta, model.estimator.theta)


def test_a_sweep_saves_the_model_that_it_recommends(rlslab, no_pages):
    orders = ("data.na=2", "data.nb=2", "data.nk=1,3", "data.holdout=0.3")
    assert "held-out simulation error" in rlslab("-m", "data=file", *LOG, *orders, "model=best").out
    assert load_model("best").structure.nk == (3,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("identify",), "data.path is not set"),
        (("identify", "data.path=log.csv"), "one of u, y"),
        (("identify", *LOG, "trials=3"), "no use for trials"),
        (("identify", *LOG, "model=log.csv"), "no saved model"),
        (("identify", *LOG, "data.na=1,2"), "several values"),
        (("predict", "data.path=log.csv"), "model=FILE"),
        (("predict", "model=log.csv", "data.path=log.csv"), "not a saved"),
        (("predict", "model=m", "data.path=log.csv", "data.na=2"), "Leave out data.na"),
        (("model=m", "trials=1"), "simulation has no model"),
        (("-m", "rank_by=eror", "lambda=1,0.9"), "cannot be ranked by 'eror'"),
        (("stream", "data.y=y", "data.rows=[1,5]"), "Leave out data.rows"),
    ],
)
def test_refusals(rlslab, arguments, message):
    before = Path("log.csv").read_bytes()
    assert message in rlslab(*arguments, status=1).err
    assert Path("log.csv").read_bytes() == before
