"""What a report says, in order, before it is given any form."""

from collections.abc import Iterator
from dataclasses import dataclass

from rlslab.report import naming, text, text_tables
from rlslab.report.figures import checks, model, over_time
from rlslab.report.figures.drawn import drawn_runs, preferred_colours
from rlslab.report.figures.heat import heat_figures
from rlslab.report.figures.intervals import interval_figures
from rlslab.report.figures.points import Space
from rlslab.report.figures.shapes import Figure
from rlslab.report.figures.standings import cost_figures, ranking_figures
from rlslab.report.figures.swept import MOST_SETTINGS, Swept
from rlslab.report.league import league, league_verdict
from rlslab.report.model_summary import ModelSummary
from rlslab.report.ranking import Ranking, rank
from rlslab.report.remarks import remarks_of
from rlslab.report.text_tables import TextTable
from rlslab.tracking.record import Sweep

MOST_CHAPTERS = 24


@dataclass(frozen=True)
class Chapter:
    """One scenario in detail."""

    ranking: Ranking
    drawn: int
    """How many of its runs the figures show."""
    standing: list[Figure]
    """Those that open the chapter or, if it is the only one, the page."""
    parts: list[Figure | TextTable]

    @property
    def figures(self) -> list[Figure]:
        return self.standing + [part for part in self.parts if isinstance(part, Figure)]


class Content:
    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.rankings = rank(sweep.records, sweep.rank_by)
        self.remarks = remarks_of(self.rankings)
        self.results = text_tables.results_table(sweep.records, self.rankings)
        scenarios = [ranking.scenario for ranking in self.rankings]
        standings = league(self.rankings)
        self.league = text_tables.league_table(standings, scenarios) if standings else None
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
        result = sweep.records[0].result
        is_one_model = len(sweep.records) == 1 and "equation" in result.facts
        self.model = ModelSummary(result) if is_one_model else None
        self.runners_up = text_tables.runners_up_table(self.model) if self.model else None
        self.title = sweep.title or self._title(space)
        self.chapters = list(map(self._chapter, self.rankings[:MOST_CHAPTERS]))

    @property
    def main_tables(self) -> list[TextTable]:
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
        if self.model:
            return f"A model of {self.rankings[0].scenario}"
        if len(space.points) == 1:
            return f"{self.rankings[0].entries[0].label} on {self.rankings[0].scenario}"
        varying = naming.differing(point.settings for point in space.points)
        swept = [key for key in varying if key in ("estimator", "data") or key in space.curves]
        return f"A sweep over {text.listed(swept)}" if swept else "A comparison of runs"

    def _chapter(self, ranking: Ranking) -> Chapter:
        drawn = drawn_runs(ranking, self._colours)
        standing = ranking_figures(ranking, {run.name: run.colour for run in drawn})
        if not drawn:
            return Chapter(ranking, 0, standing, [])
        plant = [
            *model.output_figures(drawn),
            *model.response_figures(drawn),
            *model.residual_figures(drawn),
        ]
        if self.model:
            standing, plant = plant, []
        parts: list[Figure | TextTable] = [
            *over_time.error_figures(drawn),
            *over_time.calibration_figures(drawn),
            *interval_figures(drawn),
            *over_time.estimate_figures(drawn),
            *over_time.smoothed_figures(drawn),
            text_tables.estimates_table(drawn),
            *over_time.gain_figures(drawn),
            *plant,
            *model.pole_figures(drawn),
            text_tables.dynamics_table(drawn),
            *over_time.innovation_figures(drawn),
            text_tables.whiteness_table(drawn),
            *checks.stability_figures(drawn),
        ]
        filled = [part for part in parts if isinstance(part, Figure) or part.columns]
        return Chapter(ranking, len(drawn), standing, filled)
