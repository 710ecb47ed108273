"""Every contender on every scenario, by its error over the lowest error there."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from rlslab import text
from rlslab.ranking.baseline import names_of
from rlslab.ranking.ranking import Entry, Ranking

NEARLY_BEST = 1.1
"""Up to this ratio to the lowest error, a contender suits a scenario."""
# Beyond this a contender is of no use on a scenario, and it matters little by how much.
LARGEST_RATIO = 10


@dataclass(frozen=True)
class Standing:
    label: str
    entries: dict[str, Entry]
    """By scenario; those on which it did not run are absent."""

    @property
    def ratios(self) -> dict[str, float]:
        """Infinite on a scenario where it diverged or failed."""
        return {name: ratio_of(entry) for name, entry in self.entries.items()}

    @property
    def typical_ratio(self) -> float:
        """The geometric mean, with each ratio capped so that no one scenario decides it."""
        return math.exp(fmean(math.log(min(r, LARGEST_RATIO)) for r in self.ratios.values()))

    @property
    def finished(self) -> int:
        """On how many scenarios it neither diverged nor failed."""
        return sum(entry.is_clean for entry in self.entries.values())

    @property
    def worst_scenario(self) -> str:
        return max(self.entries, key=self.ratios.__getitem__)

    @property
    def suited(self) -> int:
        """On how many scenarios it is nearly the best."""
        return sum(ratio <= NEARLY_BEST for ratio in self.ratios.values())


def ratio_of(entry: Entry) -> float:
    return entry.ratio if entry.is_clean and entry.ratio is not None else math.inf


def league(rankings: Sequence[Ranking]) -> list[Standing]:
    """Those that finished the most scenarios first, then by their typical ratio.

    Empty unless there are several contenders and one of them meets several scenarios, and
    empty where the scores have no ratios.
    """
    if any(ranking.by_difference for ranking in rankings):
        return []
    entries: dict[str, dict[str, Entry]] = defaultdict(dict)
    for ranking in rankings:
        for entry in ranking.entries:
            entries[entry.label][ranking.scenario] = entry
    if len(entries) < 2 or max(map(len, entries.values())) < 2:
        return []
    standings = [Standing(label, found) for label, found in entries.items()]
    return sorted(standings, key=lambda one: (-one.finished, one.typical_ratio))


def general_verdict(rankings: Sequence[Ranking]) -> str:
    """What any set of runs shows, in one or two sentences."""
    if len(rankings) == 1:
        return rankings[0].verdict
    if standings := league(rankings):
        return _league_verdict(standings, rankings)
    if all(len(ranking.entries) == 1 for ranking in rankings):
        return "Each run saw other data, so there is no winner."
    if any(ranking.by_difference for ranking in rankings):
        return _verdict_by_places(rankings)
    return "No contender ran on more than one scenario, so each scenario has its own ranking."


def against_baselines(rankings: Sequence[Ranking]) -> str:
    """A sentence on the baseline; of several scenarios, only where nothing beats it."""
    if len(rankings) == 1:
        return rankings[0].against_baseline
    lost = {r.scenario: r.baseline for r in rankings if r.baseline and not r.baseline.is_beaten}
    return (
        f"No estimator beats {names_of(lost.values())} on {text.listed([*lost])}." if lost else ""
    )


def _everywhere(rankings: Sequence[Ranking]) -> str:
    return "both scenarios" if len(rankings) == 2 else f"all {len(rankings)} scenarios"


def _first_everywhere(label: str, best: str, rankings: Sequence[Ranking]) -> str:
    unclear = sum(ranking.winner is None for ranking in rankings)
    where = "any of them" if unclear == len(rankings) else f"{unclear} of them"
    doubt = f", but its lead is not certain in {where}" if unclear else ""
    return f"{label} has the {best} in {_everywhere(rankings)}{doubt}."


def _verdict_by_places(rankings: Sequence[Ranking]) -> str:
    """Differences on unlike data cannot be averaged, so only first places count."""
    infos, firsts = [r.info for r in rankings], [r.entries[0] for r in rankings]
    is_uniform = all(info.name == infos[0].name for info in infos)
    best = f"{infos[0].best_word} {infos[0].score_heading}" if is_uniform else "best score"
    if all(first.is_clean and first.label == firsts[0].label for first in firsts):
        return _first_everywhere(firsts[0].label, best, rankings)
    return f"No contender has the {best} in {_everywhere(rankings)}, so each has its own ranking."


def _league_verdict(standings: Sequence[Standing], rankings: Sequence[Ranking]) -> str:
    """The best all-round contender, and where it is weakest."""
    first, count = standings[0], len(rankings)
    everywhere = _everywhere(rankings)
    if first.finished < count:
        return f"No contender finished {everywhere}, so there is no best all-round choice."
    lowest = [one.label for one in standings if list(one.ratios.values()) == [1] * count]
    if len(lowest) > 1:
        return f"{text.listed(lowest)} share the lowest error in {everywhere}."
    if lowest:
        return _first_everywhere(first.label, "lowest error", rankings)
    near = f"within {NEARLY_BEST - 1:.0%} of the lowest error"
    opening = f"{first.label} is the best all-round choice"
    if first.suited == count:
        return f"{opening}: it is {near} in {everywhere}."
    opening += (
        f": it is {near} in {first.suited} of the {count} scenarios." if first.suited else "."
    )
    weakest = next(r for r in rankings if r.scenario == first.worst_scenario)
    ratio, rival = first.ratios[weakest.scenario], weakest.entries[0]
    return (
        f"{opening} It is weakest in “{weakest.scenario}”, with {text.ratio(ratio)} times the "
        f"error of {rival.label}."
    )
