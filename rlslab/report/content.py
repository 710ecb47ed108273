"""What a report says, in order, before it is given any form."""

from collections.abc import Iterator
from dataclasses import dataclass

from rlslab.report import naming, sheets, text
from rlslab.report.figures import checks, over_time
from rlslab.report.figures.cast import cast_of, preferred_colours
from rlslab.report.figures.heat import heat_figures
from rlslab.report.figures.points import Space
from rlslab.report.figures.shapes import Figure
from rlslab.report.figures.standings import cost_figures, ranking_figures
from rlslab.report.figures.swept import MOST_SETTINGS, Swept
from rlslab.report.league import league, league_verdict
from rlslab.report.ranking import Ranking, rank
from rlslab.report.remarks import remarks_of
from rlslab.report.sheets import Sheet
from rlslab.tracking.record import Sweep

MOST_CHAPTERS = 24


@dataclass(frozen=True)
class Chapter:
    """One scenario in detail."""

    ranking: Ranking
    drawn: int
    """How many of its runs the figures show."""
    standing: list[Figure]
    parts: list[Figure | Sheet]

    @property
    def figures(self) -> list[Figure]:
        return self.standing + [part for part in self.parts if isinstance(part, Figure)]


class Content:
    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.rankings = rank(sweep.records)
        self.remarks = remarks_of(self.rankings)
        run_numbers = {id(record): n for n, record in enumerate(sweep.records, start=1)}
        self.results = sheets.results_sheet(self.rankings, run_numbers)
        scenarios = [ranking.scenario for ranking in self.rankings]
        standings = league(self.rankings)
        self.league = sheets.league_sheet(standings, scenarios) if standings else None
        self.overall = league_verdict(standings, len(scenarios)) if standings else None
        self._colours = preferred_colours(self.rankings)
        self.swept: list[Figure] = []
        self.cost = cost_figures(self.rankings)
        space = Space(self.rankings)
        for number, key in enumerate(list(space.curves)[:MOST_SETTINGS], start=1):
            along = Swept(space, key, self._colours)
            self.swept += along.error_figures(f"setting-{number}")
            self.cost += along.cost_figures(f"setting-{number}-cost")
        self.swept += heat_figures(space)
        self.title = sweep.title or self._title(space)
        self.chapters = list(map(self._chapter, self.rankings[:MOST_CHAPTERS]))

    @property
    def main_sheets(self) -> list[Sheet]:
        return [self.results, self.league] if self.league else [self.results]

    def named_figures(self) -> Iterator[tuple[str, Figure]]:
        """Every figure, with a name for its files."""
        for figure in (*self.swept, *self.cost):
            yield figure.key, figure
        for number, chapter in enumerate(self.chapters, start=1):
            prefix = f"scenario-{number}-" if len(self.rankings) > 1 else ""
            for figure in chapter.figures:
                yield prefix + figure.key, figure

    def _title(self, space: Space) -> str:
        if len(space.points) == 1:
            return f"{self.rankings[0].entries[0].label} on {self.rankings[0].scenario}"
        varying = naming.differing(point.settings for point in space.points)
        swept = [key for key in varying if key in ("estimator", "data") or key in space.curves]
        return f"A sweep over {text.listed(swept)}" if swept else "A comparison of runs"

    def _chapter(self, ranking: Ranking) -> Chapter:
        cast = cast_of(ranking, self._colours)
        standing = ranking_figures(ranking, {run.name: run.colour for run in cast})
        if not cast:
            return Chapter(ranking, 0, standing, [])
        parts: list[Figure | Sheet] = [
            *over_time.error_figures(cast),
            *over_time.calibration_figures(cast),
            *over_time.estimate_figures(cast),
            sheets.estimates_sheet(cast),
            *over_time.gain_figures(cast),
            *checks.dynamics_figures(cast),
            sheets.dynamics_sheet(cast),
            *over_time.innovation_figures(cast),
            sheets.whiteness_sheet(cast),
            *checks.stability_figures(cast),
        ]
        filled = [part for part in parts if isinstance(part, Figure) or part.columns]
        return Chapter(ranking, len(cast), standing, filled)
