"""Several runs, for a person at a terminal: the ranked table, and the curve of a search."""

import math
from collections import defaultdict

from rlslab import text
from rlslab.cli.terminal import Screen
from rlslab.lab.comparison import Comparison
from rlslab.lab.search import Search
from rlslab.ranking.league import against_baselines, general_verdict, league
from rlslab.ranking.naming import spelled
from rlslab.ranking.ranking import Entry, Ranking
from rlslab.report import text_tables
from rlslab.report.remarks import in_brief

MOST_ROWS = 40
MOST_LINES = 32
"""Of tables for each scenario. A longer sweep is summed up instead."""
MOST_MESSAGES = 8
BAR_WIDTH = 30
HELD_OUT = ("holdout_simulation_fit", "holdout_prediction_fit")


def show_standings(screen: Screen, found: Comparison) -> None:
    sweep, rankings = found.sweep, found.rankings
    if sweep.title:
        screen.say(sweep.title, "bold")
    if sweep.question:
        screen.say(sweep.question)
    if sweep.title or sweep.question:
        screen.say()
    if len(rankings) == 1:
        _show_ranking(screen, rankings[0])
    elif len(sweep.records) == len(rankings):
        _show_scenarios(screen, rankings)
    elif len(sweep.records) + 3 * len(rankings) <= MOST_LINES:
        for ranking in rankings:
            _show_ranking(screen, ranking, is_one_of_several=True)
    else:
        _show_league(screen, rankings)
    screen.say(sweep.finding or general_verdict(rankings), "bold")
    for remark in filter(None, [against_baselines(rankings), sweep.no_finding]):
        screen.say(remark)


def show_warnings(screen: Screen, found: Comparison) -> None:
    for message in in_brief(found.rankings, "warning"):
        screen.say(f"Warning: {message}", "yellow", indent="  ")


def show_failures(screen: Screen, found: Comparison) -> None:
    """Each message once, with the runs that it stopped."""
    stopped = defaultdict(list)
    failures = any(record.result.status == "failed" for record in found.records)
    rankings = found.rankings if failures else []
    for ranking in rankings:
        where = f" on {ranking.scenario}" if len(rankings) > 1 else ""
        for entry in ranking.entries:
            if entry.record.result.status == "failed":
                stopped[entry.record.result.error].append(entry.label + where)
    for message, labels in list(stopped.items())[:MOST_MESSAGES]:
        screen.say(f"Failed: {text.listed(labels)}: {message}", "red", indent="  ")
    if len(stopped) > MOST_MESSAGES:
        screen.say(f"The report has {len(stopped) - MOST_MESSAGES} more such messages.")


def show_curve(screen: Screen, search: Search) -> None:
    """The error against the searched setting, with bars on a logarithmic scale."""
    scores = [entry.score for entry in search.entries if entry.score]
    low, high = min(scores, default=1.0), max(scores, default=1.0)
    rows = []
    for entry in search.entries:
        share = math.log(entry.score / low, high / low) if entry.score and high > low else 0
        bar = "" if entry.score is None else "#" * (1 + round(share * (BAR_WIDTH - 1)))
        remark = "best" if entry.record is search.best else _trouble(entry)
        value = spelled(search.value(entry.record))
        rows.append((value, text.number(entry.score, 5), f"{bar} {remark}"))
    screen.table((search.key, search.metric, ""), rows, "lrl")


def _show_ranking(screen: Screen, ranking: Ranking, is_one_of_several: bool = False) -> None:
    # Runs in trouble are ranked last, and must not be the ones that are cut.
    clean = [entry for entry in ranking.entries if entry.is_clean]
    entries = clean[:MOST_ROWS] + [e for e in ranking.entries if not e.is_clean][:MOST_ROWS]
    # One-step errors flatter a biased model, so a held-out score is shown beside them.
    scores = [entry.record.result.metrics for entry in entries]
    held_out = [name for name in HELD_OUT if any(name in metrics for metrics in scores)][:1]
    beside = held_out + ["interval_coverage"] * any("interval_coverage" in own for own in scores)
    rows = [
        (
            str(place) if entry.is_clean else "",
            entry.label,
            text.number(entry.score, 4),
            text.ratio(entry.ratio),
            _trouble(entry) or (text.interval(entry.interval) if entry.interval else ""),
            *(text.number(entry.record.result.metrics.get(name), 4) for name in beside),
        )
        for place, entry in enumerate(entries, start=1)
    ]
    screen.say(ranking.scenario, "bold")
    header = ("", "run", ranking.metric, "ratio", "95% interval", *beside)
    screen.table(header, rows, "rlrrl" + "r" * len(beside))
    if ranking.baseline and is_one_of_several:
        screen.say(f"  {ranking.against_baseline}", indent="  ")
    if len(entries) < len(ranking.entries):
        screen.say(f"  and {len(ranking.entries) - len(entries)} more in the report")
    screen.say()


def _show_league(screen: Screen, rankings: list[Ranking]) -> None:
    """In place of a table for each scenario."""
    tables = [text_tables.scenarios_table(rankings)]
    if standings := league(rankings):
        tables.append(text_tables.league_table(standings, []))
    for table in tables:
        rows = [[cell.text for cell in row] for row in table.rows]
        sides = "".join("l" if column.is_text else "r" for column in table.columns)
        screen.say(table.title, "bold")
        screen.table([column.title for column in table.columns], rows[:MOST_ROWS], sides)
        if len(rows) > MOST_ROWS:
            screen.say(f"  and {len(rows) - MOST_ROWS} more in the report")
        screen.say(table.caption, "dim")
        screen.say()


def _show_scenarios(screen: Screen, rankings: list[Ranking]) -> None:
    """A sweep over data alone: one table, since no run has a rival on its own data."""
    ordered = sorted(
        rankings, key=lambda r: (not r.entries[0].is_clean, r.metric, r.entries[0].score or 0)
    )
    clean = sum(ranking.entries[0].is_clean for ranking in ordered)
    shown = ordered[: min(clean, MOST_ROWS)] + ordered[clean:][:MOST_ROWS]
    metrics = dict.fromkeys(ranking.metric for ranking in ordered[: clean or 1])
    rows = [
        (
            ranking.scenario,
            entry.label,
            text.number(entry.score, 4),
            _trouble(entry) or (ranking.metric if len(metrics) > 1 else ""),
        )
        for ranking in shown
        for entry in ranking.entries
    ]
    screen.table(
        ("data", "run", "error" if len(metrics) > 1 else ordered[0].metric, ""), rows, "llrl"
    )
    if len(shown) < len(ordered):
        screen.say(f"  and {len(ordered) - len(shown)} more in the report")
    for ranking in (ranking for ranking in shown if ranking.baseline):
        screen.say(f"{ranking.scenario}: {ranking.against_baseline}", indent="  ")
    screen.say()


def _trouble(entry: Entry) -> str:
    return "" if entry.status == "finished" else entry.status
