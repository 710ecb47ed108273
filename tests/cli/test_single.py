import os
import pty
import signal
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from rlslab import runner
from rlslab.lab.locations import rows_file
from rlslab.result import METRICS, RunSpec

FILE = ("data=file", "data.path=log.csv", "data.y=y", "data.x=[x]", "tracking=none")


def test_json_gives_the_librarys_numbers(rlslab, small):
    (run,) = rlslab(*small, "lambda=0.9", "seed=4", "format=json", "tracking=none").runs
    result = runner.run(RunSpec("rls", "static", {"lam": 0.9}, {}, 60, 3, 4))
    assert run["theta"] == dict(zip(result.names, result.theta, strict=True))
    assert run["metrics"] == result.metrics
    assert set(METRICS) <= run["metrics"].keys()
    assert (run["run_id"], run["lambda"], run["steps"]) == (None, 0.9, 60)
    assert not list(Path().iterdir())


def test_a_complex_estimate_is_a_pair(rlslab, small):
    (run,) = rlslab(*small, "data.complex=true", "format=json", "tracking=none").runs
    assert all(len(value) == 2 for value in run["theta"].values())


def test_the_summary_sets_estimates_beside_the_truth(rlslab, store, statuses):
    out = rlslab("steps=100", "trials=2").out
    a1 = next(line.split() for line in out.splitlines() if line.split()[:1] == ["a1"])
    assert float(a1[2]) == -1.5
    assert all(word in out for word in ("param_error", "outputs/mlflow.db", *statuses()))
    assert "\x1b" not in out


def test_lambda_without_an_estimator_for_it_is_a_note(rlslab, small):
    arguments = (*small, "estimator=nlms", "lambda=0.9", "tracking=none")
    (run,) = rlslab(*arguments, "format=json").runs
    assert run["lambda"] is None
    assert "unused_setting" in [note["code"] for note in run["notes"]]
    assert "nlms has no lambda" in rlslab(*arguments).out


def test_a_file_gets_least_squares_and_a_csv_of_its_rows(rlslab, table):
    values = table()
    (run,) = rlslab(*FILE, "format=json").runs
    slope, const = np.polyfit(*values.T, 1)
    assert run["theta"] == pytest.approx({"const": const, "x": slope})
    assert run["config"]["p0"] == "inf"
    rows = pd.read_csv(run["rows_file"])
    assert len(rows) == len(values)
    assert np.isclose(rows.iloc[-1].to_numpy(float), slope).any()


def test_the_rows_file_is_plain_csv_in_any_number_of_parts():
    times = pd.to_datetime(["2024-03-01 10:00:00", "2024-03-01 10:00:01"])
    part = pd.DataFrame({"time": times, "=1+1": [0.1, np.nan], 'a,"b"': [1 + 2j, 3j]})
    with rows_file(Path("rows.csv")) as rows:
        rows(part)
        rows(part)
    lines = ["2024-03-01 10:00:00,0.1,1+2j", "2024-03-01 10:00:01,,3j"]
    assert Path("rows.csv").read_text().splitlines() == ['time,\'=1+1,"a,""b"""', *lines, *lines]


@pytest.mark.parametrize("name", ["${x}", "<script>", "[red]", "=1+1", ":smile:"])
def test_a_name_stays_text_on_screen_and_in_the_store(rlslab, store, table, name):
    from mlflow import MlflowClient

    table(f"{name}.csv", ("x", name))
    out = rlslab("data=file", f"data.path={name}.csv", f"data.y={name}", "data.x=x").out
    assert f"on {name}" in out
    (run,) = MlflowClient(f"sqlite:///{store}").search_runs(["1"])
    assert (run.data.params["data.y"], run.data.params["data.path"]) == (name, f"{name}.csv")


def test_a_page_on_request_and_nothing_outside_output_dir(rlslab, small):
    folder = "100% ${é} #1?"
    (run,) = rlslab(*small, f"output_dir={folder}", "report=true", "format=json").runs
    assert Path(run["report"], "index.html").is_file()
    assert [path.name for path in Path().iterdir()] == [folder]
    assert rlslab("report", f"output_dir={folder}", "format=json").runs[0]["theta"] == run["theta"]


def test_the_quick_commands_and_the_summary_come_without_mlflow(start, small):
    script = f"""
import sys
from rlslab import kernels
from rlslab.cli.main import main

class Spy:
    def find_spec(self, name, *_):
        if name == "mlflow":
            sys.__stdout__.write("MLFLOW")
            sys.exit(0)

sys.meta_path.insert(0, Spy())
kernels.on_compile(lambda *_: print("COMPILED"))
assert [main(arguments) for arguments in (["--help"], ["list"], ["lambda=2"])] == [0, 0, 1]
print("QUICK")
main({list(small)})
"""
    out, err = start("-c", script).communicate()
    quick, _, run = out.partition("QUICK")
    assert "COMPILED" not in quick + err.partition("Compiling")[0]
    assert "param_error" in run.partition("MLFLOW")[0], err
    assert run.endswith("MLFLOW")


def test_ctrl_c_while_the_store_is_made_then_two_first_runs(start, wait_for, small, statuses):
    first = start("-m", "rlslab", *small)
    wait_for(lambda: list(Path().glob("outputs/.mlflow-draft-*")))
    first.send_signal(signal.SIGINT)
    assert "Traceback" not in first.communicate()[1]
    assert first.returncode == 130
    assert not Path("outputs/mlflow.db").exists()
    twins = [start("-m", "rlslab", *small) for _ in range(2)]
    assert [twin.communicate() and twin.returncode for twin in twins] == [0, 0]
    # The interrupted run had finished, and so was kept.
    assert list(statuses().values()) == ["FINISHED"] * 3


def test_a_terminal_gets_a_progress_bar_and_lines_that_fit(start, small):
    screen, device = pty.openpty()
    arguments = ("-m", "rlslab", "-m", *small, "lambda=0.9,1", "tracking=none")
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "80", "NO_COLOR": "1"}
    process = start(*arguments, stdout=device, stderr=device, env=environment)
    os.close(device)
    shown = b""
    with open(screen, "rb", buffering=0) as file, pytest.raises(OSError):  # noqa: PTH123
        while part := file.read(4096):
            shown += part
    assert process.wait() == 0
    during, _, after = shown.decode().rpartition("\x1b[?25h")
    assert "Sweeping" in during
    assert "95% interval" in after
    assert max(len(line) for line in after.splitlines() if "\x1b" not in line) <= 80
