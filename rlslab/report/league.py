"""Every contender on every scenario, by regret: its error over the best one's."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean

from rlslab.report import text
from rlslab.report.ranking import Entry, Ranking


@dataclass(frozen=True)
class Standing:
    label: str
    entries: dict[str, Entry]
    """By scenario; those on which it did not run are absent."""

    @property
    def regrets(self) -> list[float]:
        """On the scenarios where it ran cleanly."""
        return [e.ratio for e in self.entries.values() if e.is_clean and e.ratio is not None]

    @property
    def mean_regret(self) -> float:
        return fmean(self.regrets) if self.regrets else math.inf

    @property
    def worst_regret(self) -> float:
        """Infinite if any of its runs diverged or failed."""
        return max(self.regrets) if len(self.regrets) == len(self.entries) else math.inf


def league(rankings: Sequence[Ranking]) -> list[Standing]:
    """Those that ran cleanly on the most scenarios first, then by mean regret.

    Empty unless there are several contenders and one of them meets several scenarios.
    """
    entries: dict[str, dict[str, Entry]] = defaultdict(dict)
    for ranking in rankings:
        for entry in ranking.entries:
            entries[entry.label][ranking.scenario] = entry
    if len(entries) < 2 or max(map(len, entries.values())) < 2:
        return []
    standings = [Standing(label, found) for label, found in entries.items()]
    return sorted(standings, key=lambda one: (-len(one.regrets), one.mean_regret))


def league_verdict(standings: Sequence[Standing], scenarios: int) -> str:
    complete = [one for one in standings if len(one.regrets) == scenarios]
    if not complete:
        return f"No contender ran cleanly on all {scenarios} scenarios."
    first = complete[0]
    level = [one.label for one in complete if one.mean_regret == first.mean_regret]
    safest = min(complete, key=lambda one: one.worst_regret)
    verdict = (
        f"Over {scenarios} scenarios, {text.listed(level)} "
        f"{'has' if len(level) == 1 else 'share'} the lowest mean regret (error over the best), "
        f"{text.ratio(first.mean_regret)}"
    )
    worst = text.ratio(safest.worst_regret)
    if safest is first:
        return f"{verdict}, and the lowest worst regret, {worst}."
    return f"{verdict}; {safest.label} has the lowest worst regret, {worst}."
