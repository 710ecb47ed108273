import importlib
import json
import shutil
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rlslab import runner
from rlslab.errors import InputError
from rlslab.result import METRICS, RunSpec
from rlslab.tracking import codec, load_results
from rlslab.tracking.address import Address, without_credentials
from rlslab.tracking.provenance import provenance_of, run_key
from rlslab.tracking.record import Record
from rlslab.tracking.store import Store


@pytest.fixture
def client(store):
    from mlflow import MlflowClient

    return MlflowClient(f"sqlite:///{store}")


@pytest.mark.parametrize(
    "spec",
    [
        RunSpec("wrls", "static", {}, {"complex": True}, 50, 2),
        RunSpec("rls", "file", {"p0": np.inf}, {"path": "t.csv", "y": "y", "na": 1, "time": "t"}),
    ],
)
def test_a_record_comes_back_whole(spec):
    times = pd.date_range("2024-01-01", periods=40, freq="h")
    pd.DataFrame({"t": times, "y": np.sin(np.arange(40.0) ** 2)}).to_csv("t.csv", index=False)
    job = runner.prepare(spec)
    record = Record(runner.run(job), None, {"p0": np.inf}, provenance_of(job), "<b>", "${x}")
    codec.write_record(record, Path("files"))
    np.testing.assert_equal(asdict(codec.read_record(Path("files"))), asdict(record))
    json.loads(Path("files/record.json").read_text(), parse_constant=pytest.fail)
    curves = pd.read_csv("files/curves.csv")
    assert all(f"theta.{name}" in curves for name in record.result.names)


def test_mlflow_gets_the_config_the_metrics_and_the_curves(rlslab, client, small):
    (run,) = rlslab(*small, "lambda=0.9", "format=json").runs
    stored = client.get_run(run["run_id"]).data
    assert stored.params.items() >= {"estimator": "rls", "lambda": "0.9", "steps": "60"}.items()
    assert {f"data.{key}" for key in run["config"]["data"] if key != "name"} <= stored.params.keys()
    assert stored.tags["version.numpy"] == np.__version__
    for name in METRICS:
        assert stored.metrics.get(name) == run["metrics"][name]
        if run["metrics"][name] is not None:
            history = client.get_metric_history(run["run_id"], f"curve/{name}")
            assert max(point.step for point in history) == 60


def test_results_are_read_in_order(rlslab, store, small, no_pages):
    runs = rlslab("-m", *small, "seed=range(5)", "format=json").runs
    rlslab(*small, "seed=9")
    frame = load_results()
    assert list(frame["seed"]) == [0, 1, 2, 3, 4, 9]
    assert list(frame["param_error"][:5]) == [run["metrics"]["param_error"] for run in runs]
    assert list(load_results(sweep="last")["run_id"]) == [run["run_id"] for run in runs]


def test_a_moved_folder_keeps_its_runs(rlslab, store, small):
    rlslab(*small)
    shutil.move("outputs", "elsewhere")
    rlslab(*small, "output_dir=elsewhere")
    assert len(load_results("elsewhere")) == 2
    assert not Path("outputs").exists()


def test_the_environment_names_a_store_and_the_key_wins(
    rlslab, store, small, statuses, monkeypatch
):
    shutil.copy(store, "other.db")
    monkeypatch.setenv("MLFLOW_TRACKING_URI", "sqlite:///other.db")
    rlslab(*small)
    assert (len(statuses("other.db")), len(statuses())) == (1, 0)
    rlslab(*small, f"tracking.uri=sqlite:///{store}")
    assert (len(statuses("other.db")), len(statuses())) == (1, 1)


def test_a_deleted_experiment_does_not_block_its_name(rlslab, client, small):
    rlslab(*small)
    client.delete_experiment(client.get_experiment_by_name("rlslab").experiment_id)
    (run,) = rlslab(*small, "format=json").runs
    assert list(load_results()["run_id"]) == [run["run_id"]]


def test_a_newer_format_is_refused(rlslab, store, small):
    rlslab(*small)
    (path,) = Path("outputs").rglob("record.json")
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="newer rlslab"):
        load_results()


def test_a_file_that_is_no_store_is_left_alone_and_the_result_kept(rlslab, small):
    Path("outputs").mkdir()
    Path("outputs/mlflow.db").write_text("my notes " * 100)
    outcome = rlslab(*small, status=1)
    assert "param_error" in outcome.out
    assert "cannot be used" in outcome.err
    assert Path("outputs/mlflow.db").read_text() == "my notes " * 100


def test_a_run_cut_short_while_it_is_stored_ends_up_stored_once(
    rlslab, client, small, statuses, no_pages, monkeypatch
):
    # With a location of its own, as on a server, a run is stored in several steps.
    client.create_experiment("steps", str(Path("elsewhere").absolute()))
    monkeypatch.setenv("MLFLOW_EXPERIMENT_NAME", "steps")

    def fail(*_):
        raise OSError("the disk has gone")

    with monkeypatch.context() as patch:
        patch.setattr("mlflow.MlflowClient.log_artifacts", fail)
        rlslab(*small, status=1)
    assert list(statuses().values()) == ["RUNNING"]
    assert "Stored 1 result" in rlslab("report").err
    assert list(statuses().values()) == ["FINISHED"]
    assert len(Store(Address.of("outputs")).records()) == 1


@pytest.mark.parametrize(
    ("text", "shown"),
    [
        ("http://ann:s3cret@host:5000", "http://host:5000"),
        ("tracking.uri=https://ann:s@c/r@host/x", "tracking.uri=https://host/x"),
        ("postgresql+psycopg://ann:s3cret@host/db", "postgresql+psycopg://host/db"),
        ("mysql://host/db?user=ann&password=s3cret", "mysql://host/db?user=ann&password=***"),
        ("sqlite:////home/ann@work/runs.db", "sqlite:////home/ann@work/runs.db"),
    ],
)
def test_credentials_are_taken_out(text, shown):
    assert without_credentials(text) == shown


def test_a_runs_key_changes_with_its_plugin_and_the_helpers_beside_it(monkeypatch):
    source = """
import rlslab, gain_helper

class Helped(rlslab.Estimator):
    def step(self, state, x, y):
        state.theta = state.theta + gain_helper.GAIN * x * (y - x @ state.theta)
"""
    Path("helped.py").write_text(source)
    Path("gain_helper.py").write_text("GAIN = 0.1")
    monkeypatch.syspath_prepend(".")
    job = runner.prepare(RunSpec("rls", "static", {}, {}, 20, 2))
    in_notebook = {"__name__": "notebook"}
    exec(source, in_notebook)

    def key(plugin):
        return run_key(job.spec, provenance_of(replace(job, estimator=plugin())))

    helped = importlib.import_module("helped").Helped
    before = key(helped)
    assert key(helped) == before
    Path("gain_helper.py").write_text("GAIN = 0.25")
    assert key(helped) != before
    before = key(in_notebook["Helped"])
    exec(source, in_notebook)
    assert key(in_notebook["Helped"]) != before
    Path("gain_helper.py").unlink()
    with pytest.raises(InputError, match="cannot be read"):
        key(helped)
