"""A study's own answer: text with numbers from its runs, and the conditions that make it true."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from jinja2 import StrictUndefined, TemplateError, TemplateSyntaxError, Undefined, meta
from jinja2.sandbox import SandboxedEnvironment

from rlslab import text
from rlslab.errors import InputError, suggest
from rlslab.metrics.builtin import DECLARED
from rlslab.ranking import naming
from rlslab.ranking.league import general_verdict
from rlslab.ranking.ranking import Entry, Ranking, rank
from rlslab.report.ranking_tables import over_bound
from rlslab.tracking.record import Sweep

PARTS = ("text", "names", "conditions", "figure")
_GIVEN = ("run", "best", "worst", "each", "ratios", "verdict", "abs", "min", "max")


class UnsupportedError(Exception):
    """The runs do not bear the finding out. The message says why."""


@dataclass(frozen=True)
class Finding:
    text: str
    """A Jinja template."""
    names: dict[str, str] = field(default_factory=dict)
    """Expressions, each of which may use the names before it."""
    conditions: tuple[str, ...] = ()
    figure: str | None = None
    """The name of the figure that shows it."""
    rank_by: str | None = None
    """The metric that its study names."""

    def added_to(self, sweep: Sweep) -> Sweep:
        """The sweep with this finding, or with the reason why its runs do not support it."""
        try:
            stated = self._stated(rank(sweep.records, sweep.rank_by))
        except UnsupportedError as cause:
            reason = f"The study's own finding does not apply to these runs: {cause}."
            return replace(sweep, no_finding=text.shortened(reason, 500))
        return replace(sweep, finding=stated, first_figure=self.figure)

    def _stated(self, rankings: Sequence[Ranking]) -> str:
        if others := {one.metric for one in rankings} - {*DECLARED, self.rank_by}:
            raise UnsupportedError(f"it was not written for a ranking by {min(others)}")
        known = _vocabulary(rankings)
        for name, expression in self.names.items():
            known[name] = _value(expression, known)
        for condition in self.conditions:
            if not _value(condition, known):
                raise UnsupportedError(f"its condition `{condition}` does not hold")
        words = _tried("its text", lambda: _JINJA.from_string(self.text).render(known))
        return " ".join(words.split())


def finding_of(content: Any, rank_by: str | None = None) -> Finding:
    """From a study file's `finding`. All that can be checked without the runs is checked here."""
    content = {"text": content} if isinstance(content, str) else content
    if not isinstance(content, dict) or not isinstance(content.get("text"), str):
        raise InputError("the finding needs a `text`. See docs/studies.md for the format.")
    if part := min(map(str, content.keys() - set(PARTS)), default=None):
        raise InputError(f"a finding has no part '{part}'. {suggest(part, PARTS)}")
    names, conditions = content.get("names") or {}, content.get("conditions") or []
    conditions = [conditions] if isinstance(conditions, str) else conditions
    if not isinstance(names, dict):
        raise InputError('the finding\'s names must be lines like `ls: run("Least squares")`.')
    if not isinstance(conditions, list) or any(isinstance(c, dict | list) for c in conditions):
        raise InputError("the finding's conditions must be lines like `- ls.ratio > 2`.")
    finding = Finding(
        content["text"],
        {str(name): str(expression) for name, expression in names.items()},
        tuple(map(str, conditions)),
        None if content.get("figure") is None else str(content["figure"]),
        rank_by,
    )
    known = list(_GIVEN)
    for name, expression in finding.names.items():
        _check(expression, f"{{{{ {expression} }}}}", known)
        known.append(name)
    for condition in finding.conditions:
        _check(condition, f"{{{{ {condition} }}}}", known)
    _check("text", finding.text, known)
    return finding


def _check(part: str, template: str, known: Sequence[str]) -> None:
    try:
        _JINJA.from_string(template)  # Only compiling finds an unknown filter.
        used = meta.find_undeclared_variables(_JINJA.parse(template))
    except TemplateSyntaxError as error:
        raise InputError(
            f"the finding's `{part}` cannot be read: {str(error.message).rstrip('.')}."
        ) from None
    if name := min(used.difference(known), default=None):
        raise InputError(
            f"the finding's `{part}` uses '{name}', which is not defined. {suggest(name, known)}"
        )


class _Setting(float):
    """A number that is shown as it was typed, where a measured one is rounded."""


def _shown(value: Any) -> Any:
    if isinstance(value, _Setting):
        return text.spelled(float(value))
    if isinstance(value, _Run):
        return value["label"]
    if isinstance(value, float):
        if not math.isfinite(value):
            raise UnsupportedError("one of its numbers is not finite")
        return text.number(value)
    return value


def _digits(value: float, digits: int) -> str:
    rounded = float(f"{value:.{digits}g}")
    return (
        f"{rounded:,.0f}" if 1 <= abs(rounded) < 1e6 and rounded % 1 == 0 else text.spelled(rounded)
    )


class _Sandbox(SandboxedEnvironment):
    def getattr(self, obj: Any, attribute: str) -> Any:
        """Of a run, an expression reads only the values."""
        return obj[attribute] if isinstance(obj, _Run) else super().getattr(obj, attribute)


_JINJA = _Sandbox(undefined=StrictUndefined, finalize=_shown)
_JINJA.globals.clear()
_JINJA.filters |= {"digits": _digits, "percent": lambda share: f"{100 * share:.0f}%"}


def _value(expression: str, known: Mapping[str, Any]) -> Any:
    def evaluate() -> Any:
        value = _JINJA.compile_expression(expression, undefined_to_none=False)(known)
        return bool(value) if isinstance(value, Undefined) else value  # Raises, with the cause.

    return _tried(f"`{expression}`", evaluate)


def _tried(what: str, evaluate: Callable[[], Any]) -> Any:
    try:
        return evaluate()
    except (TemplateError, ArithmeticError, LookupError, TypeError, ValueError) as error:
        raise UnsupportedError(f"{what} cannot be evaluated ({error})") from None


class _Run:
    """What an expression can read of a run: its standing, its metrics and its settings."""

    def __init__(self, entry: Entry, ranking: Ranking) -> None:
        record, result = entry.record, entry.record.result
        settings = naming.size_settings(record) | naming.data_settings(record)
        settings |= naming.estimator_settings(record)
        settings |= {key.rpartition(".")[2]: value for key, value in settings.items()}
        low, high = entry.interval or (None, None)
        theory, baseline = result.facts.get("theory", {}), ranking.baseline_error
        self.is_clean, self.info = entry.is_clean, result.metric_info(ranking.metric)
        self.labels = {entry.label, record.label, ranking.scenario, record.scenario}
        self.values = {
            **{k: _Setting(v) if isinstance(v, float) else v for k, v in settings.items()},
            **result.metrics,
            "label": entry.label,
            "scenario": ranking.scenario,
            "error": entry.score,
            "ratio": entry.ratio,
            "ratio_low": low,
            "ratio_high": high,
            "wins": entry is ranking.winner,
            "over_baseline": entry.score / baseline if entry.score and baseline else None,
            "over_bound": over_bound(result),
            "theory": theory.get("param_error"),
            "best_lambda": theory.get("best_lambda"),
            "seconds_per_sample": result.seconds_per_sample,
        }

    def __getitem__(self, name: str) -> Any:
        if self.values.get(name) is None:
            raise UnsupportedError(f"the run {self.values['label']} has no {name}")
        return self.values[name]

    def matches(self, labels: Sequence[str], settings: Mapping[str, Any]) -> bool:
        same = (text.spelled(self.values.get(k)) == text.spelled(v) for k, v in settings.items())
        return self.labels >= set(labels) and all(same)

    def loss(self) -> float:
        return self.info.loss(self["error"])


def _vocabulary(rankings: Sequence[Ranking]) -> dict[str, Any]:
    runs = [_Run(entry, ranking) for ranking in rankings for entry in ranking.entries]

    def matching(labels: Sequence[str], settings: Mapping[str, Any]) -> tuple[list[_Run], str]:
        pairs = (f"{key}={text.spelled(value)}" for key, value in settings.items())
        asked = " and ".join([*(f"'{label}'" for label in labels), *pairs]) or "it"
        if found := [run for run in runs if run.matches(labels, settings)]:
            return found, asked
        raise UnsupportedError(f"no run matches {asked}")

    def each(*labels: str, **settings: Any) -> list[_Run]:
        found, asked = matching(labels, settings)
        if not all(run.is_clean for run in found):
            raise UnsupportedError(f"a run that matches {asked} diverged or failed")
        return found

    def run(*labels: str, **settings: Any) -> _Run:
        found, asked = matching(labels, settings)
        if len(found) > 1:
            raise UnsupportedError(f"{len(found)} runs match {asked}, where it needs one")
        return each(*labels, **settings)[0]

    def best(*labels: str, **settings: Any) -> _Run:
        clean = [run for run in matching(labels, settings)[0] if run.is_clean]
        return min(clean or each(*labels, **settings), key=_Run.loss)

    def worst(*labels: str, **settings: Any) -> _Run:
        return max(each(*labels, **settings), key=_Run.loss)

    def ratios(label: str, rival: str) -> list[float]:
        return [one["error"] / run(rival, one["scenario"])["error"] for one in each(label)]

    given = (run, best, worst, each, ratios, general_verdict(rankings), abs, min, max)
    return dict(zip(_GIVEN, given, strict=True))
