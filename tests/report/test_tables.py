"""One description of a table in each medium, and users' metrics in rankings and tables."""

import io

import numpy as np
import pandas as pd
import pytest
from report.made import diverged, failed, grid, simulated
from scipy import stats

from rlslab.cli.terminal import Screen
from rlslab.lab.comparison import Comparison
from rlslab.metrics.base import EVERYWHERE, MetricInfo
from rlslab.ranking import rank
from rlslab.ranking.league import general_verdict
from rlslab.report.paper import latex_tables, markdown_tables
from rlslab.report.ranking_tables import results_table, search_table
from rlslab.tables import Table, numbers, words
from rlslab.tracking.record import Sweep

LUCK = np.random.default_rng(0).standard_normal(40)


def on_screen(table):
    stream = io.StringIO()
    Screen(stream).table(table)
    return stream.getvalue()


def scored(label, mean, higher_is_better=True, noise=1.0, seed=0):
    """A run with the user's metric `echo`, whose trials share most of their luck."""
    record = simulated(0.1, label=label, data={"noise": noise})
    own = np.random.default_rng(seed).normal(0, 0.1, 40)
    values = mean + LUCK - LUCK.mean() + own - own.mean()
    info = MetricInfo(
        "echo",
        "echo <loss>",
        can_rank=True,
        higher_is_better=higher_is_better,
        per_trial=True,
        by_difference=higher_is_better,
        shown_in=EVERYWHERE,
    )
    result = record.result
    result.plugin_metrics, result.paired_errors = {"echo": info}, {"echo": values}
    result.metrics["echo"] = float(values.mean())
    return record


def test_every_medium_shows_the_same_cells_and_takes_no_text_for_markup():
    table = Table([words("name", ["<b>_[red]", "plain"]), numbers("size", [1234.5, None])])
    assert table.as_lines() == ["name       size", "<b>_[red]  1234", "plain         –"]
    assert [line[2:] for line in on_screen(table).splitlines()] == table.as_lines()
    assert "<tr><td>&lt;b&gt;_[red]</td><td>1234</td></tr>" in table.as_html()
    assert '<td data-order="1234.5">1234</td>' in table.as_html(is_sortable=True)
    assert r"| &lt;b&gt;\_\[red\] | 1234 |" in markdown_tables([table])
    assert r"\textless{}b\textgreater{}\_{[}red] & 1234 \\" in latex_tables([table])


def test_a_table_that_is_cut_keeps_the_runs_in_trouble():
    records = grid(np.linspace(0.9, 1, 6), [1])
    diverged(records[0])
    table = results_table(rank(records), is_terse=True).abridged(2)
    *_, last, rest = on_screen(table).splitlines()
    assert len(table.rows) == 3 and "diverged in 1 of 40 trials" in last
    assert rest.strip() == "and 3 more in the report"


def test_runs_keep_their_numbers_when_one_failed_or_is_given_twice():
    worse, better = simulated(0.3, label="worse"), simulated(0.1, label="better")
    found = Comparison(Sweep([failed(worse.result.spec), worse, better, worse]))
    assert list(found.table["run"]) == [3, 2, 4, 1]
    assert results_table(found.rankings).columns[-1].texts == ["run", "3", "2", "4", "1"]


def test_a_users_metric_is_shown_beside_the_ranked_one():
    found = Comparison(Sweep([scored("a", 12.5), scored("b", 20.5)]))
    table = results_table(found.rankings)
    assert "echo <loss>" in repr(found) and "echo 12.50" in repr(found.records[0].result)
    assert "echo" in on_screen(results_table(found.rankings, is_terse=True))
    assert "echo &lt;loss&gt;" in table.as_html() and "echo &lt;loss" in markdown_tables([table])
    assert r"\textless{}loss" in latex_tables([table])
    assert sorted(found.table["echo"]) == pytest.approx([12.5, 20.5])


@pytest.mark.parametrize(("higher_is_better", "best", "other"), [(True, 20, 12), (False, -20, -12)])
def test_scores_without_ratios_are_ranked_by_their_differences(higher_is_better, best, other):
    records = [scored("b", other, higher_is_better, seed=1), scored("a", best, higher_is_better)]
    found = Comparison(Sweep(records, rank_by="echo"))
    assert found.verdict.startswith(
        f"a wins, with an echo <loss> of {best:.1f}. "
        f"The runner-up, b, has {other:.1f}, a difference of {other - best:.2f} (95% interval"
    )
    test = stats.ttest_rel(*(record.result.paired_errors["echo"] for record in records))
    margins = found.table.loc[1, ["difference", "difference_low", "difference_high"]]
    assert list(margins) == pytest.approx([other - best, *test.confidence_interval()])
    assert pd.isna(found.table["ratio"]).all()
    assert "difference" in repr(found).splitlines()[1] and "best" not in repr(found)


def test_verdicts_say_highest_where_higher_is_better():
    (ranking,) = rank([scored("a", 20), scored("b", 20.01, seed=1)], "echo")
    assert "b has the highest echo <loss>, 20.0, but a may be as good" in ranking.verdict
    calm = [scored("a", 20), scored("b", 12, seed=1)]
    for rival, verdict in ((5, "a has"), (15, "No contender has")):
        rankings = rank([*calm, scored("a", 10, noise=2), scored("b", rival, noise=2)], "echo")
        assert general_verdict(rankings).startswith(f"{verdict} the highest echo <loss> in both")


def test_a_search_draws_bars_for_negative_scores():
    (ranking,) = rank(
        [scored(name, v, False) for name, v in zip("abc", (-9, 0, 20), strict=True)], "echo"
    )
    table = search_table("lambda", "echo", ranking.entries, ranking.entries[0].record)
    assert table.columns[-1].texts[1:] == ["# best", "#" * 10, "#" * 30]
