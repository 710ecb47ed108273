import re
import signal
from pathlib import Path

import pandas as pd
import pytest

from rlslab import runner
from rlslab.result import RunSpec


def ids(outcome):
    return [run["run_id"] for run in outcome.runs]


def test_a_sweep_ranks_its_runs_and_writes_a_report(rlslab, store, statuses):
    out = rlslab("-m", "estimator=rls,ivrls", "lambda=0.99,1", "steps=800", "trials=8").out
    assert re.findall(r"^ +\d +(\w+) ", out, re.MULTILINE) == ["ivrls", "ivrls", "rls", "rls"]
    page = Path(out.splitlines()[-1].removeprefix("Report: "))
    assert page.is_file()
    assert set(pd.read_csv(page.with_name("results.csv"))["run_id"]) == statuses().keys()

    from mlflow import MlflowClient

    client = MlflowClient(f"sqlite:///{store}")
    parents = {client.get_parent_run(run_id).info.run_id for run_id in statuses()}
    assert statuses(kind="sweep") == dict.fromkeys(parents, "FINISHED")


def test_a_setting_multiplies_only_the_estimators_that_have_it(rlslab, small, no_pages):
    swept = ("estimator=rls,kalman,nlms", "estimator.q=0,1", "lambda=0.9,1", "p0=1,10")
    runs = rlslab("-m", *swept, *small, "tracking=none", "format=json").runs
    assert [run["estimator"] for run in runs] == ["rls"] * 4 + ["kalman"] * 8 + ["nlms"]
    assert runs[-1]["lambda"] is None
    assert len({run["report"] for run in runs}) == 1


def test_a_value_out_of_range_fails_its_run_alone(rlslab, small, no_pages):
    out = rlslab("-m", *small, "lambda=0.9,1.5", "tracking=none", status=1).out
    assert re.search(r"1 +rls lambda=0.9 .*\n +rls lambda=1.5 .*failed", out)


def test_a_sweep_over_data_alone_is_one_table(rlslab, small, no_pages):
    out = rlslab("-m", *small, "data.noise=3,1,2", "tracking=none").out
    assert re.findall(r"noise=(\d)", out) == ["1", "2", "3"]
    assert out.count("param_error") == 1


def test_globs_and_ranges(rlslab, small, no_pages):
    swept = ("estimator=glob(*rls,exclude=iv*)", "seed=range(2)")
    runs = rlslab(*swept, "--multirun", *small, "tracking=none", "format=json").runs
    chosen = [(run["estimator"], run["config"]["seed"]) for run in runs]
    assert chosen == [("rls", 0), ("rls", 1), ("wrls", 0), ("wrls", 1)]


def test_runs_are_reused_until_fresh(rlslab, store, small, statuses, no_pages, monkeypatch):
    sweep = ("-m", *small, "format=json", "lambda=0.9,1")
    single = ids(rlslab(*small, "lambda=0.9", "format=json"))
    first = rlslab(*sweep)
    assert ids(first)[:1] == single
    with monkeypatch.context() as patch:
        patch.delattr(runner, "run")
        again = rlslab(*sweep[:-1], "lambda=0.90,1.0,1", "threads=1")
    assert [run["metrics"] for run in again.runs] == [run["metrics"] for run in first.runs]
    assert (ids(again), len(statuses()), len(statuses(kind="sweep"))) == (ids(first), 2, 1)
    fresh = ids(rlslab(*sweep, "fresh=true"))
    assert not set(fresh) & set(ids(first))
    assert ids(rlslab(*sweep)) == fresh


def test_a_changed_data_file_is_not_the_same(rlslab, store, table, no_pages):
    sweep = ("-m", "data=file", "data.path=log.csv", "data.y=y", "data.x=x", "format=json")
    table()
    first = ids(rlslab(*sweep))
    table()
    assert ids(rlslab(*sweep, "seed=1,2")) == first
    table(rows=81)
    assert ids(rlslab(*sweep)) != first


def test_failed_and_diverged_runs_are_shown_and_the_others_finish(
    rlslab, store, small, moody, statuses, no_pages
):
    sweep = ("-m", *small, moody, "estimator=moody")
    out = rlslab(*sweep, "estimator.mu=0.05,1e9").out
    assert "diverged in 3 of 3 trials" in out
    for _ in range(2):
        out = rlslab(*sweep, "estimator.mood=raise,fine,sulk", status=1).out
        assert sorted(statuses().values()) == ["FAILED", "FAILED", "FINISHED", "FINISHED"]
    assert "plugin 'moody' failed in moody.py, line" in out
    assert "[red]no luck" in out
    rlslab("report")
    for drawn in no_pages[-2:]:
        assert [r.result.status for r in drawn.records] == ["failed", "finished", "failed"]


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_sweep_resumes(
    rlslab, start, wait_for, store, small, moody, statuses, no_pages, stop
):
    sweep = ("-m", *small, moody, "estimator=moody", "estimator.mood=fine,wait,loud", "format=json")
    Path("hold").touch()
    process = start("-m", "rlslab", *sweep)
    first_line = process.stdout.readline()
    wait_for(Path("waiting").exists)
    process.send_signal(stop)
    assert "Traceback" not in process.communicate()[1]
    left = "RUNNING" if stop == signal.SIGKILL else "KILLED"
    assert list(statuses(kind="sweep").values()) == [left]
    Path("hold").unlink()
    resumed = rlslab(*sweep)
    assert ids(resumed)[0] in first_line
    assert statuses() == dict.fromkeys(ids(resumed), "FINISHED")
    assert list(statuses(kind="sweep").values()) == ["FINISHED"]


def test_report_takes_stored_runs_without_computing(rlslab, store, small, no_pages, monkeypatch):
    name = rlslab("-m", *small, "lambda=0.8,0.9").out.splitlines()[-2].split()[-1]
    last = ids(rlslab("-m", *small, "lambda=0.9,1", "format=json"))
    monkeypatch.delattr(runner, "run")

    def chosen(*names):
        return [run["lambda"] for run in rlslab("report", *names, "format=json").runs]

    assert chosen() == [0.9, 1]
    assert no_pages[-1].command.startswith("python -m rlslab -m data=static")
    assert chosen(name) == [0.8, 0.9]
    assert chosen(last[1]) == [1]
    assert chosen("all") == chosen(name, *last) == [0.8, 0.9, 1]
    assert f"Did you mean '{name}'" in rlslab("report", name[:-1], status=1).err
    assert "no rlslab run" in rlslab("report", "0" * 32, status=1).err


def test_lambda_best_is_as_good_as_a_fine_grid(rlslab, no_pages):
    data = {"drift": 0.02, "noise": 1.0}
    arguments = ["data=drifting", "steps=1000", "trials=5", "tracking=none", "lambda=best"]
    arguments += [f"data.{key}={value}" for key, value in data.items()]
    (run,) = rlslab(*arguments, "format=json").runs
    grid = [
        runner.run(RunSpec("rls", "drifting", {"lam": lam / 1000}, data, 1000, 5)).metrics
        for lam in range(940, 1001, 2)
    ]
    assert run["metrics"]["param_error"] <= 1.001 * min(m["param_error"] for m in grid)
    assert run["lambda"] == min(run["search"]["curve"], key=lambda p: p["error"])["lambda"]
    assert len(no_pages[0].records) == len(run["search"]["curve"])
    curve, _, summary = rlslab(*arguments).out.partition(f"rls (lambda={run['lambda']})")
    assert re.search(rf"{run['lambda']} .*best", curve)
    assert "truth" in summary


def test_lambda_best_on_a_file_and_within_a_sweep(rlslab, table, no_pages):
    table()
    file = ("data=file", "data.path=log.csv", "data.y=y", "data.x=x", "tracking=none")
    (alone,) = rlslab(*file, "lambda=best", "format=json").runs
    assert alone["search"]["metric"] == "prediction_error"
    assert Path(alone["rows_file"]).is_file()
    runs = rlslab("-m", *file, "estimator=rls,nlms", "lambda=best", "format=json").runs
    assert {r["estimator"]: r["lambda"] for r in runs} == {"rls": alone["lambda"], "nlms": None}


def test_the_table_shows_a_held_out_score_and_a_single_run_its_idle_keys(rlslab, no_pages):
    Path("rig.csv").write_text("u,y\n" + "".join(f"{t * t % 7},{t * t % 11}\n" for t in range(90)))
    data = ("data=file", "data.path=rig.csv", "data.y=y", "data.u=u", "data.na=1", "tracking=none")
    assert "holdout_simulation_fit" in rlslab("-m", *data, "data.holdout=0.3", "lambda=0.9,1").out
    assert "ignores steps" in rlslab(*data, "steps=5").out
