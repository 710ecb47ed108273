"""Files and a program from the first release, all written by it. Never edit those under v1/."""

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

V1 = Path(__file__).parent / "v1"


@pytest.fixture
def store(tmp_path, monkeypatch):
    """A copy of the whole store, which was made in another folder."""
    monkeypatch.delenv("MLFLOW_TRACKING_URI", raising=False)
    folder = shutil.copytree(V1 / "store", tmp_path / "outputs")
    (folder / "mlflow.db").write_bytes(gzip.decompress((folder / "mlflow.db.gz").read_bytes()))
    return folder


def test_a_program_that_uses_every_documented_name(tmp_path):
    subprocess.run([sys.executable, V1 / "program.py"], cwd=tmp_path, check=True)


def test_a_report_with_auto_robust_and_a_file_reproduces(cli):
    assert "every number of 4 runs agrees" in cli("reproduce", V1 / "report-tracking").stdout


@pytest.mark.parametrize("name", ["ivrls", "auto", "robust", "window"])
def test_a_stream_goes_on_as_it_would_have(name, cli, tmp_path):
    expected = json.loads((V1 / "stream" / f"{name}.json").read_text())
    shutil.copy(V1 / "stream" / f"{name}.state", tmp_path / "state")
    lines = (V1 / "stream" / "later.csv").read_text().splitlines(keepends=True)
    # In two parts, so that the state is also saved again and opened again.
    for part in (lines[:10], lines[10:]):
        done = cli(*expected["arguments"], "state=state", "format=json", input="".join(part))
    last = json.loads(done.stdout.splitlines()[-1])
    for key in ("row", "theta", "innovation", "trace_p"):
        assert last[key] == pytest.approx(expected["last"][key], rel=1e-9)


def test_a_study_file_gives_the_same_runs(cli):
    done = cli(f"experiment={V1 / 'study' / 'study.yaml'}", "tracking=none", "format=json")

    def by_name(text):
        runs = map(json.loads, text.splitlines())
        return {(r["label"], r["scenario"], r["lambda"], r["config"]["seed"]): r for r in runs}

    now, then = by_name(done.stdout), by_name((V1 / "study" / "runs.jsonl").read_text())
    assert now.keys() == then.keys()
    for name, run in then.items():
        assert run.keys() <= now[name].keys()
        for part in ("theta", "stderr", "metrics"):
            assert {key: now[name][part][key] for key in run[part]} == pytest.approx(run[part])
        for group in ("estimator", "data"):
            assert run["config"][group].items() <= now[name]["config"][group].items()


def test_pickled_estimators_go_on_as_they_would_have():
    saved = pickle.loads((V1 / "estimators.pickle").read_bytes())
    x, y = saved["x"], saved["y"]
    for name, estimator in saved["estimators"].items():
        if name == "regressor":
            theta = estimator.partial_fit([row[1:] for row in x], y).coef_
        else:
            assert estimator.names == ("const", "s")
            theta = estimator.run(x, y).theta[-1]
        assert_allclose(theta, saved["theta"][name], rtol=1e-9)


def test_a_store_opens_whole(store):
    then, now = pd.read_csv(V1 / "store.csv"), rlslab.load_results(store)
    assert set(then) <= set(now)
    assert list(now["run_id"]) == list(then["run_id"])
    numbers = then.select_dtypes("number").dropna(axis=1, how="all")
    assert_allclose(now[numbers.columns].astype(float), numbers, rtol=1e-12)
    assert len(rlslab.load_results(store, sweep="last")) == 3


def test_a_report_from_a_store_reproduces(store, cli):
    cli("report")
    cli("reproduce", *(store / "reports").iterdir())
