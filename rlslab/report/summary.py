"""What a run found, for people: its tables, and the few lines that sum it up."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rlslab import registry, text
from rlslab.keys import key_of
from rlslab.metrics.base import MetricInfo
from rlslab.metrics.builtin import DECLARED
from rlslab.ranking.baseline import baseline_of
from rlslab.report import taps
from rlslab.report.dynamics import DynamicsInWords
from rlslab.result import METRICS, FinalValues, Result, tap_groups
from rlslab.result_types import RunnerUp, Spread
from rlslab.selection.cautions import fit_of_whole, main_score
from rlslab.tables import Cell, Column, Summary, Table, listing, numbers, order_of, words

MOST_ROWS = 12
"""Of a table at a Python prompt."""
MOST_PARAMETERS = 30
_STRUCTURES = {"oe": "output error", "armax": "ARMAX", "bj": "Box–Jenkins"}

Runs = Mapping[str, Result]
"""By the names under which they are shown."""


def headline(result: Result) -> str:
    spec = result.spec
    estimator = _with_changes("estimator", spec.estimator, spec.estimator_settings)
    if result.measured:
        return f"{estimator} on {result.facts.get('output', spec.data)}"
    size = f"{text.counted(result.trials, 'trial')} of {text.counted(result.steps, 'step')}"
    data = _with_changes("data", spec.data, spec.data_settings)
    return f"{estimator} on {data}: {size}, seed {spec.seed}"


def _with_changes(kind: str, name: str, settings: Mapping[str, Any]) -> str:
    """A plugin's name, with λ and the settings that are not at their defaults."""
    declared = registry.find(kind, name).declared()
    changes = [
        f"{key_of(kind, key).rpartition('.')[2]}={text.shortened(text.spelled(value), 30)}"
        for key, value in settings.items()
        if (key == "lam" and "half_life" not in settings)
        or value != declared[key].checked(declared[key].default, key)
    ]
    return f"{name} ({', '.join(changes)})" if changes else name


def summary_of(result: Result) -> Summary:
    spec = result.spec
    heading = f"Result of {spec.estimator} on {result.facts.get('output', spec.data)}"
    if result.status == "failed":
        return Summary(heading, closing=f"It failed: {result.error}")
    unit = "sample" if "filter" in result.facts else "row"
    size = text.counted(result.steps, unit if result.measured else "step")
    size = size if result.measured else f"{text.counted(result.trials, 'trial')} of {size}"
    if (lam := spec.forgetting_factor) is not None:
        size += f", lambda={lam:g}"
    elif half_life := spec.value_of("estimator.half_life"):
        size += f", half_life={text.spelled(half_life)}"
    heading += f" ({size})"
    table = estimates_table({"estimate": result}, MOST_ROWS).narrowed()
    table = replace(table, left_out=max(len(taps.single_names(result)) - MOST_ROWS, 0))
    shown = (info.name for info in metrics_for("result", [result]))
    errors = ", ".join(f"{name} {text.number(result.metrics[name], 4)}" for name in shown)
    if baseline := baseline_of([result], "prediction_error"):
        errors += f". {baseline.sentence}"
    more = [*_constraint_lines(result), *_plant_lines(result)]
    lines = [f"{name}: {value}" for name, value in taps.lines(result)]
    lines += [errors, *(f"{name}: {value}" for name, value in more)]
    return Summary(heading, table, "\n".join(lines), _warnings(result))


def _plant_lines(result: Result) -> list[tuple[str, str]]:
    """The dynamics of a measured model with inputs."""
    return DynamicsInWords(result).lines if result.facts.get("arx", {}).get("inputs") else []


def _constraint_lines(result: Result) -> list[tuple[str, str]]:
    if "constraints" not in result.facts:
        return []
    active = result.facts["constraints"]["active"]
    texts = [one + _in_trials(result, count) for one, count in active.items()]
    return [("active constraints", text.listed(texts, 8) if texts else "none")]


def _bound_marks(result: Result) -> dict[str, str]:
    held = result.facts["constraints"]["at_bound"] if "constraints" in result.facts else {}
    return {name: "at bound" + _in_trials(result, count) for name, count in held.items()}


def _in_trials(result: Result, count: int) -> str:
    return f" in {count} of {result.trials} trials" if result.trials > 1 else ""


def _final_cells(result: Result) -> dict[str, Cell]:
    """Each parameter and derived quantity, with its errors."""
    names, values, stderr, _ = FinalValues.of(result)
    cells, marks = {}, _bound_marks(result)
    for i, (name, value) in enumerate(zip(names, values.tolist(), strict=False)):
        shown = text.number(value, 4)
        for form, sizes in ((" ± {}", stderr), (" (spread {})", spread_of(result))):
            if i < len(sizes) and np.isfinite(sizes[i]):
                shown += form.format(text.number(float(sizes[i].real), 2))
        cells[name] = Cell(f"{shown} ({marks[name]})" if name in marks else shown, order_of(value))
    return cells


def _warnings(result: Result) -> list[str]:
    return [note.message for note in result.notes if note.is_warning]


def metrics_for(view: str, results: Sequence[Result], but: str = "") -> list[MetricInfo]:
    """The metrics that these runs have and that are declared for a view."""
    had = {k: r.metric_info(k) for r in results for k, v in r.metrics.items() if v is not None}
    infos = (had[name] for name in DECLARED | had if name in had and name != but)
    shown = [info for info in infos if view in info.shown_in]
    if view == "terminal":
        # There is room for one held-out fit. The last, a simulation's, shows a biased model best.
        surplus = [info for info in shown if info.ranks_as][:-1]
        return [info for info in shown if info not in surplus]
    # The page is wide, and the metrics that every run has say least about it.
    return sorted(shown, key=lambda info: info.name in METRICS) if view == "page" else shown


def metrics_table(result: Result) -> Table:
    """The name, the value and the meaning of each metric that applies."""
    rows = []
    for name, value in result.metrics.items():
        is_count = name == "diverged"
        if value is not None and (value or not is_count or not result.measured):
            shown = f"{value:.0f}" if is_count else text.number(value, 4)
            rows.append((name, shown, result.metric_info(name).meaning))
    return listing(rows, number_at=1)


def parameters_table(result: Result, most: int) -> Table:
    """One run's estimates for a terminal: the first `most`, and all its derived quantities."""
    names, values, stderr, truth = FinalValues.of(result)
    single = set(taps.single_names(result))
    places = [i for i, name in enumerate(result.names) if name in single]
    shown = [*places[:most], *range(len(result.names), len(names))]
    if not shown:
        return Table()
    spread, marks = spread_of(result).tolist(), _bound_marks(result)
    spread += [None] * (len(names) - len(spread))
    digits = 4 if np.iscomplexobj(result.theta) else 7 if result.measured else 5
    fine, rough = partial(text.number, digits=digits), partial(text.number, digits=4)
    beside = [
        numbers("truth", [] if truth is None else truth[shown].tolist(), fine),
        numbers("std. error", stderr[shown].tolist() if np.isfinite(stderr).any() else [], rough),
        numbers("spread over trials", [spread[i] for i in shown if spread[0] is not None], rough),
        words("", [marks.get(names[i], "") for i in shown if marks]),
    ]
    title = "mean estimate" if result.trials > 1 else "estimate"
    columns = [
        words("parameter", [names[i] for i in shown]),
        numbers(title, values[shown].tolist(), fine),
        *(column for column in beside if column.cells),
    ]
    return Table(columns, left_out=len(places[most:]))


def estimates_table(runs: Runs, most: int = MOST_PARAMETERS) -> Table:
    """The estimates of several runs side by side, each in one cell with its errors."""
    names = list(dict.fromkeys(name for one in runs.values() for name in taps.single_names(one)))
    derived = (name for result in runs.values() for name in result.facts.get("derived", ()))
    shown = list(dict.fromkeys([*names[:most], *derived]))

    def column(title: str, cells: Mapping[str, Cell]) -> Column:
        return Column(text.shortened(title, 80), [cells.get(name, Cell()) for name in shown])

    knowing = max(runs.values(), key=lambda result: (result.truth is not None, len(result.names)))
    columns, known = [words("parameter", shown)], FinalValues.of(knowing)
    if known.truth is not None:
        truths = zip(known.names, known.truth.tolist(), strict=False)
        columns.append(
            column("truth", {k: Cell(text.number(v, 4), order_of(v)) for k, v in truths})
        )
    columns += [column(name, _final_cells(result)) for name, result in runs.items()]
    caption = "With one standard error, where the estimator has one."
    if knowing.trials > 1:
        caption += " Both are means over the trials."
    if any(spread_of(result).size for result in runs.values()):
        caption += (
            " The spread is the estimate's measured standard deviation over the trials, which the "
            "standard error should match."
        )
    if most < len(names):
        caption += f" The first {most} of {len(names)}; results.csv has them all."
    for name, result in runs.items():
        for _, active in _constraint_lines(result):
            caption += f" Active constraints{f' of {name}' if len(runs) > 1 else ''}: {active}."
    return Table(columns, "Final estimates", caption).filled()


def spread_of(result: Result) -> np.ndarray:
    """Each estimate's standard deviation over the trials; empty where there is none."""
    spread = Spread.of(result.diagnostics)
    return spread.values if spread else np.empty(0)


def dynamics_table(runs: Runs) -> Table:
    models = {
        name: DynamicsInWords(result) for name, result in runs.items() if "arx" in result.facts
    }
    columns = [
        words("contender", models, is_key=True),
        words("poles", [model.poles for model in models.values()]),
        words("static gain", ["; ".join(model.gains) for model in models.values()]),
        words("time constants", [model.time_constants for model in models.values()]),
        words("dead time", [model.dead_times for model in models.values()]),
        words("resonance", ["; ".join(model.resonances) for model in models.values()]),
        words("transfer function", ["; ".join(one.transfer_functions) for one in models.values()]),
    ]
    caption = (
        "A static gain for each input. Times are in the time column's unit, in seconds for dates, "
        "and otherwise in rows."
    )
    return Table(columns, "Poles, gain and time constants", caption).filled()


def facts_table(result: Result) -> Table:
    """One run's dynamics, and what theory expects of it."""
    dynamics, facts = DynamicsInWords(result), result.facts
    rows = [*_constraint_lines(result), ("poles", dynamics.poles), *dynamics.lines]
    if "bound" in facts:
        lowest = text.number(facts["bound"]["param_error"], 4)
        rows.append(
            ("Cramér–Rao bound", f"{lowest}, the lowest param_error for an unbiased estimator")
        )
    if scaled := facts.get("filter", {}).get("scaled"):
        values = (f"{key_of('estimator', key)}={text.number(v)}" for key, v in scaled.items())
        rows.append(("scaled to the input", ", ".join(values)))
    theory = facts.get("theory", {})
    for name in ("param_error", "best_lambda"):
        if theory.get(name) is not None:
            rows.append((f"{name} in theory", text.number(theory[name], 4)))
    return listing(row for row in rows if row[1])


def whiteness_table(runs: Runs) -> Table:
    tests = {name: r.facts["whiteness"] for name, r in runs.items() if "whiteness" in r.facts}
    chances = [test.get("p_value") for test in tests.values()]
    findings = ["" if p is None else "coloured" if p < 0.05 else "may be white" for p in chances]
    columns = [
        words("contender", tests, is_key=True),
        numbers("statistic", [test.get("statistic") for test in tests.values()]),
        numbers("lags", [test.get("lags") for test in tests.values()], text.spelled),
        numbers("p-value", chances, lambda p: "< 1e-6" if p < 1e-6 else text.number(p)),
        words("at the 5% level", findings),
    ]
    caption = "A small p-value says that the innovations still hold something predictable."
    return Table(columns, "Whiteness test", caption).filled()


def runners_up_table(result: Result) -> Table | None:
    search = result.facts.get("identify")
    if not search or not (models := search["runners_up"]):
        return None
    columns = [
        words("model", [one["model"] for one in models]),
        numbers("parameters", [one["parameters"] for one in models], str),
        numbers("error / chosen model's", [one["error_ratio"] for one in models]),
        words("gain", map(_gains, models)),
    ]
    caption = (
        f"By their {search['criterion']} on the fitted rows. The chosen model is the simplest that "
        "is about as good as the best."
    )
    return Table(columns, "Runners-up", caption).filled()


def _gains(model: RunnerUp) -> str:
    gains = ", ".join(map(text.number, model.get("gain") or ()))
    return f"{gains} (a rate)" if gains and model.get("is_rate") else gains


def described(data: Mapping[str, Any], estimator: str, settings: Mapping[str, Any]) -> str:
    """A model's kind and orders, from the settings of its data and of its estimator."""
    kind = _STRUCTURES.get(settings.get("structure", ""), "") if estimator == "rpem" else ""
    parts = [f"{kind} (rpem)" if kind else estimator]
    parts += [f"lambda={settings['lam']:g}"] if settings.get("lam", 1) < 1 else []
    parts += [f"half_life={text.spelled(v)}" for k, v in settings.items() if k == "half_life"]
    keys = ("na", "nb", "nk") if data.get("u") else ("na",)
    parts += [f"{key}={text.spelled(data[key])}" for key in keys if key in data]
    if data.get("lag_degree", 1) > 1:
        terms = "products" if data["cross_terms"] else "powers"
        parts.append(f"{terms} of the lags up to degree {data['lag_degree']}")
    if data.get("input_degree", 1) > data.get("lag_degree", 1):
        parts.append(f"powers of the inputs up to degree {data['input_degree']}")
    parts += ["friction"] if data.get("friction") else []
    parts += ["an integrator"] if data.get("integrator") else []
    return ", ".join(parts)


@dataclass(frozen=True)
class ModelSummary:
    """Of a run on measured data that has an `equation` among its facts."""

    result: Result

    @property
    def kind(self) -> str:
        spec = self.result.spec
        kind = described(spec.data_settings, spec.estimator, spec.estimator_settings)
        return f"{kind}; {text.counted(len(self.result.names), 'parameter')}"

    @property
    def lines(self) -> list[tuple[str, str]]:
        """Headings, each with its value."""
        result, cells = self.result, _final_cells(self.result)
        own = [(name, cells[name].text) for name in result.facts.get("derived", ())]
        own += _constraint_lines(result) + taps.lines(result)
        return [("model", self.kind), *self._fit(), *own, *_plant_lines(result), *self._forecasts()]

    @property
    def groups(self) -> list[str]:
        """The headings that name parameters."""
        return list(tap_groups(self.result))

    def as_text(self) -> str:
        equation, table = self.result.facts["equation"], listing(self.lines)
        return Summary(equation, table, warnings=_warnings(self.result)).as_text()

    def _forecasts(self) -> Iterator[tuple[str, str]]:
        metrics, level = self.result.metrics, self.result.spec.interval
        held_out = (f"holdout_{kind}_error" for kind in ("simulation", "tracking", "prediction"))
        metric = next((name for name in held_out if name in metrics), "prediction_error")
        if baseline := baseline_of([self.result], metric):
            yield "baseline", baseline.sentence
        if level and (coverage := metrics.get("interval_coverage")) is not None:
            width = text.number(metrics["interval_width"], 4)
            held = f"{100 * level:g}% intervals held {coverage:.1%} of the fitted rows"
            yield "intervals", f"{held}, with a mean width of {width}"

    def _fit(self) -> Iterator[tuple[str, str]]:
        if (score := main_score(self.result)) is None:
            return
        error = "" if score.error is None else f" (RMS error {text.number(score.error, 4)})"
        where = score.words + score.remark + error
        if (whole := fit_of_whole(self.result, score)) is not None:
            yield "fit", f"{whole:.1f}% of the fitted rows' spread, in {where}"
        elif score.fit is None:
            yield "fit", f"none in {where}"
        else:
            fit = f"{score.fit:.1f}" if score.fit > -1e4 else text.number(score.fit)
            yield "fit", f"{fit}% in {where}"
