import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from report.made import failed

from rlslab import runner
from rlslab.cli.commands.reproduce import main
from rlslab.cli.terminal import Terminal
from rlslab.errors import InputError
from rlslab.report import build_report
from rlslab.result import RunSpec
from rlslab.tracking.provenance import provenance_of
from rlslab.tracking.record import Record, Sweep

PLUGIN = '''
import numpy as np
from rlslab.data.base import Samples, Simulation
from rlslab.registry import register

@register("line")
class Line(Simulation):
    """A straight line in noise."""

    def generate(self, rng, steps):
        x = rng.standard_normal((steps, 1))
        return Samples(x, 2 * x[:, 0] + rng.standard_normal(steps), theta=np.array([2.0]))
'''


def computed(spec):
    job = runner.prepare(spec)
    return Record(runner.run(job), "an-id", provenance=provenance_of(job), label="=1+1")


@pytest.fixture(scope="module")
def simulations():
    small = {"steps": 200, "trials": 3}
    return [
        computed(RunSpec("rls", "static", {"lam": 0.99}, **small)),
        computed(RunSpec("rls", "static", {"p0": np.inf}, {"noise": 0}, **small)),
        failed(RunSpec("rls", "static", {"lam": 1.5}, **small)),
    ]


@pytest.fixture
def report(tmp_path, monkeypatch, simulations):
    """Two simulations, a failure and a run on a file, as seen from an empty working folder."""
    for name in ("data", "work"):
        (tmp_path / name).mkdir()
    x, noise = np.random.default_rng(0).standard_normal((2, 100))
    pd.DataFrame({"${x}": x, "y": 3 * x + noise}).to_csv(tmp_path / "data/log.csv", index=False)
    monkeypatch.chdir(tmp_path)
    settings = {"path": "data/log.csv", "y": "y", "x": ["${x}"]}
    records = [*simulations, computed(RunSpec("rls", "file", {"p0": np.inf}, settings))]
    monkeypatch.chdir(tmp_path / "work")
    return build_report(Sweep(records), tmp_path / "reports" / "first")


@pytest.fixture
def reproduce(capsys):
    def reproduce(*arguments):
        return main(list(map(str, arguments)), Terminal()), capsys.readouterr().out

    return reproduce


def edit_results(report, change):
    table = pd.read_csv(report / "results.csv")
    change(table).to_csv(report / "results.csv", index=False)


def edit_manifest(report, change):
    manifest = json.loads((report / "manifest.json").read_text())
    change(manifest)
    (report / "manifest.json").write_text(json.dumps(manifest))


def test_a_moved_report_is_reproduced_and_nothing_is_written(report, reproduce, tmp_path):
    moved = report.rename(tmp_path / "elsewhere")
    before = sorted(tmp_path.rglob("*"))
    status, said = reproduce(moved)
    assert (status, said.split(":")[0]) == (0, "Reproduced")
    assert sorted(tmp_path.rglob("*")) == before


@pytest.mark.parametrize("p0", [np.nan, -np.inf, [np.inf, -1.0], "=1+1", -(2**70)])
def test_a_run_that_failed_over_an_odd_value_fails_the_same_again(tmp_path, reproduce, p0):
    report = build_report(Sweep([failed(RunSpec("rls", "static", {"p0": p0}))]), tmp_path)
    assert reproduce(report)[0] == 0


def test_rounding_timings_and_the_order_of_rows_do_not_matter(report, reproduce):
    def as_on_another_machine(table):
        table[["param_error", "prediction_error", "theta.theta1"]] *= 1 + 1e-9
        table["seconds_per_sample"] *= 7
        # Without noise, all that is left of these is rounding.
        table.loc[1, ["param_error", "innovation_var", "innovation_lag1"]] *= 3
        return table[::-1]

    edit_results(report, as_on_another_machine)
    assert reproduce(report)[0] == 0


@pytest.mark.parametrize("factor", [1.0001, np.nan])
@pytest.mark.parametrize(
    ("row", "column"),
    [(0, "param_error"), (0, "innovation_mean"), (0, "lambda"), (3, "theta.${x}"), (3, "trace_p")],
)
def test_an_edited_number_is_named(report, reproduce, row, column, factor):
    def change(table):
        table.loc[row, column] *= factor
        return table

    edit_results(report, change)
    status, said = reproduce(report)
    assert status == 1
    assert said.startswith(f"Run {row + 1} ")
    assert f": {column} is " in said
    assert "1 difference in" in said


@pytest.mark.parametrize(
    ("change", "named"),
    [
        (lambda table: table.drop(index=1), "Run 2 (=1+1 on static) has no row"),
        (lambda table: table.iloc[[0, 1, 2, 3, 0]], "Row 5 of results.csv (run 1) was added"),
        (lambda table: table.drop(columns="nis"), "lost the column nis"),
        (
            lambda table: table.assign(status="finished"),
            "is finished in results.csv, but now failed",
        ),
        (lambda table: table.assign(status="failed"), "is failed in results.csv, but now finished"),
    ],
)
def test_a_changed_table_is_named(report, reproduce, change, named):
    edit_results(report, change)
    status, said = reproduce(report)
    assert status == 1
    assert named in said


def test_a_changed_data_file_is_named_even_if_its_numbers_are_the_same(report, reproduce, tmp_path):
    with (tmp_path / "data/log.csv").open("a") as file:
        file.write("\n")
    status, said = reproduce(report)
    assert status == 1
    assert "log.csv' has changed" in said


@pytest.mark.parametrize("place", ["work", "work/data", "reports", "reports/first"])
def test_a_moved_data_file_is_found(report, reproduce, tmp_path, place):
    (tmp_path / place).mkdir(exist_ok=True)
    shutil.move(tmp_path / "data/log.csv", tmp_path / place)
    assert reproduce(report)[0] == 0


def test_a_missing_data_file_is_named_and_its_folder_can_be_given(report, reproduce, tmp_path):
    archive = (tmp_path / "data").rename(tmp_path / "archive")
    status, said = reproduce(report)
    assert status == 1
    assert "log.csv' is missing" in said
    assert reproduce(report, "--data", archive)[0] == 0


def test_other_versions_are_named_and_are_no_fault(report, reproduce):
    edit_manifest(report, lambda manifest: manifest["runs"][0]["versions"].update(numpy="1.0"))
    status, said = reproduce(report)
    assert status == 0
    assert f"numpy was 1.0, and is {np.__version__} here" in said


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda manifest: manifest.update(version=99), "newer rlslab"),
        (lambda manifest: manifest.update(format="other"), "not the manifest"),
        (lambda manifest: manifest.update(runs=[]), "damaged"),
        (lambda manifest: manifest.update(runs=[7]), "damaged"),
        (lambda manifest: manifest["runs"][0].pop("spec"), "'spec' is missing"),
        (lambda manifest: manifest["runs"][0].update(data_files=[]), "wrong type"),
        (lambda manifest: manifest["runs"][0].update(plugin_files={"../a.py": ""}), "inside"),
    ],
)
def test_a_bad_manifest_gets_a_clear_message(report, reproduce, change, message):
    edit_manifest(report, change)
    with pytest.raises(InputError, match=message):
        reproduce(report)


@pytest.mark.parametrize("name", ["manifest.json", "results.csv"])
def test_a_cut_or_missing_file_gets_a_clear_message(report, reproduce, name):
    (report / name).write_bytes((report / name).read_bytes()[:2])
    with pytest.raises(InputError, match=f"{name}.*damaged"):
        reproduce(report)
    (report / name).unlink()
    with pytest.raises(InputError, match=name):
        reproduce(report)


def test_a_plugin_file_travels_with_the_report(cli, tmp_path, reproduce):
    (tmp_path / "line.py").write_text(PLUGIN)
    settings = ["data=line", "lambda=0.9,1", "steps=100", "trials=3", "tracking=none"]
    printed = cli("-m", "plugins=[line.py]", *settings, "format=json").stdout
    report = tmp_path / Path(json.loads(printed.splitlines()[0])["report"])
    (tmp_path / "line.py").unlink()
    assert "Running the plugin file" in cli("reproduce", str(report)).stdout

    (copy,) = report.glob("plugins/*/line.py")
    copy.write_text(PLUGIN + "# edited\n")
    status, said = reproduce(report)
    assert status == 1
    assert "line.py' has changed, and is not run" in said
