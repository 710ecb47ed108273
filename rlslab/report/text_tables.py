"""Tables for people, described once for the page, LaTeX and Markdown."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rlslab import text
from rlslab.ranking import naming
from rlslab.ranking.criteria import WORDS
from rlslab.ranking.league import LARGEST_RATIO, NEARLY_BEST, Standing, ratio_of
from rlslab.ranking.ranking import Entry, Ranking
from rlslab.report.figures.drawn import Drawn
from rlslab.report.model_summary import ModelSummary
from rlslab.result import METRICS, Result
from rlslab.tracking.record import Record

MOST_SCENARIO_COLUMNS = 24
MOST_PARAMETERS = 30
_NOTHING = "–"


@dataclass(frozen=True)
class Cell:
    text: str
    order: float | None = None
    """What it sorts by, where that is a number."""
    tone: str = ""
    """"best", "bad", or "ratio-N" with N from 0 to 4."""


@dataclass(frozen=True)
class Column:
    title: str
    cells: list[Cell]
    is_text: bool = False
    is_detail: bool = False
    """Left out where the table has to fit a printed page."""
    is_key: bool = False
    """It names the rows, so each part of a table that is split repeats it."""

    @property
    def texts(self) -> list[str]:
        return [self.title, *(cell.text for cell in self.cells)]


@dataclass(frozen=True)
class TextTable:
    title: str
    caption: str
    columns: list[Column]

    @property
    def rows(self) -> list[tuple[Cell, ...]]:
        return list(zip(*(column.cells for column in self.columns), strict=True))


def _words(title: str, texts: Sequence[str]) -> Column:
    cells = [Cell(text.shortened(one, 160)) for one in texts]
    return Column(title, cells, is_text=True, is_key=title in ("scenario", "contender"))


def _numbers(
    title: str, values: Sequence[float | None], show: Callable[..., str] = text.number
) -> Column:
    return Column(title, [_number(value, show) for value in values])


def _number(value: float | None, show: Callable[..., str], tone: str = "") -> Cell:
    return Cell(show(value), None if value is None or math.isnan(value) else float(value), tone)


def _table(title: str, caption: str, columns: Sequence[Column]) -> TextTable:
    """Without the columns that have nothing to show."""
    filled = [c for c in columns if any(cell.text not in ("", _NOTHING) for cell in c.cells)]
    return TextTable(title, caption, filled)


def results_table(records: Sequence[Record], rankings: Sequence[Ranking]) -> TextTable:
    run_numbers = {id(record): number for number, record in enumerate(records, start=1)}
    rows = [(r, place, entry) for r in rankings for place, entry in enumerate(r.entries, start=1)]
    entries = [entry for _, _, entry in rows]
    results = [entry.record.result for entry in entries]
    ranked_by = {ranking.metric for ranking in rankings}
    is_uniform = len(ranked_by) == 1
    error = WORDS[rankings[0].metric] if is_uniform else "error"
    extra = dict.fromkeys(name for r in results for name in r.metrics if name not in METRICS)
    extra = {name: None for name in extra if {name} != ranked_by and "baseline" not in name}
    usual = ["prediction_error", "trace_p", "nis", "innovation_var", "innovation_lag1"]
    metrics = [*sorted(extra), *(name for name in usual if {name} != ranked_by)]
    is_clean = all(entry.status == "finished" for entry in entries)
    labels = [
        Cell(text.shortened(entry.label, 160), tone="best" if entry is ranking.winner else "")
        for ranking, _, entry in rows
    ]
    main = {"holdout_prediction_error", "holdout_simulation_error", "interval_coverage"}
    details = {"run", "time per sample", *(_heading(name) for name in metrics if name not in main)}
    baselines = [ranking.baseline_error for ranking, _, _ in rows]
    columns = [
        _words("scenario", [r.scenario if len(rankings) > 1 else "" for r, _, _ in rows]),
        _numbers("rank", [place for _, place, _ in rows], str),
        Column("contender", labels, is_text=True, is_key=True),
        Column("status", [] if is_clean else list(map(_status, entries)), is_text=True),
        _words("ranked by", ["" if is_uniform else WORDS[r.metric] for r, _, _ in rows]),
        _numbers(error, [entry.score for entry in entries]),
        _numbers("×\N{NO-BREAK SPACE}best", [entry.ratio for entry in entries], text.ratio),
        Column("95% interval", list(map(_interval, entries))),
        _numbers("baseline", baselines),
        _numbers("squared error over the bound", list(map(over_bound, results))),
        *(_numbers(_heading(name), [r.metrics.get(name) for r in results]) for name in metrics),
        _numbers("time per sample", [r.seconds_per_sample for r in results], text.duration),
        _numbers("run", [run_numbers[id(entry.record)] for entry in entries], str),
    ]
    caption = (
        "“× best” is a run's error divided by the lowest on the same data, and the interval is "
        "that of this ratio."
    )
    if any("bound" in result.facts for result in results):
        caption += " The bound is the Cramér–Rao bound, which no unbiased estimator can beat."
    if any(baselines):
        caption += " The baseline is the error of repeating the last value, on the same rows."
    if not is_clean:
        caption += " The figures of a run that diverged come from the trials that did not."
    return _table("Results", caption, [replace(c, is_detail=c.title in details) for c in columns])


def over_bound(result: Result) -> float | None:
    """The mean squared parameter error divided by the Cramér–Rao bound."""
    error, bound = result.metrics.get("param_error"), result.facts.get("bound")
    return (error / bound["param_error"]) ** 2 if bound and error and error < 1e100 else None


def _heading(metric: str) -> str:
    words = metric.replace("_", " ").replace("holdout", "held-out")
    special = {"trace_p": "tr(P)", "innovation_var": "innovation variance"}
    special["innovation_lag1"] = "lag-1 autocorrelation"
    return special.get(metric, f"{words} (%)" if metric.endswith("_fit") else words)


def _status(entry: Entry) -> Cell:
    return Cell(entry.status, tone="" if entry.status == "finished" else "bad")


def _interval(entry: Entry) -> Cell:
    if entry.interval is None:
        return Cell("same to rounding" if entry.tied else _NOTHING)
    return Cell(text.interval(entry.interval), entry.interval[0])


def scenarios_table(rankings: Sequence[Ranking]) -> TextTable:
    firsts = [ranking.entries[0] for ranking in rankings]
    ranked_by = {WORDS[ranking.metric] for ranking in rankings}
    near = [
        [e.label for e in r.entries[1:] if e.tied or ratio_of(e) <= NEARLY_BEST] for r in rankings
    ]
    baselines = [ranking.baseline_error for ranking in rankings]
    columns = [
        _words("scenario", [ranking.scenario for ranking in rankings]),
        _words("best", [first.label if first.is_clean else "none finished" for first in firsts]),
        _numbers(
            ranked_by.pop() if len(ranked_by) == 1 else "error",
            [first.score if first.is_clean else None for first in firsts],
        ),
        _numbers("baseline", baselines),
        _words("about as good", ["; ".join(_first_few(labels)) for labels in near]),
    ]
    caption = (
        f"“About as good” is within {NEARLY_BEST - 1:.0%} of the lowest error, or not clearly "
        "above it."
    )
    if any(baselines):
        caption += " The baseline is the error of repeating the last value."
    return _table("Which estimator suits which scenario", caption, columns)


def _first_few(labels: list[str], most: int = 3) -> list[str]:
    return (
        labels if len(labels) <= most else [*labels[: most - 1], f"{len(labels) - most + 1} more"]
    )


def league_table(standings: Sequence[Standing], scenarios: Sequence[str]) -> TextTable:
    def cell(entry: Entry | None) -> Cell:
        if entry is None or not entry.is_clean or entry.ratio is None:
            word = entry.record.result.status.replace("finished", _NOTHING) if entry else _NOTHING
            word = "diverged" if entry and entry.is_barred else word
            return Cell(word, None if word == _NOTHING else math.inf, "bad" * (word != _NOTHING))
        return shaded(entry.ratio)

    def shaded(ratio: float) -> Cell:
        step = np.searchsorted([NEARLY_BEST, 1.5, 3, LARGEST_RATIO], ratio)
        return _number(ratio, text.ratio, f"ratio-{step}")

    counts = [one.finished for one in standings]
    shown = scenarios[:MOST_SCENARIO_COLUMNS]
    columns = [
        _words("contender", [one.label for one in standings]),
        Column("typical ratio", [shaded(one.typical_ratio) for one in standings]),
        Column("worst ratio", [cell(one.entries[one.worst_scenario]) for one in standings]),
        _numbers("scenarios finished", counts if min(counts) < len(scenarios) else [], str),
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
    return _table("League", caption, columns)


def estimates_table(drawn: Sequence[Drawn]) -> TextTable:
    names = list(dict.fromkeys(name for run in drawn for name in run.result.names))
    shown = names[:MOST_PARAMETERS]

    def column(title: str, result: Result, is_truth: bool = False) -> Column:
        nothing = np.empty(0)
        values = result.theta if not is_truth else nothing if result.truth is None else result.truth
        stderr = nothing if is_truth else result.stderr
        spread = nothing if is_truth else result.diagnostics.get("spread", nothing)
        cells = {}
        for i, (name, value) in enumerate(zip(result.names, values.tolist(), strict=False)):
            words = text.number(value, 4)
            for form, errors in ((" ± {}", stderr), (" (spread {})", spread)):
                if i < len(errors) and np.isfinite(errors[i]):
                    words += form.format(text.number(float(errors[i].real), 2))
            cells[name] = Cell(words, _number(value.real, str).order)
        return Column(text.shortened(title, 80), [cells.get(n, Cell(_NOTHING)) for n in shown])

    knowing = max(
        drawn, key=lambda run: (run.result.truth is not None, len(run.result.names))
    ).result
    columns = [
        _words("parameter", shown),
        column("truth", knowing, is_truth=True),
        *(column(run.name, run.result) for run in drawn),
    ]
    caption = "With one standard error, where the estimator has one."
    if knowing.trials > 1:
        caption += " Both are means over the trials."
    if any("spread" in run.result.diagnostics for run in drawn):
        caption += (
            " The spread is the estimate's measured standard deviation over the trials, which the "
            "standard error should match."
        )
    if len(shown) < len(names):
        caption += f" The first {len(shown)} of {len(names)}; results.csv has them all."
    return _table("Final estimates", caption, columns)


def runners_up_table(model: ModelSummary) -> TextTable | None:
    if not model.runners_up:
        return None
    names, sizes, ratios = zip(*model.runners_up, strict=True)
    columns = [
        _words("model", names),
        _numbers("parameters", sizes, str),
        _numbers("error / chosen model's", ratios),
    ]
    criterion = model.result.facts["identify"]["criterion"]
    caption = (
        f"By their {criterion} on the fitted rows. The chosen model is the simplest that is about "
        "as good as the best."
    )
    return _table("Runners-up", caption, columns)


def whiteness_table(drawn: Sequence[Drawn]) -> TextTable:
    runs = [run for run in drawn if "whiteness" in run.result.facts]
    tests = [run.result.facts["whiteness"] for run in runs]
    chances = [test.get("p_value") for test in tests]
    findings = ["" if p is None else "coloured" if p < 0.05 else "may be white" for p in chances]
    columns = [
        _words("contender", [run.name for run in runs]),
        _numbers("statistic", [test.get("statistic") for test in tests]),
        _numbers("lags", [test.get("lags") for test in tests], naming.spelled),
        _numbers(
            "p-value", chances, lambda p: "< 1e-6" if p is not None and p < 1e-6 else text.number(p)
        ),
        _words("at the 5% level", findings),
    ]
    caption = "A small p-value says that the innovations still hold something predictable."
    return _table("Whiteness test", caption, columns)


def dynamics_table(drawn: Sequence[Drawn]) -> TextTable:
    runs = [run for run in drawn if "arx" in run.result.facts]
    models = [run.result.facts["arx"] for run in runs]

    def lists(key: str) -> Column:
        cells = [text.with_errors(one.get(key, ()), one.get(f"{key}_stderr")) for one in models]
        return _words(key.replace("_", " "), cells)

    poles = [[complex(*pole) for pole in model.get("poles", ())] for model in models]
    columns = [
        _words("contender", [run.name for run in runs]),
        _words("poles", [text.with_errors(own, None) for own in poles]),
        lists("static_gain"),
        lists("time_constants"),
        _numbers("sample time", [model.get("sample_time") for model in models]),
    ]
    caption = (
        "A static gain for each input. Times are in the time column's unit, in seconds for dates, "
        "and otherwise in rows."
    )
    return _table("Poles, gain and time constants", caption, columns)
