"""What a report says, in order, before it is given any form."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from rlslab import text
from rlslab.errors import suggest
from rlslab.ranking import naming
from rlslab.ranking.league import against_baselines, general_verdict, league
from rlslab.ranking.ranking import Ranking, rank
from rlslab.report import text_tables
from rlslab.report.figures import checks, model, over_time
from rlslab.report.figures.drawn import drawn_runs, preferred_colours, with_absent
from rlslab.report.figures.heat import heat_figures
from rlslab.report.figures.intervals import interval_figures
from rlslab.report.figures.points import Space
from rlslab.report.figures.rankings import cost_figures, ranking_figures, scenario_figures
from rlslab.report.figures.shapes import Figure, select
from rlslab.report.figures.swept import MOST_SETTINGS, Swept
from rlslab.report.model_summary import ModelSummary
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
        self.verdict = general_verdict(self.rankings)
        self.against_baselines = against_baselines(self.rankings)
        scenarios = [ranking.scenario for ranking in self.rankings]
        standings = league(self.rankings)
        self.league = text_tables.league_table(standings, scenarios) if standings else None
        has_rivals = len(scenarios) > 1 and any(len(r.entries) > 1 for r in self.rankings)
        self.best_by_scenario = text_tables.scenarios_table(self.rankings) if has_rivals else None
        self._colours = preferred_colours(self.rankings)
        self.across = scenario_figures(self.rankings, standings, self._colours)
        self.swept: list[Figure] = []
        self.cost = cost_figures(self.rankings)
        space = Space(self.rankings)
        for key in list(space.curves)[:MOST_SETTINGS]:
            along = Swept(space, key, self._colours)
            self.swept += along.error_figures()
            self.cost += along.cost_figures()
        self.swept += heat_figures(space)
        result = sweep.records[0].result
        is_one_model = len(sweep.records) == 1 and "equation" in result.facts
        self.model = ModelSummary(result) if is_one_model else None
        self.runners_up = text_tables.runners_up_table(self.model) if self.model else None
        self.title = sweep.title or self._title(space)
        endings = [""] if len(scenarios) == 1 else text.file_names(scenarios[:MOST_CHAPTERS])
        self._kinds: dict[str, None] = {}
        self.chapters = list(map(self._chapter, self.rankings, endings))
        in_chapters = [figure for chapter in self.chapters for figure in chapter.figures]
        every = [*self.swept, *self.across, *in_chapters, *self.cost]
        self.figures = {figure.key: figure for figure in every}
        """All of them by name, with the most telling first."""
        self.opening = self._opening()

    @property
    def main_tables(self) -> list[TextTable]:
        return [table for table in (self.results, self.best_by_scenario, self.league) if table]

    def select(self, name: str) -> list[Figure]:
        if name == "first":
            return [*self.opening, *self.figures.values()][:1]
        return select(self.figures, name)

    def offer(self, name: str) -> str:
        """For a name that selects nothing: the others, without the scenarios' endings."""
        return suggest(
            name, [*(one.key for one in self.swept + self.across + self.cost), *self._kinds]
        )

    def later(self, parts: Iterable[Figure | TextTable]) -> list[Figure | TextTable]:
        """Without the figures that the page opens with."""
        return [part for part in parts if all(part is not shown for shown in self.opening)]

    def _opening(self) -> list[Figure]:
        """The figures that stand beside the answer."""
        named = select(self.figures, self.sweep.first_figure) if self.sweep.first_figure else []
        if len(self.rankings) == 1:
            first = (named or self.swept)[:1]
            return first + [one for one in self.chapters[0].standing if one.key not in _keys(first)]
        is_labelled = all(record.scenario for record in self.sweep.records)
        figures = [*named, *self.across * is_labelled, *self.swept, *self.across][:1]
        # Outside its chapter, a figure has to say which scenario it shows.
        for chapter in (c for c in self.chapters if _keys(figures) & _keys(c.figures)):
            return [replace(figures[0], title=f"{figures[0].title}: {chapter.ranking.scenario}")]
        return figures

    def _title(self, space: Space) -> str:
        if self.model:
            return f"A model of {self.rankings[0].scenario}"
        if len(space.points) == 1:
            return f"{self.rankings[0].entries[0].label} on {self.rankings[0].scenario}"
        varying = naming.differing(point.settings for point in space.points)
        swept = [key for key in varying if key in ("estimator", "data") or key in space.curves]
        return f"A sweep over {text.listed(swept)}" if swept else "A comparison of runs"

    def _chapter(self, ranking: Ranking, ending: str) -> Chapter:
        """`ending` tells its figures' names from those of other scenarios."""

        def named(figure: Figure) -> Figure:
            figure = with_absent(figure, ranking)
            self._kinds[figure.key] = None
            return replace(figure, key=f"{figure.key}-{ending}") if ending else figure

        drawn = drawn_runs(ranking, self._colours)
        standing = ranking_figures(ranking, {run.name: run.colour for run in drawn})
        if not drawn:
            return Chapter(ranking, 0, list(map(named, standing)), [])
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
        parts = [named(part) if isinstance(part, Figure) else part for part in filled]
        return Chapter(ranking, len(drawn), list(map(named, standing)), parts)


def _keys(figures: Iterable[Figure]) -> set[str]:
    return {figure.key for figure in figures}
