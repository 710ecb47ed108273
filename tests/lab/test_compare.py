"""The laboratory from Python: the command line's numbers, on the caller's own objects."""

import inspect
import json
import lzma
import pickle
import subprocess
import sys
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import rlslab
from rlslab.cli.main import main
from rlslab.data.file import File

matplotlib.use("agg")
SMALL = {"steps": 100, "trials": 3}


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    yield
    plt.close("all")


@pytest.fixture
def frame():
    samples = rlslab.make_data("arx", noise_model="white").trial(400)
    dates = pd.date_range("2025-01-01", periods=399, freq="min")
    columns = {"volts": samples.x[1:, 2], "speed": samples.y[:-1], "secret": ["a", 1, None] * 133}
    return pd.DataFrame(columns, dates)


@pytest.fixture
def command(capsys):
    def run(*arguments):
        assert main([*arguments, "tracking=none", "format=json"]) == 0
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return run


def test_a_frame_gives_the_numbers_of_its_file(frame, command, capsys):
    data = rlslab.from_frame(frame, y="speed", u="volts", na=2, nb=2, holdout=0.3)
    estimators = ["rls", rlslab.Kalman(q=1e-4, p0=np.inf)]
    found = rlslab.compare(estimators, data, grid={"lambda": np.array([0.9, 1]), "data.nk": (1, 2)})
    assert not list(Path().iterdir())
    assert capsys.readouterr() == ("", "")
    frame.to_csv("log.csv")
    file = "data=file data.path=log.csv data.y=speed data.u=volts data.na=2 data.nb=2 data.nk=1,2"
    swept = "-m estimator=rls,kalman estimator.q=1e-4 lambda=0.9,1 data.holdout=0.3"
    runs = command(*swept.split(), *file.split())
    theirs = {(r["estimator"], r["lambda"], r["config"]["data"]["nk"]): r["metrics"] for r in runs}
    ours = {
        (r.spec.estimator, *map(r.spec.value_of, ("lambda", "data.nk"))): r.metrics
        for r in found.results
    }
    assert ours == theirs
    table = found.table
    assert list(table["rank"]) == list(range(1, 9))
    assert table["score"].is_monotonic_increasing
    assert {*pd.read_csv(Path(runs[0]["report"], "results.csv"))} < {*table}
    assert found.best.theta[0] == table["theta.a1"][0]
    assert table["label"][0] == "rls lambda=1 data.nk=1"


def test_from_frame_has_the_defaults_of_a_file_and_copies_its_columns(frame):
    for name, parameter in inspect.signature(rlslab.from_frame).parameters.items():
        if parameter.default is not parameter.empty:
            setting = File.declared()[name]
            assert setting.parse(parameter.default) == setting.parse(setting.default)
    data = rlslab.from_frame(frame, y="speed", x="volts", time="index")
    assert data.load().sample_time == 60
    expected = np.polyfit(frame["volts"], frame["speed"], 1)[::-1]
    arrow = pa.table(frame[["volts", "speed"]])
    others = [rlslab.from_frame(one, y="speed", x="volts") for one in (arrow, arrow.to_pydict())]
    frame.iloc[:, 0] = 0
    for source in (data, *others):
        assert_allclose(rlslab.run(rlslab.RunSpec(rlslab.RLS(p0=np.inf), source)).theta, expected)


def test_arrays_bring_blocks_weights_and_a_truth():
    samples = rlslab.make_data("static", block=2, complex=True, noise_spread=30).trial(300)
    data = rlslab.from_arrays(
        samples.x, samples.y, noise_cov=samples.noise_cov, theta=samples.theta
    )
    found = rlslab.compare({"Plain": "rls", "Weighted": "wrls"}, data)
    assert list(found.table["label"]) == ["Weighted", "Plain"]
    trace = rlslab.WRLS(p0=np.inf).run(samples.x, samples.y, noise_cov=samples.noise_cov)
    error = np.sqrt((abs(trace.theta - samples.theta)[225:] ** 2).sum(axis=1).mean())
    assert found.table["score"][0] == pytest.approx(error)


@pytest.mark.parametrize("kind", ["frame", "arrays"])
def test_a_report_of_data_in_memory_reproduces_elsewhere(frame, kind):
    data = rlslab.from_frame(frame, y="speed", u="volts", na=1, time="index")
    if kind == "arrays":
        data = rlslab.from_arrays(frame[["volts"]], frame["speed"])
    folder = rlslab.compare(["rls", "nlms"], data).report("report").rename("moved")
    assert rlslab.reproduce(folder)
    (copy,) = (folder / "data").iterdir()
    assert b"secret" not in copy.read_bytes()
    copy.write_bytes(copy.read_bytes() + b"x")
    assert not rlslab.reproduce(folder)


def test_runs_are_stored_and_reused_until_the_data_change(frame):
    def ids(source):
        data = rlslab.from_frame(source, y="speed", u="volts")
        return set(
            rlslab.compare("rls", data, {"lambda": [0.9, 1]}, tracking="store").table["run_id"]
        )

    first = ids(frame)
    assert ids(frame.copy()) == first == set(rlslab.load_results("store")["run_id"])
    assert set(rlslab.load_comparison("store").table["run_id"]) == first
    assert not ids(frame.assign(speed=frame["speed"] + 1)) & first


def test_a_class_without_a_name_or_a_file_takes_part_and_is_not_confused_with_its_edit():
    def defined(rate):
        source = (
            "import rlslab\nclass Mine(rlslab.Estimator):\n    def step(self, state, x, y):\n"
            f"        state.theta += {rate} * x * (y - x @ state.theta)"
        )
        exec(source, namespace := {"__name__": "a_notebook"})
        return namespace["Mine"]()

    slow, fast = (rlslab.compare(defined(r), "static", tracking="s", **SMALL) for r in (0.001, 0.1))
    assert list(slow.table["label"]) == ["Mine"]
    assert fast.table["score"][0] < slow.table["score"][0] / 2


def test_a_study_gives_the_commands_numbers(command):
    found = rlslab.run_study("forgetting", {"data.drift": 0.1}, **SMALL)
    assert not list(Path().iterdir())
    runs = command("experiment=forgetting", "data.drift=0.1", "steps=100", "trials=3")
    assert [record.result.metrics for record in found.records] == [run["metrics"] for run in runs]
    assert found.sweep.title in repr(found)


@pytest.mark.parametrize("drift", [1e-3, 0.03, 300])
def test_the_search_finds_q_of_a_random_walk(drift):
    data = rlslab.make_data("drifting", drift=drift, noise=max(1, drift * 30))
    found = rlslab.compare(
        ["kalman"], data, {"estimator.q": "best", "p0": np.inf}, steps=8000, trials=10
    )
    assert 0.5 < found.best.spec.estimator_settings["q"] / drift**2 < 2
    assert len(found.table) == 1


def test_the_search_takes_whole_numbers_bounded_numbers_and_orders(frame, command):
    def error(name, key, values):
        found = rlslab.compare(name, "drifting", {key: values}, steps=600, trials=4)
        return found.table["score"][0]

    for case in (("window", "estimator.window"), ("nlms", "estimator.mu")):
        fine = range(20, 400, 20) if case[0] == "window" else np.geomspace(0.01, 1.9, 20)
        assert error(*case, "best") <= 1.01 * error(*case, fine)
    data = rlslab.from_frame(frame, y="speed", u="volts", na=2, nb=2)
    assert rlslab.compare("rls", data, {"data.nk": "best"}).best.spec.value_of("data.nk") == 1
    (run,) = command("estimator=nlms", "estimator.mu=best", "data=static", "steps=100", "trials=2")
    best = min(run["search"]["curve"], key=lambda point: point["error"])
    assert run["config"]["estimator"]["mu"] == best["estimator.mu"]


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ((["rsl"],), "Did you mean 'rls'"),
        (([],), "at least one"),
        ((rlslab.RLS,), "an instance"),
        (("rls", pd.DataFrame({"arx": [1]})), "from_frame"),
        (("rls", "arx", {"q": [1]}), "Did you mean 'estimator.q'"),
        (("rls", "arx", {"estimator.q": [1]}), "kalman"),
        (("rls", "arx", {"lamda": [1]}), "Did you mean 'lambda'"),
        (("rls", "arx", {"lambda": []}), "no value"),
        (("rls", "arx", {"lambda": [2, 3]}), "at most 1"),
        (("rls", "arx", {"data.noise": "best"}), "different data"),
        (("kalman", "arx", {"lambda": "best", "estimator.q": "best"}), "one setting"),
    ],
)
def test_a_mistake_is_refused(arguments, expected):
    with pytest.raises(rlslab.InputError, match=expected):
        rlslab.compare(*arguments)


def test_a_failed_run_and_an_idle_key_draw_warnings():
    with pytest.warns(UserWarning, match="1 of 2 runs failed"):
        found = rlslab.compare("rls", "static", {"lambda": [1, 2]}, **SMALL)
    assert list(found.table["status"]) == ["finished", "failed"]
    with pytest.warns(UserWarning, match="has no lambda"):
        rlslab.compare("nlms", "static", {"lambda": 0.9}, **SMALL)


def test_messages_use_pythons_names_and_leave_the_users_text_alone(frame):
    with pytest.raises(rlslab.InputError, match=r"^q is -1"):
        rlslab.Kalman(q=-1)
    with pytest.raises(rlslab.InputError, match=r"^lam is 'lambda'"):
        rlslab.RLS(lam="lambda")
    with pytest.raises(rlslab.InputError, match=r"^sep is for reading a file"):
        rlslab.from_frame(frame, y="speed", sep=";")
    with pytest.raises(rlslab.InputError, match=r"'data\.x'"):
        rlslab.from_frame(frame, y="data.x")


def test_results_plot_and_describe_themselves_briefly(frame):
    seen = []
    data = rlslab.from_frame(frame.rename(columns={"volts": "<b>"}), y="speed", x="<b>")
    found = rlslab.compare(
        "rls", data, {"lambda": np.linspace(0.8, 1, 30)}, progress=lambda *a: seen.append(a)
    )
    assert seen[-1] == (30, 30)
    for shown in (found, found.best):
        assert len(repr(shown)) < 2000
    assert "&lt;b&gt;" in found.best._repr_html_()
    (curve,) = found.plot().axes[0].lines
    assert_allclose(np.sort(curve.get_ydata()), found.table["score"])
    assert [axes.get_title("left") for axes in found.best.plot().axes] == ["const", "<b>"]
    with pytest.raises(rlslab.InputError, match="Did you mean 'innovations'"):
        found.best.plot("innovation")
    table = found.best.coefficients()
    assert_allclose(table["high"] - table["estimate"], 1.959964 * table["stderr"], rtol=1e-6)


def test_the_laboratory_and_streams_load_neither_hydra_nor_mlflow():
    script = """
import sys, rlslab
rlslab.compare("rls", "static", steps=50, trials=2).table
assert len(list(rlslab.stream(["x,y", "0,1", "1,3"], y="y", x="x"))) == 2
assert not {"hydra", "omegaconf", "mlflow"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_stream_from_python_saves_when_it_is_closed_and_warns_of_bad_rows():
    lines = ["x,y", "0,1", "1,3", "2,2", "oops,1", "3,5", "4,4"]
    estimates = rlslab.stream(lines, y="y", x="x", state="rig.state")
    assert [next(estimates).row for _ in range(3)] == [1, 2, 3]
    estimates.close()
    with pytest.warns(UserWarning, match="oops"):
        *_, last = rlslab.stream([lines[0], *lines[4:]], y="y", x="x", state="rig.state")
    assert last.theta == pytest.approx({"const": 1.4, "x": 0.8})


def test_a_search_can_be_pickled_and_one_of_the_second_release_still_opens():
    found = rlslab.compare("rls", "drifting", {"lambda": "best"}, steps=12, trials=2)
    # The same call. That release could pickle it only with a setting whose check is no closure.
    released = lzma.decompress(Path(__file__).with_name("released_search.pickle.xz").read_bytes())
    expected = pd.DataFrame(found.searches[0].curve()["curve"])
    for opened in map(pickle.loads, (pickle.dumps(found), released)):
        pd.testing.assert_frame_equal(pd.DataFrame(opened.searches[0].curve()["curve"]), expected)
        assert opened.searches[0].best.result.spec.value_of("lambda") == 1
        assert opened.verdict == found.verdict
