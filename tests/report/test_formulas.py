"""LaTeX in labels is typeset, and all other text stays as it was typed."""

import random
import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from report.made import measured, simulated

from rlslab.lab.comparison import Comparison
from rlslab.report import build_report, formulas, plots
from rlslab.report.paper import latex_text
from rlslab.tracking.record import Sweep

AS_TYPED = [
    "$5 or $10",
    "US$/CA$",
    r"\$x\$",
    r"$\lambda",
    r"$\frac{1}$",
    "$x_1_2$",
    r"$\frac\mathrm xy$",
    "$x^2'$",
    "${x$",
    "$x}{$",
    r"$\input{secret}$",
    r"\input{secret}",
    r"$\text{\write18{ls}}$",
    "$a%b^2$",
    "$^^5cinput$",
    "$x_名$",
    "$$x_1$$",
]


def marked(label):
    return formulas.marked(Sweep([], title=label)).title


@pytest.mark.parametrize(
    ("label", "plain"),
    [
        (r"RLS, $\lambda = 0.99$", "RLS, λ = 0.99"),
        (r"$P_0 = 10^{-3}$ and $Q$", "P₀ = 10⁻³ and Q"),
        (r"RLS$_2$ at $5, $λ^2$", "RLS₂ at $5, λ²"),
        (r"$\hat\theta_{\text{two step}}$", "θ̂_(two step)"),
        (r"$\frac{1}{1-\lambda}$, $\sqrt{n}$", "1/(1-λ), √n"),
    ],
)
def test_a_terminal_gets_unicode(label, plain):
    assert formulas.in_plain_text(Sweep([], title=label)).title == plain


@pytest.mark.parametrize("label", AS_TYPED)
def test_what_is_no_formula_stays_text(label):
    assert marked(label) == label
    assert plots.inert(label, 80) == label.replace("$", r"\$")
    assert "$" not in latex_text(label).replace(r"\$", "")


def test_a_label_is_typeset_everywhere_but_in_data_and_a_column_is_not(tmp_path):
    label, column = r"$\lambda_1 < 1$ <b>", r"$\mu_2$"
    errors = np.random.default_rng(0).chisquare(1, 100)
    records = [measured(errors * k, output=y, na=k) for k in (1, 2) for y in (column, "y")]
    records = [replace(record, label=label) for record in records]
    found = Comparison(Sweep(records))
    folder = found.report(tmp_path)
    page, tex, markdown = (
        (folder / name).read_text() for name in ("index.html", "table.tex", "table.md")
    )
    assert (
        ">λ<sub>1</sub> &lt; 1 &lt;b&gt; data.na=1</td>" in page
        and f">{column} in log.csv</td>" in page
    )
    assert r"$\lambda_1 < 1$ \textless{}b" in tex and r"\$\textbackslash{}mu\_2\$" in tex
    assert "λ₁ &lt; 1" in markdown
    assert "λ₁ < 1 <b>" in repr(found) and column in repr(found)
    assert set(pd.read_csv(folder / "results.csv")["label"]) == {label}
    assert found.table["label"][0] == f"{label} data.na=1"
    figure = found.plot()
    figure.draw_without_rendering()
    assert figure.legends[0].texts[0].get_text() == label
    assert column.replace("$", r"\$") in figure.axes[0].get_title("left")


def test_a_long_label_is_never_folded_or_cut_within_a_formula(tmp_path):
    formula = r"$\alpha + \beta + \gamma$"
    lines = plots.inert(marked(f"first {formula} and then {formula}"), 16).splitlines()
    assert lines == [f"first {formula}", "and then", formula]
    records = [simulated(k, label=f"{k} {formula} " * 20) for k in (1, 2)]
    folder = build_report(Sweep(records), tmp_path, "first")
    for name in ("index.html", "table.tex", "table.md"):
        text = (folder / name).read_text()
        assert "\ufdd0" not in text and "\ufdd1" not in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="there is no pdflatex on PATH")
def test_latex_compiles_whatever_passes_for_a_formula(tmp_path):
    words = [rf"\{name} " for name in (*formulas._WORDS, *formulas._ACCENTS)]
    labels = [form.format(word) for word in words for form in ("${}x$", "$x^{}y$", r"$\hat{}y$")]
    parts = [*"x1 {}{}_^'~[]<λ≠", r"\frac", r"\sqrt", r"\bar ", r"\mathrm ", r"\text", r"\left"]
    rng = random.Random(0)
    labels += [f"${''.join(rng.choices(parts, k=rng.randint(1, 7)))}$" for _ in range(20_000)]
    passed = sorted({text for label in labels if (text := marked(label)) != label})
    assert len(passed) > 1000
    lines = [latex_text(text) + r"\par" for text in (*passed, *formulas.SYMBOLS.values())]
    (tmp_path / "paper.tex").write_text(
        "\n".join(
            [
                r"\documentclass{article}\usepackage[T1]{fontenc}\begin{document}",
                *lines,
                r"\end{document}",
            ]
        )
    )
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "paper"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, errors="replace")
    assert done.returncode == 0, done.stdout[-600:]
