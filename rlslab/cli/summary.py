"""One run, for a person at a terminal."""

from collections.abc import Iterable

import numpy as np

from rlslab.cli.terminal import Screen
from rlslab.report.run_summary import fact_rows, headline, metric_rows
from rlslab.result import Note, Result
from rlslab.text import number

MOST_PARAMETERS = 24


def show_summary(screen: Screen, result: Result) -> None:
    screen.say(headline(result), "bold")
    if "reading" in result.facts:
        screen.say(result.facts["reading"])
    screen.say()
    if "equation" in result.facts:
        screen.say(f"{result.facts['equation']}\n", indent="    ")
    _show_estimates(screen, result)
    screen.say()
    screen.table(("", "", ""), metric_rows(result), "lrl")
    if facts := list(fact_rows(result.facts)):
        screen.say()
        screen.table(("", ""), facts, "ll")
    if result.notes:
        screen.say()
        show_notes(screen, result.notes)


def show_notes(screen: Screen, notes: Iterable[Note]) -> None:
    for note in notes:
        word, style = ("Warning", "yellow") if note.is_warning else ("Note", "")
        screen.say(f"{word}: {note.message}", style, indent="  ")


def _show_estimates(screen: Screen, result: Result) -> None:
    digits = 4 if np.iscomplexobj(result.theta) else 7 if result.measured else 5
    title = "mean estimate" if result.trials > 1 else "estimate"
    columns = {title: [number(value, digits) for value in result.theta.tolist()]}
    if result.truth is not None:
        columns["truth"] = [number(value, digits) for value in result.truth.tolist()]
    if np.isfinite(result.stderr).any():
        columns["std. error"] = [number(value, 4) for value in result.stderr.tolist()]
    if "spread" in result.diagnostics:
        columns["spread over trials"] = [
            number(v, 4) for v in result.diagnostics["spread"].tolist()
        ]
    rows = list(zip(result.names, *columns.values(), strict=False))
    screen.table(("parameter", *columns), rows[:MOST_PARAMETERS], "l" + "r" * len(columns))
    if len(rows) > MOST_PARAMETERS:
        screen.say(f"  and {len(rows) - MOST_PARAMETERS} more, which format=json lists")
