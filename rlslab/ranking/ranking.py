"""Which run won on which data, by how much, and how sure that is."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rlslab import text
from rlslab.metrics.base import MetricInfo
from rlslab.ranking import criteria
from rlslab.ranking.baseline import Baseline, baseline_of
from rlslab.ranking.paired import Interval
from rlslab.ranking.scenarios import Scenario, scenarios_of
from rlslab.result import Result
from rlslab.tracking.record import Record

# Two errors are the same to rounding within these shares of themselves and of what is estimated.
SAME_ERROR = 1e-7
SAME_VALUE = 1e-14
# Short runs on a busy machine are timed too roughly to make anything of a smaller factor.
MUCH_FASTER = 10


@dataclass(frozen=True)
class Entry:
    """One run in a ranking. `ratio` or `difference`, with its 95% `interval`, compares it with the
    best run."""

    record: Record
    label: str
    settings: dict[str, Any]
    """The contender's own settings, as opposed to those of the scenario."""
    score: float | None
    ratio: float | None = None
    interval: Interval | None = None
    tied: bool = False
    """Whether the data fail to show that it is worse than the best."""
    is_barred: bool = False
    """It is ranked by its simulation, which diverges."""
    difference: float | None = None
    """Its score less the best one, in a ranking `by_difference`. It then has no `ratio`."""
    number: int = 0
    """Its place among the records that were ranked, from 1."""

    @property
    def is_clean(self) -> bool:
        is_finished = self.record.result.status == "finished"
        return is_finished and self.score is not None and not self.is_barred

    @property
    def status(self) -> str:
        """ "finished", "failed", or how many trials diverged."""
        result = self.record.result
        diverged = result.metrics.get("diverged")
        if result.status == "diverged" and diverged and result.trials > 1:
            return f"diverged in {diverged:.0f} of {result.trials} trials"
        return "simulation diverges" if self.is_barred else result.status


@dataclass(frozen=True)
class Ranking:
    """The runs of one scenario: clean ones by their score, then diverged ones, then failed ones."""

    scenario: str
    metric: str
    verdict: str
    entries: list[Entry]
    winner: Entry | None
    """The best entry, if it is clearly better than every other."""
    basis: str
    """What the scores and intervals rest on, in a sentence."""
    measured: bool
    settings: dict[str, Any]
    baseline: Baseline | None = None
    """On measured data, how repeating the last value does."""
    info: MetricInfo = field(kw_only=True)
    """The declaration of `metric`."""
    by_difference: bool = False
    """Whether ratios of its scores would mean nothing, as for one that can be negative."""

    @property
    def against_baseline(self) -> str:
        """A sentence, where there is a baseline."""
        return self.baseline.sentence if self.baseline else ""

    @property
    def baseline_error(self) -> float | None:
        """None beside a score of another kind, such as a plugin's: they do not compare."""
        is_comparable = self.baseline and self.baseline.metric == self.metric
        return self.baseline.error if self.baseline and is_comparable else None

    @property
    def recommended(self) -> Entry:
        """The simplest of the best run and those that cannot be told from it."""
        return _simplest(self.entries)

    @property
    def tiebreak(self) -> str:
        """A sentence on cost, where runs of equal error differ much in it. Unlike the verdict,
        it depends on the machine."""
        level = [self.entries[0], *(entry for entry in self.entries if entry.tied)]
        timed = sorted((e.record.result.seconds_per_sample or 0.0, e.label) for e in level)
        (least, quick), (most, slow) = timed[0], timed[-1]
        if not 0 < MUCH_FASTER * least < most:
            return ""
        return f"{quick} is about {float(f'{most / least:.2g}'):,g} times as fast as {slow}."


def rank(records: Sequence[Record], rank_by: str | None = None) -> list[Ranking]:
    """One ranking for each data scenario among the records."""
    if rank_by:
        criteria.refuse_lacking(rank_by, [record.result for record in records])
    return [_rank(scenario, rank_by) for scenario in scenarios_of(records)]


def _rank(scenario: Scenario, rank_by: str | None) -> Ranking:
    results = [record.result for record in scenario.records]
    metric = criteria.chosen(results, rank_by)
    info, by_difference = criteria.info_of(metric, results), criteria.by_difference(metric, results)
    rows = criteria.common_rows(results, metric) if scenario.measured else None
    entries = [
        Entry(
            record,
            label,
            scenario.contender_settings(record),
            _score(record.result, metric, rows),
            is_barred=criteria.is_barred(record.result, metric),
            number=number,
        )
        for record, label, number in zip(
            scenario.records, scenario.labels, scenario.numbers, strict=True
        )
    ]
    entries.sort(key=lambda entry: _order(entry, info))
    best = entries[0]
    if best.score is not None:
        others = (_compared(entry, best, metric, rows, by_difference) for entry in entries[1:])
        entries = [_level(best, by_difference), *others]
    verdict, is_clear = _verdict(entries, info)
    return Ranking(
        scenario.name,
        metric,
        verdict,
        entries,
        winner=entries[0] if is_clear else None,
        basis=_basis(best.record.result, info, rows),
        measured=scenario.measured,
        settings=scenario.settings,
        baseline=baseline_of(results, metric),
        info=info,
        by_difference=by_difference,
    )


def _score(result: Result, metric: str, rows: np.ndarray | None) -> float | None:
    if rows is None or len(rows) == 0:
        score = criteria.value_of(result, metric)
    else:
        errors = criteria.paired_errors(result, metric)
        with np.errstate(over="ignore"):
            score = math.sqrt(errors[rows].mean()) if len(errors) > rows[-1] else None
    return score if score is not None and math.isfinite(score) else None


def _order(entry: Entry, info: MetricInfo) -> tuple[bool, bool, float, float]:
    result = entry.record.result
    diverged = result.metrics.get("diverged") or result.status == "diverged" or entry.is_barred
    return result.status == "failed", entry.score is None, diverged, info.loss(entry.score or 0.0)


def _level(entry: Entry, by_difference: bool) -> Entry:
    """An entry whose score is the best one."""
    return replace(entry, difference=0.0) if by_difference else replace(entry, ratio=1.0)


def _compared(
    entry: Entry, best: Entry, metric: str, rows: np.ndarray | None, by_difference: bool
) -> Entry:
    if entry.score is None or best.score is None:
        return entry
    result, reference = entry.record.result, best.record.result
    rounding = SAME_ERROR * abs(best.score) + SAME_VALUE * magnitude(reference, metric)
    if abs(entry.score - best.score) <= rounding:
        return replace(_level(entry, by_difference), tied=entry.is_clean)
    interval = criteria.interval_of(metric, result, reference, rows, by_difference)
    if by_difference:
        tied = entry.is_clean and interval is not None and interval[0] <= 0 <= interval[1]
        return replace(entry, difference=entry.score - best.score, interval=interval, tied=tied)
    ratio = entry.score / best.score if best.score else math.inf
    tied = entry.is_clean and interval is not None and interval[0] <= 1
    return replace(entry, ratio=ratio, interval=interval, tied=tied)


def magnitude(result: Result, metric: str) -> float:
    """The size of what `metric` is the error of, which sets how large its rounding can be."""
    if result.metric_info(metric).per_trial:
        return 0.0  # Nothing is known of its unit.
    values = result.theta
    if metric != "param_error":
        # The first predictions are made from about θ0, so their error is about the size of y.
        # Later ones will not do: a burst among them can be of any size.
        errors = result.curves.get("prediction_error", np.empty(0))
        values = errors[errors > 0][:2]
    return float(np.abs(values[np.isfinite(values)]).max(initial=0.0))


def _verdict(entries: list[Entry], info: MetricInfo) -> tuple[str, bool]:
    """One or two sentences, and whether they name a clear winner."""
    trouble = _trouble(entries)
    if not entries[0].is_clean:
        return f"No winner: {trouble}.", False
    best, *rivals = [entry for entry in entries if entry.is_clean]
    aside = f"; {trouble}" if trouble else ""
    article = "an" if info.score_heading.lower().startswith(tuple("aeiou")) else "a"
    score = f"{article} {info.score_heading} of {text.number(best.score)}"
    if not rivals:
        role = "the only run that finished" if trouble else "the only run"
        return f"{best.label} is {role}, with {score}{aside}.", bool(trouble)
    tied = [entry for entry in rivals if entry.tied]
    if tied:
        return f"No clear winner: {_tie(best, tied, info)}{aside}.{_advice(entries)}", False
    if any(entry.interval is None for entry in rivals):
        result = best.record.result
        single = result.trials == 1 and not result.measured
        cause = "a single trial gives" if single else "these data give"
        margin = f"{_lead(best, info)}, and {rivals[0].label} has {_gap(rivals[0], info)}"
        return f"No clear winner, since {cause} no interval. {margin}{aside}.", False
    win = f"{best.label} wins, with {score}."
    return f"{win} The runner-up, {rivals[0].label}, has {_gap(rivals[0], info)}{aside}.", True


def _simplest(entries: list[Entry]) -> Entry:
    level = [entries[0], *(entry for entry in entries if entry.tied)]
    return min(level, key=lambda entry: len(entry.record.result.names))


def _advice(entries: list[Entry]) -> str:
    sizes = {len(e.record.result.names) for e in entries if e.tied or e is entries[0]}
    if len(sizes) == 1:
        return ""
    parameters = text.counted(min(sizes), "parameter")
    return f" Recommended: {_simplest(entries).label}, the simplest of these, with {parameters}."


def _tie(best: Entry, tied: list[Entry], info: MetricInfo) -> str:
    if not any(entry.interval for entry in tied):
        names = text.listed([entry.label for entry in (best, *tied)])
        return f"{names} have the same {info.score_heading} to rounding, {text.number(best.score)}"
    rivals = text.listed([entry.label for entry in tied], most=2)
    return f"{_lead(best, info)}, but {rivals} may be as good"


def _lead(best: Entry, info: MetricInfo) -> str:
    return f"{best.label} has the {info.best_word} {info.score_heading}, {text.number(best.score)}"


def _gap(rival: Entry, info: MetricInfo) -> str:
    bounds = f" (95% interval {text.interval(rival.interval)})" if rival.interval else ""
    if rival.difference is not None:
        difference = text.number(rival.difference)
        return f"{text.number(rival.score)}, a difference of {difference}{bounds}"
    return f"{text.ratio(rival.ratio)} times that{'' if info.per_trial else ' error'}{bounds}"


def _trouble(entries: list[Entry]) -> str:
    statuses = [
        "barred" if e.is_barred else e.record.result.status for e in entries if not e.is_clean
    ]
    words = {"diverged": "diverged", "failed": "failed", "finished": "had no error to score"}
    words["barred"] = "diverged in simulation"
    counts = {word: statuses.count(status) for status, word in words.items()}
    return text.listed([f"{text.counted(n, 'run')} {word}" for word, n in counts.items() if n])


def _basis(result: Result, info: MetricInfo, rows: np.ndarray | None) -> str:
    error = info.score_heading
    if result.status == "failed":
        return "No run gave numbers to rank."
    if info.per_trial and result.measured and info.name in result.paired_errors:
        return (
            f"{error} over the second half of the samples. The intervals come from a block "
            "bootstrap of the paired errors."
        )
    has_terms = not result.measured if info.per_trial else info.name.endswith("_error")
    if not has_terms:
        return f"Runs are ranked by their {error}, which has no interval."
    if rows is None and result.measured:
        return f"Root mean square {error} on one series, which gives no interval."
    if rows is None:
        size = f"{text.counted(result.trials, 'trial')} of {text.counted(result.steps, 'step')}"
        pairing = "Every run saw the same trials, and the intervals pair them."
        single = "A single trial gives no interval; set trials=100 for one."
        mean = "Mean" if info.per_trial else "Root mean square"
        return f"{mean} {error}, from {size}. {pairing if result.trials > 1 else single}"
    if len(rows) == 0:
        return f"The runs scored no row in common, so each {error} is over the run's own rows."
    return (
        f"Root mean square {error} on the {text.counted(len(rows), 'row')} that all finished runs "
        "scored. The intervals come from a block bootstrap of the paired errors."
    )
