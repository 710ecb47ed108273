"""Programs written against each release, and files written by it. Never edit those under v*/.

v1 is from commit 61b3d28 and v2 from be94f71. A JSON file beside a stored one holds what that
release went on to compute from it.
"""

import gzip
import json
import pickle
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import rlslab
from rlslab.cli.main import main
from rlslab.tracking.codec import read_record

HERE = Path(__file__).parent
V1, V2 = HERE / "v1", HERE / "v2"


def each(pattern):
    found = sorted(HERE.glob(pattern))
    assert found
    return pytest.mark.parametrize("path", found, ids=lambda path: str(path.relative_to(HERE)))


def unpickled(name):
    return pickle.loads((V2 / "pickles" / f"{name}.pickle").read_bytes())


def copied_store(path, tmp_path, monkeypatch):
    """A copy of the whole store, which was made in another folder."""
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    folder = shutil.copytree(path, tmp_path / "outputs")
    (folder / "mlflow.db").write_bytes(gzip.decompress((folder / "mlflow.db.gz").read_bytes()))
    return folder


@each("v*/program.py")
def test_a_program_that_uses_every_documented_name(path, tmp_path):
    subprocess.run([sys.executable, path], cwd=tmp_path, check=True)


@each("v*/report*")
def test_a_report_reproduces(path, capsys):
    assert main(["reproduce", str(path)]) == 0
    assert "Reproduced: every number" in capsys.readouterr().out


@each("v*/run")
def test_a_stored_run_opens_whole(path):
    stored = read_record(path).result
    again = rlslab.run(stored.spec)
    assert stored.metrics == pytest.approx({name: again.metrics[name] for name in stored.metrics})
    assert {"step", "theta", "param_error"} <= stored.curves.keys()
    for name, curve in stored.curves.items():
        assert curve == pytest.approx(again.curves[name], nan_ok=True)


@each("v*/stream/*.state")
def test_a_stream_goes_on_as_it_would_have(path, cli, tmp_path):
    expected = json.loads(path.with_suffix(".json").read_text())
    shutil.copy(path, tmp_path / "state")
    lines = next(path.parents[1].rglob("later.csv")).read_text().splitlines(keepends=True)
    # In two parts, so that the state is also saved again and opened again.
    for part in (lines[:10], lines[10:]):
        done = cli(*expected["arguments"], "state=state", "format=json", input="".join(part))
    last = json.loads(done.stdout.splitlines()[-1])
    for key, value in expected["last"].items():
        # The first release's standard errors were corrected.
        if key != "stderr" or path.parents[1] != V1:
            assert last[key] == pytest.approx(value, rel=1e-9)


@each("v*/study")
def test_a_study_file_gives_the_same_runs(path, cli):
    done = cli(f"experiment={path / 'study.yaml'}", "tracking=none", "format=json")

    def by_name(text):
        runs = map(json.loads, text.splitlines())
        return {(r["label"], r["scenario"], r["lambda"], r["config"]["seed"]): r for r in runs}

    now, then = by_name(done.stdout), by_name((path / "runs.jsonl").read_text())
    assert now.keys() == then.keys()
    for name, run in then.items():
        assert run.keys() <= now[name].keys()
        # The standard errors of auto were corrected.
        for part in ("theta", "metrics", *["stderr"] * (run["label"] != "Auto")):
            assert {key: now[name][part][key] for key in run[part]} == pytest.approx(run[part])
        for group in ("estimator", "data"):
            assert run["config"][group].items() <= now[name]["config"][group].items()


@each("v*/store")
def test_a_store_opens_whole(path, tmp_path, monkeypatch):
    store = copied_store(path, tmp_path, monkeypatch)
    then, now = pd.read_csv(path.with_suffix(".csv")), rlslab.load_results(store)
    assert set(then) <= set(now)
    assert list(now["run_id"]) == list(then["run_id"])
    numbers = then.select_dtypes("number").dropna(axis=1, how="all")
    assert_allclose(now[numbers.columns].astype(float), numbers, rtol=1e-12)
    assert len(rlslab.load_results(store, sweep="last")) == 3


@each("v*/store")
def test_a_report_from_a_store_reproduces(path, tmp_path, monkeypatch, cli):
    store = copied_store(path, tmp_path, monkeypatch)
    cli("report")
    cli("reproduce", *(store / "reports").iterdir())


def assert_behaves_as_it_did(model, expected_file):
    then, later = json.loads(expected_file.read_text()), pd.read_csv(V2 / "later.csv")
    assert model.equation == then.pop("equation")
    assert list(model.estimator.names) == then.pop("names")
    now = {"rows": model.rows, "sample_time": model.sample_time, "stderr": model.estimator.stderr}
    now |= {"predict": model.predict(later), "simulate": model.simulate(later)}
    now["interval"] = model.predict_interval(later, 0.9)
    if model.structure.u:
        assert model.gain == pytest.approx(then.pop("gain"), rel=1e-9)
        now["time_constants"] = model.time_constants
    trace = model.update(later, interval=0.9)
    now |= {"updated": trace.theta[-1], "updated_high": trace.high}
    now["updated_stderr"] = model.estimator.stderr
    for key, value in then.items():
        assert_allclose(now[key], value, rtol=1e-8, atol=1e-12, err_msg=key)


@each("v*/models/*.model")
def test_a_model_behaves_as_it_did(path, tmp_path):
    rlslab.load_model(path).save(tmp_path / "again.model")
    for file in (path, tmp_path / "again.model"):
        assert_behaves_as_it_did(rlslab.load_model(file), path.with_suffix(".json"))


@pytest.mark.parametrize("name", ["model", "identified"])
def test_a_pickled_model_behaves_as_it_did(name):
    assert_behaves_as_it_did(unpickled(name), V2 / "pickles" / f"{name}.json")


def test_pickled_estimators_of_the_first_release_go_on_as_they_would_have():
    saved = pickle.loads((V1 / "estimators.pickle").read_bytes())
    x, y = saved["x"], saved["y"]
    for name, estimator in saved["estimators"].items():
        if name == "regressor":
            theta = estimator.partial_fit([row[1:] for row in x], y).coef_
        else:
            assert estimator.names == ("const", "s")
            theta = estimator.run(x, y).theta[-1]
        assert_allclose(theta, saved["theta"][name], rtol=1e-9)


def test_pickled_estimators_of_the_second_release_go_on_as_they_would_have():
    later = pd.read_csv(V2 / "later.csv").assign(one=1.0)
    x, y = later[["one", "price"]].to_numpy(), later.sales.to_numpy()
    expected = json.loads((V2 / "pickles" / "estimators.json").read_text())
    for name, estimator in unpickled("estimators").items():
        assert_allclose(estimator.run(x, y).theta[-1], expected[name], rtol=1e-9)
    assert unpickled("regressor").partial_fit(x[:, 1:], y).estimator_.steps == 560


def test_pickled_results_can_be_shown_and_reported(tmp_path):
    identified, comparison, result = map(unpickled, ["identified", "comparison", "result"])
    assert identified.equation in repr(identified)
    assert (identified.report(tmp_path / "identified") / "index.html").is_file()
    assert comparison.best.metrics == result.metrics
    assert list(comparison.table["rank"]) == [1, 2, 3, 4] and comparison.verdict in repr(comparison)
    assert "-0.9173 ± 0.0045" in repr(result) and result.plot("output").axes
    assert "param_error" in repr(unpickled("simulated"))


def test_pickled_data_and_traces_open():
    again = rlslab.run(rlslab.RunSpec("ivrls", unpickled("data")))
    assert_allclose(again.theta, unpickled("result").theta, rtol=1e-9)
    assert unpickled("trace").to_frame().shape == (20, 6)
    assert len(unpickled("groups").group("b").theta) == 10
    assert unpickled("samples").x.shape == (5, 4)
    assert unpickled("recording").names == ("a1", "b1", "const")
    assert unpickled("orders") == rlslab.ArxOrders(1, (1,), (2,))
