"""One run, for a person at a terminal."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from rlslab import registry
from rlslab.cli.terminal import Screen
from rlslab.keys import key_of
from rlslab.report.naming import spelled
from rlslab.report.text import counted, number, shortened, with_errors
from rlslab.result import Note, Result

MOST_PARAMETERS = 24
MEANINGS = {
    "param_error": "RMS distance from the true parameters",
    "trace_p": "mean trace of P",
    "innovation_lag1": "autocorrelation; near 0 for white noise",
    "prediction_error": "RMS one-step error, after the start-up",
    "baseline_error": "RMS one-step error of repeating the last value",
    "holdout_baseline_error": "the same on held-out rows",
    "interval_coverage": "share of the rows within their prediction interval",
    "interval_width": "mean width of the intervals",
    "nis": "near 1 when R and Q are right",
    "diverged": "trials left out of the other figures",
    "simulation_fit": "% of the output that the input explains",
    "holdout_prediction_error": "RMS one-step error on held-out rows",
    "holdout_prediction_fit": "%",
    "holdout_tracking_error": "the same while it goes on learning",
    "holdout_tracking_fit": "%",
    "holdout_simulation_error": "RMS simulation error on held-out rows",
    "holdout_simulation_fit": "%",
}


def show_summary(screen: Screen, result: Result) -> None:
    screen.say(_headline(result), "bold")
    if "reading" in result.facts:
        screen.say(result.facts["reading"])
    screen.say()
    if "equation" in result.facts:
        screen.say(f"{result.facts['equation']}\n", indent="    ")
    _show_estimates(screen, result)
    screen.say()
    metrics = [
        (name, f"{value:.0f}" if name == "diverged" else number(value, 4), MEANINGS.get(name, ""))
        for name, value in result.metrics.items()
        if value is not None and (value or name != "diverged" or not result.measured)
    ]
    screen.table(("", "", ""), metrics, "lrl")
    if facts := list(_facts(result.facts)):
        screen.say()
        screen.table(("", ""), facts, "ll")
    if result.notes:
        screen.say()
        show_notes(screen, result.notes)


def show_notes(screen: Screen, notes: Iterable[Note]) -> None:
    for note in notes:
        word, style = ("Warning", "yellow") if note.is_warning else ("Note", "")
        screen.say(f"{word}: {note.message}", style, indent="  ")


def _headline(result: Result) -> str:
    spec = result.spec
    estimator = _with_changes("estimator", spec.estimator, spec.estimator_settings)
    if result.measured:
        return f"{estimator} on {result.facts.get('output', spec.data)}"
    size = f"{counted(result.trials, 'trial')} of {counted(result.steps, 'step')}"
    data = _with_changes("data", spec.data, spec.data_settings)
    return f"{estimator} on {data}: {size}, seed {spec.seed}"


def _with_changes(kind: str, name: str, settings: Mapping[str, Any]) -> str:
    """A plugin's name, with λ and the settings that are not at their defaults."""
    declared = registry.find(kind, name).declared()
    changes = [
        f"{key_of(kind, key).rpartition('.')[2]}={shortened(spelled(value), 30)}"
        for key, value in settings.items()
        if key == "lam" or value != declared[key].checked(declared[key].default, key)
    ]
    return f"{name} ({', '.join(changes)})" if changes else name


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


def _facts(facts: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    arx = facts.get("arx", {})
    lists = {
        "poles": [complex(*pole) for pole in arx.get("poles", ())],
        "static gain": arx.get("static_gain"),
        "time constants": arx.get("time_constants"),
    }
    for name, values in lists.items():
        if values:
            errors = arx.get(f"{name.replace(' ', '_')}_stderr")
            in_rows = name == "time constants" and not arx.get("sample_time")
            yield name, with_errors(values, errors) + " rows" * in_rows
    if arx.get("is_linearised"):
        yield "", "These hold in the middle of the fitted range."
    if arx.get("sample_time"):
        yield "sample time", f"{arx['sample_time']:.6g}"
    if "bound" in facts:
        yield "Cramér–Rao bound", f"{number(facts['bound']['param_error'], 4)} on param_error"
    theory = facts.get("theory", {})
    for name in ("param_error", "best_lambda"):
        if theory.get(name) is not None:
            yield f"{name} in theory", number(theory[name], 4)
