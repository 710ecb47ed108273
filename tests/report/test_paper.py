"""What goes into a paper: table.tex, compiled by LaTeX, and the exported figures."""

import re
import shutil
import subprocess

import numpy as np
import pytest
from report.made import HOSTILE, diverged, grid, hostile, measured, simulated

from rlslab.errors import InputError
from rlslab.report import build_report
from rlslab.report.content import Content
from rlslab.report.paper import latex_tables
from rlslab.report.plots import draw, style
from rlslab.tracking.record import Sweep


def many_scenarios():
    records = [
        simulated(10.0 ** (3 * ((i + j) % 5) - 6), data={"noise": j}, label=f"Contender {i}, λ = 1")
        for i in range(14)
        for j in range(12)
    ]
    for record in records:
        record.scenario = f"Unequal and CORRELATED noise of {record.result.spec.data_settings} σ"
    diverged(records[0])
    return records


def long_names():
    errors = np.random.default_rng(0).chisquare(1, 100)
    return [
        measured(
            errors * na,
            output=output,
            file="CO₂ in m⁻³ " + "W" * 60 + "_log_2024.csv",
            na=na,
            u=["m" * 50],
        )
        for na in (1, 2)
        for output in ("supply_air_temperature_after_the_second_heat_exchanger", "y")
    ]


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex on PATH")
@pytest.mark.parametrize("size", ["10pt", "11pt", "12pt"])
def test_the_tables_fit_a_plain_article(tmp_path, size):
    sweeps = [many_scenarios(), long_names(), hostile(), grid([0.9, 1], [1, 1e4], [1, 2])]
    tables = [table for records in sweeps for table in Content(Sweep(records)).main_tables]
    (tmp_path / "table.tex").write_text(latex_tables(tables), "utf-8")
    (tmp_path / "paper.tex").write_text(
        rf"\documentclass[{size}]{{article}}\usepackage[T1]{{fontenc}}\usepackage{{booktabs}}"
        r"\begin{document}\input{table}\end{document}"
    )
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-2000:]
    assert re.findall("Overfull.*", done.stdout) == []


def test_a_split_table_keeps_every_cell_and_names_its_rows():
    league = Content(Sweep(many_scenarios())).league
    parts = latex_tables([league]).split(r"\begin{tabular}")[1:]
    assert len(parts) > 1
    assert all(part.count("Contender") == 14 for part in parts)
    assert sum(part.count(" & ") for part in parts) == 15 * (len(league.columns) - 1)


def exported(folder):
    return sorted(path.stem for path in folder.glob("figures/*.pdf"))


def test_figures_are_chosen_by_name_and_have_a_columns_width(tmp_path):
    sweep = Sweep(grid([0.9, 0.99], [1e4], noises=[1, 2]))
    assert exported(build_report(sweep, tmp_path, "first")) == ["error-against-lambda"]
    assert exported(build_report(sweep, tmp_path, ["ranking", "cost-per-sample"])) == [
        "cost-per-sample",
        "ranking-static-data-noise-1",
        "ranking-static-data-noise-2",
    ]
    for path in tmp_path.glob("figures/*.pdf"):
        assert b"/MediaBox [ 0 0 244.8 " in path.read_bytes()  # 3.4 inches


def test_a_mistyped_figure_is_refused_and_the_report_is_still_written(tmp_path):
    with pytest.raises(InputError, match=r"no such figure.*'ranking'"):
        build_report(Sweep(grid([0.9, 0.99], [1e4])), tmp_path, "rankng")
    assert (tmp_path / "index.html").exists()


def test_figures_have_distinct_names_that_are_safe_as_files():
    content = Content(Sweep(hostile()))
    in_chapters = sum(len(chapter.figures) for chapter in content.chapters)
    others = len(content.swept + content.across + content.cost)
    assert len(content.figures) == in_chapters + others > len(HOSTILE)
    assert all(re.fullmatch("[a-z0-9-]+", name) for name in content.figures)


def test_a_printed_figure_has_the_symbol_for_lambda_and_no_text_outside_it():
    for figure in Content(Sweep(grid([0.9, 0.99, 1], [1, 1e4]))).opening:
        with style():
            drawn = draw(figure, in_one_column=True)
            drawn.draw_without_rendering()
        words = " ".join(t.get_text() for t in drawn.findobj(lambda a: hasattr(a, "get_text")))
        assert "λ" in words and "lambda" not in words
        assert -0.01 < drawn.get_tightbbox().x0 < drawn.get_tightbbox().x1 < 3.41


def test_an_ordinary_ranking_keeps_each_interval_beside_its_ratio():
    results = Content(Sweep(grid([0.9, 0.99], [1, 1e4], noises=[1, 2]))).results
    tex = latex_tables([results])
    assert tex.count(r"\begin{tabular}") == 1
    assert tex.count(r"\multicolumn") == 2
