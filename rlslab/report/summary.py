"""A result or a ranking in a few lines, for a Python prompt and for a notebook."""

import html
from collections.abc import Sequence
from dataclasses import dataclass, field

from rlslab import text
from rlslab.ranking.baseline import baseline_of
from rlslab.ranking.league import against_baselines, general_verdict
from rlslab.ranking.ranking import Ranking
from rlslab.report import text_tables
from rlslab.report.figures.drawn import Drawn
from rlslab.report.remarks import in_brief
from rlslab.result import Result
from rlslab.tracking.record import Sweep

MOST_ROWS = 12
_ERRORS = (
    "param_error",
    "prediction_error",
    "holdout_prediction_error",
    "holdout_simulation_fit",
    "interval_coverage",
)


@dataclass(frozen=True)
class Summary:
    heading: str
    columns: Sequence[text_tables.Column] = ()
    closing: str = ""
    warnings: Sequence[str] = field(default_factory=list)

    def as_text(self) -> str:
        padded = []
        for column, cells in zip(self.columns, self._cells, strict=True):
            width = max(map(len, cells))
            padded.append(
                [cell.ljust(width) if column.is_text else cell.rjust(width) for cell in cells]
            )
        rows = ["  " + "  ".join(row).rstrip() for row in zip(*padded, strict=True)]
        return "\n".join([self.heading, *rows, *self._paragraphs])

    def as_html(self) -> str:
        rows = "".join(
            "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row) + "</tr>"
            for place, row in enumerate(zip(*self._cells, strict=True))
            for tag in ["td" if place else "th"]
        )
        paragraphs = "".join(f"<p>{html.escape(one)}</p>" for one in self._paragraphs)
        return f"<p><b>{html.escape(self.heading)}</b></p><table>{rows}</table>{paragraphs}"

    @property
    def _cells(self) -> list[list[str]]:
        return [
            [column.title, *(text.shortened(cell.text, 60) for cell in column.cells[:MOST_ROWS])]
            for column in self.columns
        ]

    @property
    def _paragraphs(self) -> list[str]:
        left_out = len(self.columns[0].cells) - MOST_ROWS if self.columns else 0
        warnings = [f"Warning: {one}" for one in self.warnings]
        more = [f"… and {text.counted(left_out, 'more row')}"] * (left_out > 0)
        return [*more, *filter(None, [self.closing]), *warnings]


def summary_of(result: Result) -> Summary:
    spec = result.spec
    heading = f"Result of {spec.estimator} on {result.facts.get('output', spec.data)}"
    if result.status == "failed":
        return Summary(heading, closing=f"It failed: {result.error}")
    size = text.counted(result.steps, "row" if result.measured else "step")
    size = size if result.measured else f"{text.counted(result.trials, 'trial')} of {size}"
    lam = spec.value_of("lambda")
    heading += f" ({size}{'' if lam is None else f', lambda={lam:g}'})"
    table = text_tables.estimates_table([Drawn("estimate", "", result)])
    metrics = {name: result.metrics.get(name) for name in _ERRORS}
    errors = ", ".join(f"{k} {text.number(v, 4)}" for k, v in metrics.items() if v is not None)
    if baseline := baseline_of([result], "prediction_error"):
        errors += f". {baseline.sentence}"
    return Summary(
        heading, table.columns, errors, [n.message for n in result.notes if n.is_warning]
    )


def summary_of_rankings(sweep: Sweep, rankings: Sequence[Ranking]) -> Summary:
    runs = text.counted(len(sweep.records), "run")
    where = rankings[0].scenario if len(rankings) == 1 else f"{len(rankings)} scenarios"
    heading = f"{sweep.title or 'Comparison'}: {runs} on {where}"
    table = text_tables.results_table(sweep.records, rankings)
    if len(sweep.records) > MOST_ROWS and 1 < len(rankings) < len(sweep.records):
        table = text_tables.scenarios_table(rankings)
    verdict = f"{sweep.finding or general_verdict(rankings)} {against_baselines(rankings)}"
    columns = [column for column in table.columns if not column.is_detail]
    return Summary(heading, columns, verdict.strip(), in_brief(rankings, "error", "warning"))
