"""A metric plugin through the commands, the store, a report and the launchers."""

import csv
import json
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import pytest

from rlslab import load_comparison, load_results, registry, run_study

EXAMPLE = Path(__file__).parents[2] / "examples" / "worst_error.py"
PLUGIN = "plugins=[worst_error.py]"


@pytest.fixture
def sweep(small, own_folder):
    shutil.copy(EXAMPLE, ".")
    return "-m", *small, PLUGIN, "p0=0.01,100", "rank_by=worst_error"


def values(runs):
    return sorted(run["metrics"]["worst_error"] for run in runs)


def test_it_is_shown_logged_and_ranked_without_its_plugin(rlslab, sweep, small, store, no_pages):
    single = rlslab(*small, PLUGIN, "metrics=[worst_error]", "tracking=none").out
    assert "The largest absolute innovation" in single
    runs = rlslab(*sweep, "format=json").runs
    with closing(sqlite3.connect(store)) as connection:
        logged = connection.execute("SELECT value FROM metrics WHERE key = 'worst_error'")
        assert sorted(value for (value,) in logged) == values(runs)
    registry._plugins["metric"].clear()
    assert sorted(load_results()["worst_error"]) == values(runs)
    assert list(load_comparison("outputs").table["score"]) == values(runs)
    assert "worst error" in rlslab("report", "all", "rank_by=worst_error").out


def test_an_edit_makes_stored_runs_compute_again(rlslab, sweep, store, no_pages):
    first, again = (rlslab(*sweep, "format=json").runs for _ in range(2))
    assert [run["run_id"] for run in again] == [run["run_id"] for run in first]
    with Path("worst_error.py").open("a") as file:
        file.write("# edited\n")
    edited = rlslab(*sweep, "format=json").runs
    assert not {run["run_id"] for run in edited} & {run["run_id"] for run in first}


def test_its_report_is_reproduced_without_the_original_file(rlslab, sweep):
    rlslab(*sweep, "tracking=none")
    (table,) = Path("outputs").rglob("results.csv")
    assert "worst error" in (table.parent / "index.html").read_text("utf-8")
    Path("worst_error.py").unlink()
    registry._plugins["metric"].clear()
    assert "Reproduced" in rlslab("reproduce", table.parent).out
    text = table.read_text("utf-8")
    value = next(csv.DictReader(text.splitlines()))["worst_error"]
    table.write_text(text.replace(value, "1.5"), "utf-8")
    assert "worst_error is 1.5" in rlslab("reproduce", table.parent, status=1).out


def test_workers_give_the_serial_values(rlslab, cli, sweep, no_pages):
    sweep = (*sweep, "format=json", "tracking=none")
    done = cli(*sweep, "hydra/launcher=joblib", "hydra.launcher.n_jobs=2")
    assert values(map(json.loads, done.stdout.splitlines())) == values(rlslab(*sweep).runs)


def test_a_study_file_takes_both_keys(sweep):
    Path("mine.yaml").write_text(
        "plugins: [worst_error.py]\nmetrics: [worst_error]\nrank_by: worst_error\n"
        "data: static\nsteps: 60\ntrials: 3\ngrid: {p0: [0.01, 100]}\n"
    )
    table = run_study("mine.yaml").table
    assert list(table["score"]) == sorted(table["worst_error"])


def test_list_and_check_know_it(rlslab, sweep):
    assert "The largest absolute innovation" in rlslab("list", PLUGIN).out
    assert "the lowest value wins" in rlslab("list", "worst_error", PLUGIN).out
    assert "the highest value wins" in rlslab("list", "simulation_fit").out
    assert "param_error *" in rlslab("list", "metrics").out
    assert "passes 5 of 5" in rlslab("check", "worst_error", PLUGIN).out


def test_an_exception_names_the_plugin_and_its_line(rlslab, small):
    Path("bad.py").write_text(EXAMPLE.read_text().replace("trial.innovation", "trial.errors"))
    error = rlslab(*small, "plugins=[bad.py]", "metrics=worst_error", "tracking=none", status=1).err
    assert "'worst_error' failed in bad.py, line 13: AttributeError" in error


@pytest.mark.parametrize("command", ["stream", "predict", "identify"])
def test_commands_without_trials_refuse_the_key(rlslab, sweep, table, command):
    table()
    arguments = (command, PLUGIN, "metrics=[worst_error]", "data.path=log.csv")
    model = ["model=fitted.model"] if command == "predict" else []
    assert "metrics" in rlslab(*arguments, *model, status=1).err
