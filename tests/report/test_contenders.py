"""A figure draws every contender or names it, on the page and in Matplotlib."""

import html
import itertools
import re

import numpy as np
import pytest
from report.made import diverged, failed, simulated

import rlslab
from rlslab.report import build_report
from rlslab.report.content import Content
from rlslab.report.figures.shapes import Figure
from rlslab.report.plots import draw
from rlslab.result import RunSpec
from rlslab.tracking.record import Sweep


def study(seed):
    """Contenders of every kind on one to three scenarios. No two runs have the same error."""
    rng, errors = np.random.default_rng(seed), itertools.count(101)
    kinds = rng.choice(["grid", "searched", "fixed", "bare", "twin"], rng.choice([2, 3, 5, 24]))
    records = []
    for noise in [0.1, 1.0, 3.0][: rng.integers(1, 4)]:
        for number, kind in enumerate(kinds):
            estimator, lambdas = {
                "grid": ("rls", [0.9, 0.99]),
                "searched": ("rls", [rng.uniform(0.9, 1)]),
                "fixed": ("ivrls", [1 - number / 100]),
                "twin": ("rls", [0.99]),
                "bare": ("nlms", [None]),
            }[kind]
            for lam in lambdas:
                settings, label = {} if lam is None else {"lam": lam}, f"c{number:02}"
                error = next(errors) ** rng.choice([0.5, 1])
                record = simulated(error, estimator, {"noise": noise}, label=label, **settings)
                fate = rng.choice(
                    ["finished", "diverged", "failed", "missing"], p=[0.85, *[0.05] * 3]
                )
                if fate == "failed":
                    record = failed(record.result.spec)
                    record.label = label
                if fate != "missing":
                    records.append(diverged(record) if fate == "diverged" else record)
    return records


def labels_in(*texts):
    return set(re.findall(r"c\d\d", " ".join(texts)))


def errors_in(figure):
    values = [panel.heat.values.ravel() for panel in figure.panels if panel.heat]
    values += [one.y for panel in figure.panels for one in panel.series]
    return set(np.concatenate(values))


@pytest.mark.parametrize("seed", range(40))
def test_every_figure_draws_or_names_every_contender(seed):
    content = Content(Sweep(study(seed)))
    runs = [(r.scenario, entry) for r in content.rankings for entry in r.entries]
    for figure in content.swept:
        errors = errors_in(figure)
        for scenario, entry in runs:
            is_named = f"the scenario {scenario}" in figure.absent or any(
                name.startswith(entry.label) and (" on " not in name or name.endswith(scenario))
                for name in figure.absent
            )
            is_drawn = entry.is_clean and entry.score in errors
            assert is_drawn or is_named, (figure.key, entry.label, scenario)
            assert not (is_drawn and entry.label in figure.absent), (figure.key, entry.label)
    everyone = [entry for _, entry in runs]
    figures = [(one, everyone) for one in content.across + content.cost[:1]]
    figures += [(one, c.ranking.entries) for c in content.chapters for one in c.figures]
    for figure, entries in figures:
        shown = [
            one.name for p in figure.panels for one in p.series if np.isfinite(one.x + one.y).any()
        ]
        shown += [name for panel in figure.panels for name in panel.row_names]
        expected = labels_in(*(entry.label for entry in entries))
        assert labels_in(*shown, *figure.absent) == expected, figure.key


def test_case_50_a_searched_contender_is_in_the_first_figure_and_the_heat_map():
    found = rlslab.compare(
        ["rls", "nlms"], "drifting", {"lambda": "best", "data.noise": [0.1, 1]}, steps=300, trials=4
    )
    assert len({r.spec.value_of("lambda") for r in found.results if r.spec.estimator == "rls"}) == 2
    errors = found.table.pivot(index="label", columns="data.noise", values="score")
    lines = found.plot()
    assert {"rls", "nlms"} <= {text.get_text() for text in lines.legends[0].texts}
    drawn = [list(line.get_ydata()) for line in lines.axes[0].lines]
    assert all(list(errors.loc[name]) in drawn for name in ("rls", "nlms"))
    heat = found.plot("heat").axes[0]
    assert {tick.get_text() for tick in heat.get_yticklabels()} == {"rls", "nlms"}
    assert not np.ma.is_masked(heat.images[0].get_array())


def test_the_winner_is_drawn_among_many_even_without_the_swept_setting():
    records = [simulated(i + lam, label=f"c{i}", lam=lam) for i in range(9) for lam in (0.9, 1)]
    figures = Content(Sweep([*records, simulated(0.1, "auto")])).figures
    lines = figures["error-against-lambda"]
    assert lines.absent == [f"c{i} lambda={lam}" for i in (7, 8) for lam in (0.9, 1)]
    assert "auto" in lines.names
    assert "auto" in figures["heat-map-of-error-by-lambda-and-estimator"].panels[0].row_names


def test_the_page_and_a_printed_figure_both_name_what_is_left_out(tmp_path):
    records = [simulated(lam + p0, lam=lam, p0=p0) for lam in (0.9, 1) for p0 in (1, 2)]
    records += [
        simulated(0.1, "nlms"),
        failed(RunSpec("kalman", "static", {}, {"noise": 1.0}, trials=40)),
    ]
    heat = Content(Sweep(records)).figures["heat-map-of-error-by-lambda-and-p0"]
    note = "Not drawn: nlms and kalman (failed)."
    assert draw(heat, in_one_column=True).get_suptitle() == note
    page = html.unescape((build_report(Sweep(records), tmp_path) / "index.html").read_text())
    assert note in page.split(heat.key)[1].split("</figure>")[0]


def test_a_long_list_ends_with_a_count():
    figure = Figure("", "", "", absent=[f"c{i:02}" for i in range(30)])
    assert figure.omission.endswith("c11 and 18 others.")
