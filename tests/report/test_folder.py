import csv
import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from report.made import HOSTILE, STEPS, failed, grid, hostile, simulated

from rlslab.errors import InputError
from rlslab.report import build_report
from rlslab.report.paper import latex_text, markdown_text
from rlslab.report.table import results_frame
from rlslab.result import METRICS, RunSpec
from rlslab.text import number, ratio, spreadsheet_safe
from rlslab.tracking.record import Sweep


def contents(folder):
    return {
        p.relative_to(folder).as_posix(): p.read_bytes() for p in folder.rglob("*") if p.is_file()
    }


def page_text(folder):
    return re.sub(
        r"<script.*?</script>", "", (folder / "index.html").read_text("utf-8"), flags=re.S
    )


def test_the_folder_holds_every_number_and_opens_with_the_question_and_the_answer(tmp_path):
    records = grid([0.9, 0.99], [np.inf])
    folder = build_report(
        Sweep(records, "rlslab -m lambda=0.9,0.99", "Memory", "Which λ?"), tmp_path
    )
    results = pd.read_csv(folder / "results.csv")
    assert set(METRICS) <= set(results)
    assert results[["lambda", "p0"]].to_numpy().tolist() == [[0.9, np.inf], [0.99, np.inf]]
    errors = [record.result.metrics["param_error"] for record in records]
    np.testing.assert_allclose(results.param_error, errors, rtol=1e-14)
    curves = pd.read_csv(folder / "curves.csv").query("run == 2")
    assert curves.step.tolist() == STEPS.tolist()
    np.testing.assert_allclose(
        curves["theta.theta3"], records[1].result.curves["theta"][:, 2], 1e-6
    )
    manifest = json.loads((folder / "manifest.json").read_text(), parse_constant=pytest.fail)
    assert manifest["version"] == 3
    assert manifest["runs"][1]["spec"]["estimator_settings"] == {"lam": 0.99, "p0": "inf"}
    assert sorted(manifest["files"]) == sorted(contents(folder))
    order = ["Which λ?", "rls lambda=0.99 wins", "<table", "rlslab -m lambda=0.9,0.99"]
    assert sorted(order, key=page_text(folder).index) == order


def test_a_thousand_runs_fit_in_ten_megabytes_with_each_note_said_once(tmp_path):
    records = grid(np.linspace(0.9, 0.99, 10), [0.1, 1, 10, 100], np.arange(1, 26))
    folder = build_report(Sweep(records), tmp_path)
    assert (folder / "index.html").stat().st_size < 10_000_000
    assert len(pd.read_csv(folder / "results.csv")) == 1000
    assert page_text(folder).count("The prior still moves") < 10
    assert "of the 25 scenarios are shown in detail" in page_text(folder)


@pytest.mark.parametrize("record", [simulated(0.1), failed(RunSpec(), "No such column.")])
def test_a_single_run_gets_a_page(tmp_path, record):
    page = page_text(build_report(Sweep([record]), tmp_path))
    assert (record.result.error or "rls is the only run") in page


def test_complex_estimates_get_a_column_for_each_part():
    record = simulated(0.1)
    record.result.theta = np.array([1 + 2j, 0, 0, 0])
    row = results_frame([record]).iloc[0]
    assert (row["theta.theta1"], row["theta_imag.theta1"]) == (1, 2)


def test_hostile_names_stay_text_in_every_file(tmp_path):
    folder = build_report(Sweep(hostile()), tmp_path)
    with (folder / "results.csv").open(encoding="utf-8", newline="") as file:
        cells = [cell for row in csv.reader(file) for cell in row]
    assert "'=1+1" in cells
    assert not [cell for cell in cells if cell.startswith("=")]
    assert r"\$\{x\} \$\textbackslash{}frac\{\$ \%\{y\}" in (folder / "table.tex").read_text(
        "utf-8"
    )
    results = (folder / "table.md").read_text("utf-8").split("## Which")[0]
    rows = [line for line in results.split("\n") if line.startswith("|")]
    assert len({len(re.findall(r"(?<!\\)\|", row)) for row in rows}) == 1
    assert "<" not in "".join(rows)
    runs = json.loads((folder / "manifest.json").read_text())["runs"]
    assert [run["label"] for run in runs[:-1]] == HOSTILE


def test_figures_export_and_a_later_report_removes_only_its_own_stale_files(tmp_path):
    record = simulated(0.1)
    record.result.curves = {name: record.result.curves[name] for name in ("step", "param_error")}
    record.result.diagnostics = {}
    build_report(Sweep([record]), tmp_path, export=True)
    exported = contents(tmp_path / "figures")
    assert {name.removesuffix(".pdf").removesuffix(".png") for name in exported} == {
        "cost-per-sample",
        "error-over-time",
    }
    assert exported["error-over-time.pdf"][:4] == b"%PDF"
    assert exported["error-over-time.png"][1:4] == b"PNG"
    (tmp_path / "figures" / "mine.png").write_bytes(b"kept")
    build_report(Sweep([record]), tmp_path)
    assert contents(tmp_path / "figures") == {"mine.png": b"kept"}


def test_a_failure_leaves_the_earlier_report_as_it_was(tmp_path, monkeypatch):
    sweep = Sweep([simulated(0.1)], title="First")
    before = contents(build_report(sweep, tmp_path))

    def disk_full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("rlslab.report.manifest.manifest_text", disk_full)
    with pytest.raises(InputError, match="No space left"):
        build_report(replace(sweep, title="Second"), tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("name", ["index.html", "results.csv", "manifest.json"])
def test_a_file_of_the_users_is_never_overwritten(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match=f"{name}.*another folder"):
        build_report(Sweep([simulated(0.1)]), tmp_path)
    assert contents(tmp_path) == {name: b"{}"}


def test_no_runs_is_a_clear_error(tmp_path):
    with pytest.raises(InputError, match="no runs"):
        build_report(Sweep([]), tmp_path)


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-1+1", "@SUM(A1)", "\t=1", " =1", "\r=1"])
def test_formulas_are_quoted_for_spreadsheets(text):
    assert spreadsheet_safe(text) == "'" + text


@pytest.mark.parametrize("text", ["", "a=1", "-200", "-1.5e-3", "Température"])
def test_other_text_is_left_alone(text):
    assert spreadsheet_safe(text) == text


def test_paper_escapes():
    assert latex_text("[λ_1] & 5% <Ω") == r"{[}$\lambda$\_1] \& 5\% \textless{}$\Omega$"
    assert markdown_text("[a](b) *c* <d> e|f") == r"\[a\](b) \*c\* &lt;d&gt; e\|f"


def test_numbers_for_people():
    values = [0.1, 999.7, 123.0, 2.5e-7, 3e9, np.inf, None, 1 - 2j]
    shown = ["0.100", "1000", "123", "2.50e-7", "3.00e9", "inf", "–", "1.00-2.00j"]
    assert list(map(number, values)) == shown
    assert [ratio(value) for value in (1.0, 1.00004, 0.9996)] == ["1.00", "1.00004", "0.9996"]
