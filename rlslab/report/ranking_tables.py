"""The tables that compare runs: their ranking, the best in each scenario, and the league."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from rlslab import text
from rlslab.metrics.builtin import LEARNING
from rlslab.ranking.baseline import names_of
from rlslab.ranking.league import (
    LARGEST_RATIO,
    NEARLY_BEST,
    Standing,
    against_baselines,
    general_verdict,
    ratio_of,
)
from rlslab.ranking.ranking import Entry, Ranking
from rlslab.report.remarks import in_brief
from rlslab.report.summary import MOST_ROWS, metrics_for
from rlslab.result import Result
from rlslab.tables import Cell, Column, Summary, Table, numbers, words
from rlslab.tracking.record import Record, Sweep

MOST_SCENARIO_COLUMNS = 24
BAR_WIDTH = 30


def results_table(rankings: Sequence[Ranking], is_terse: bool = False) -> Table:
    """A row for each run, scenario by scenario.

    The terse form is for a terminal. It has fewer columns, under the names that are typed there.
    """
    rows = [(r, place, entry) for r in rankings for place, entry in enumerate(r.entries, start=1)]
    homes, entries = [ranking for ranking, _, _ in rows], [entry for _, _, entry in rows]
    results = [entry.record.result for entry in entries]
    shared, show = _shared_metric(rankings), partial(text.number, digits=4 if is_terse else 3)
    name_of = {r.metric: r.metric if is_terse else r.info.score_heading for r in rankings}
    places = [Cell(str(i), i) if e.is_clean or not is_terse else Cell("") for _, i, e in rows]
    labels = [
        Cell(text.shortened(entry.label, 160), tone="best" if entry is ranking.winner else "")
        for ranking, _, entry in rows
    ]
    statuses = [Cell(e.status, tone="" if e.status == "finished" else "bad") for e in entries]
    has_trouble = any(status.tone for status in statuses)
    scenarios = [r.scenario for r in homes] if len(rankings) > 1 else []
    # The terminal puts several scenarios in one table only if no run has a rival.
    is_ranked = not (is_terse and scenarios)
    has_status = has_trouble and not (is_terse and is_ranked)
    columns = [
        words("data" if is_terse else "scenario", scenarios, is_key=True),
        Column("" if is_terse else "rank", places if is_ranked else []),
        Column("run" if is_terse else "contender", labels, is_text=True, is_key=True),
        Column("status", statuses if has_status else [], is_text=True),
        words("ranked by", [] if shared else [name_of[r.metric] for r in homes]),
        numbers(name_of.get(shared, "error"), [entry.score for entry in entries], show),
        *(_margins(entries, is_terse) if is_ranked else ()),
    ]
    if not is_terse:
        columns.append(numbers("baseline", [ranking.baseline_error for ranking in homes]))
        columns.append(numbers("squared error over the bound", map(over_bound, results)))
    for info in metrics_for("terminal" if is_terse else "page", results, but=shared):
        values = [result.metrics.get(info.name) for result in results]
        title = info.name if is_terse else info.heading
        columns.append(numbers(title, values, show, is_detail="paper" not in info.shown_in))
    if not is_terse:
        times = [result.seconds_per_sample for result in results]
        columns.append(numbers("time per sample", times, text.duration, is_detail=True))
        columns.append(numbers("run", [entry.number for entry in entries], str, is_detail=True))
    return Table(columns, "Results", _results_caption(rankings, results, has_trouble)).filled()


def _shared_metric(rankings: Sequence[Ranking]) -> str:
    """The one that all the scores are of; empty if they are of several."""
    scored = [ranking for ranking in rankings if ranking.entries[0].score is not None]
    metric, *others = {ranking.metric for ranking in scored or rankings}
    return "" if others else metric


def _margins(entries: Sequence[Entry], is_terse: bool) -> list[Column]:
    """How far each run is behind the best, and how surely."""

    def interval(entry: Entry) -> Cell:
        if is_terse and entry.status != "finished":
            return Cell(entry.status, tone="bad")  # To save a column.
        if entry.interval:
            return Cell(text.interval(entry.interval), entry.interval[0])
        return Cell("same to rounding" if entry.tied else "" if is_terse else text.NOTHING)

    ratios = [entry.ratio for entry in entries]
    return [
        numbers("ratio" if is_terse else "×\N{NO-BREAK SPACE}best", ratios, text.ratio),
        numbers("difference", [entry.difference for entry in entries]),
        Column("95% interval", list(map(interval, entries)), is_text=is_terse),
    ]


def _results_caption(rankings: Sequence[Ranking], results: list[Result], has_trouble: bool) -> str:
    sentences = []
    if not all(ranking.by_difference for ranking in rankings):
        sentences.append(
            "“× best” is a run's error divided by the lowest on the same data, and the interval "
            "is that of this ratio."
        )
    if any(ranking.by_difference for ranking in rankings):
        sentences.append(
            "The difference is a run's score less the best on the same data, and the interval is "
            "that of this difference."
        )
    if any("bound" in result.facts for result in results):
        sentences.append("The bound is the Cramér–Rao bound, which no unbiased estimator can beat.")
    if any(ranking.baseline_error for ranking in rankings):
        baselines = names_of(ranking.baseline for ranking in rankings)
        sentences.append(f"The baseline is the error of {baselines}, on the same rows.")
    if has_trouble:
        sentences.append("The figures of a run that diverged come from the trials that did not.")
    return " ".join(sentences)


def over_bound(result: Result) -> float | None:
    """The mean squared parameter error divided by the Cramér–Rao bound."""
    error, bound = result.metrics.get("param_error"), result.facts.get("bound")
    return (error / bound["param_error"]) ** 2 if bound and error and error < 1e100 else None


def scenarios_table(rankings: Sequence[Ranking]) -> Table:
    firsts, shared = [ranking.entries[0] for ranking in rankings], _shared_metric(rankings)
    near = [
        [e.label for e in r.entries[1:] if e.tied or ratio_of(e) <= NEARLY_BEST] for r in rankings
    ]
    baselines = [ranking.baseline_error for ranking in rankings]
    columns = [
        words("scenario", [ranking.scenario for ranking in rankings], is_key=True),
        words("best", [first.label if first.is_clean else "none finished" for first in firsts]),
        numbers(
            next((r.info.score_heading for r in rankings if r.metric == shared), "error"),
            [first.score if first.is_clean else None for first in firsts],
        ),
        numbers("baseline", baselines),
        words("about as good", ["; ".join(_first_few(labels)) for labels in near]),
    ]
    close = f"within {NEARLY_BEST - 1:.0%} of the lowest error, or not clearly above it"
    if any(ranking.by_difference for ranking in rankings):
        close = "not clearly worse than the best"
    caption = f"“About as good” is {close}."
    if any(baselines):
        caption += f" The baseline is the error of {names_of(r.baseline for r in rankings)}."
    return Table(columns, "Which estimator suits which scenario", caption).filled()


def _first_few(labels: list[str], most: int = 3) -> list[str]:
    return (
        labels if len(labels) <= most else [*labels[: most - 1], f"{len(labels) - most + 1} more"]
    )


def league_table(standings: Sequence[Standing], scenarios: Sequence[str]) -> Table:
    def cell(entry: Entry | None) -> Cell:
        if entry and entry.is_clean and entry.ratio is not None:
            return shaded(entry.ratio)
        if entry is None or entry.status == "finished":
            return Cell()
        return Cell("diverged" if entry.is_barred else entry.record.result.status, math.inf, "bad")

    def shaded(ratio: float) -> Cell:
        step = np.searchsorted([NEARLY_BEST, 1.5, 3, LARGEST_RATIO], ratio)
        return Cell(text.ratio(ratio), ratio, f"ratio-{step}")

    counts = [one.finished for one in standings]
    shown = scenarios[:MOST_SCENARIO_COLUMNS]
    columns = [
        words("contender", [one.label for one in standings], is_key=True),
        Column("typical ratio", [shaded(one.typical_ratio) for one in standings]),
        Column("worst ratio", [cell(one.entries[one.worst_scenario]) for one in standings]),
        numbers("scenarios finished", counts if min(counts) < len(scenarios) else [], str),
        *(
            Column(text.shortened(name, 80), [cell(one.entries.get(name)) for one in standings])
            for name in shown
        ),
    ]
    caption = (
        "Each ratio is a contender's error divided by the lowest in that scenario (its regret), so "
        f"1 is best. The typical ratio is their geometric mean, counting none as more than "
        f"{LARGEST_RATIO}, so that no single scenario decides it."
    )
    if min(counts) < len(scenarios):
        caption += " Contenders that finished the most scenarios come first."
    if len(shown) < len(scenarios):
        caption += f" The first {len(shown)} of {len(scenarios)} scenarios have a column."
    return Table(columns, "League", caption).filled()


def search_table(key: str, metric: str, entries: Sequence[Entry], best: Record) -> Table:
    """The score against a searched setting. Its bars have a logarithmic scale, if they can."""
    scores = np.array([math.nan if entry.score is None else entry.score for entry in entries])
    if metric in LEARNING:
        # Decibels are logarithms already, and a run that bursts must not flatten the others.
        top = best.result.metrics.get(metric) or 0.0
        scores = np.clip(scores, top - BAR_WIDTH, top + BAR_WIDTH)
    elif not (scores < 0).any():
        scores = np.log(np.where(scores > 0, scores, math.nan))
    known = scores[np.isfinite(scores)]
    low, span = (known.min(), np.ptp(known) or 1.0) if known.size else (0.0, 1.0)
    bars = []
    for entry, share in zip(entries, np.nan_to_num((scores - low) / span), strict=True):
        bar = "" if entry.score is None else "#" * (1 + round(share * (BAR_WIDTH - 1)))
        trouble = "" if entry.status == "finished" else entry.status
        bars.append(f"{bar} {'best' if entry.record is best else trouble}")
    columns = [
        words(key, [text.spelled(entry.record.result.spec.value_of(key)) for entry in entries]),
        numbers(metric, [entry.score for entry in entries], partial(text.number, digits=5)),
        words("", bars),
    ]
    return Table(columns)


def summary_of_rankings(sweep: Sweep, rankings: Sequence[Ranking]) -> Summary:
    runs = text.counted(len(sweep.records), "run")
    where = rankings[0].scenario if len(rankings) == 1 else f"{len(rankings)} scenarios"
    heading = f"{sweep.title or 'Comparison'}: {runs} on {where}"
    is_long = len(sweep.records) > MOST_ROWS and 1 < len(rankings) < len(sweep.records)
    table = scenarios_table(rankings) if is_long else results_table(rankings)
    table = table.without_details().abridged(MOST_ROWS).narrowed()
    verdict = f"{sweep.finding or general_verdict(rankings)} {against_baselines(rankings)}"
    return Summary(heading, table, verdict.strip(), in_brief(rankings, "error", "warning"))
