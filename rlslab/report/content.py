"""What a report says, in order, before it is given any form."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

from rlslab import text
from rlslab.errors import suggest
from rlslab.ranking import naming
from rlslab.ranking.league import against_baselines, general_verdict, league
from rlslab.ranking.ranking import Ranking, rank
from rlslab.report import ranking_tables, summary, taps
from rlslab.report.figures import checks, model, over_time
from rlslab.report.figures.drawn import absent_from, drawn_runs, preferred_colours, with_absent
from rlslab.report.figures.points import Space
from rlslab.report.figures.rankings import cost_figures, ranking_figures, scenario_figures
from rlslab.report.figures.shapes import MOST_PANELS, Figure, figure_of, select
from rlslab.report.figures.swept import MOST_SETTINGS, Swept, heat_figures
from rlslab.report.remarks import remarks_of
from rlslab.report.summary import ModelSummary
from rlslab.tables import Table
from rlslab.tracking.record import Sweep

MOST_CHAPTERS = 24

# A page on one model opens with these.
_PLANT_FIGURES = (model.output_figures, model.response_figures, checks.residual_figures)
_MODEL_FIGURES = (over_time.derived_figures, *_PLANT_FIGURES)
# A page on filters opens with these.
_FILTER_FIGURES = (over_time.learning_figures, over_time.estimate_figures)
RUN_FIGURES = (
    over_time.learning_figures,
    over_time.error_figures,
    over_time.calibration_figures,
    checks.interval_figures,
    over_time.derived_figures,
    over_time.estimate_figures,
    over_time.smoothed_figures,
    over_time.gain_figures,
    *_PLANT_FIGURES,
    model.pole_figures,
    over_time.innovation_figures,
    checks.stability_figures,
)
"""Each takes a scenario's drawn runs and gives the figures that apply. Pages keep this order."""
_TABLE_AFTER = {
    over_time.estimate_figures: taps.taps_table,
    over_time.smoothed_figures: summary.estimates_table,
    model.pole_figures: summary.dynamics_table,
    over_time.innovation_figures: summary.whiteness_table,
}


@dataclass(frozen=True)
class Chapter:
    """One scenario in detail."""

    ranking: Ranking
    ending: str
    """What tells its figures' names from those of other scenarios."""
    drawn: int
    """How many of its runs the figures show."""
    standing: list[Figure]
    """Those that open the chapter or, if it is the only one, the page."""
    parts: list[Figure | Table]

    @property
    def figures(self) -> list[Figure]:
        return self.standing + [part for part in self.parts if isinstance(part, Figure)]


class Content:
    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep
        self.rankings = rank(sweep.records, sweep.rank_by)
        self.remarks = remarks_of(self.rankings)
        self.results = ranking_tables.results_table(self.rankings)
        self.verdict = general_verdict(self.rankings)
        self.against_baselines = against_baselines(self.rankings)
        scenarios = [ranking.scenario for ranking in self.rankings]
        standings = league(self.rankings)
        self.league = ranking_tables.league_table(standings, scenarios) if standings else None
        has_rivals = len(scenarios) > 1 and any(len(r.entries) > 1 for r in self.rankings)
        self.best_by_scenario = (
            ranking_tables.scenarios_table(self.rankings) if has_rivals else None
        )
        self._colours = preferred_colours(self.rankings)
        self.across = self._learning_by_scenario()
        self.across += scenario_figures(self.rankings, standings, self._colours)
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
        self.runners_up = summary.runners_up_table(result) if self.model else None
        self.title = sweep.title or self._title(space)
        names = text.file_names(scenarios[:MOST_CHAPTERS])
        endings = [f"-{name}" for name in names] if len(scenarios) > 1 else [""]
        self.chapters = list(map(self._chapter, self.rankings, endings))
        in_chapters = [figure for chapter in self.chapters for figure in chapter.figures]
        every = [*self.swept, *self.across, *in_chapters, *self.cost]
        self.figures = {figure.key: figure for figure in every}
        """All of them by name, with the most telling first."""
        self.opening = self._opening()

    @property
    def main_tables(self) -> list[Table]:
        return [table for table in (self.results, self.best_by_scenario, self.league) if table]

    def select(self, name: str) -> list[Figure]:
        if name == "first":
            return [*self.opening, *self.figures.values()][:1]
        return select(self.figures, name)

    def offer(self, name: str) -> str:
        """For a name that selects nothing: the others, without the scenarios' endings."""
        kinds = (one.key.removesuffix(c.ending) for c in self.chapters for one in c.figures)
        others = (one.key for one in self.swept + self.across + self.cost)
        return suggest(name, dict.fromkeys([*others, *kinds]))

    def later(self, parts: Iterable[Figure | Table]) -> list[Figure | Table]:
        """Without the figures that the page opens with."""
        return [part for part in parts if all(part is not shown for shown in self.opening)]

    def _opening(self) -> list[Figure]:
        """The figures that stand beside the answer."""
        named = select(self.figures, self.sweep.first_figure) if self.sweep.first_figure else []
        if len(self.rankings) == 1:
            first = (named or ([] if _is_filter(self.rankings[0]) else self.swept))[:1]
            return list({one.key: one for one in first + self.chapters[0].standing}.values())
        is_named = all(record.scenario for record in self.sweep.records)
        across = self.across if is_named or any(map(_is_filter, self.rankings)) else []
        first = (named or across or self.swept or self.across)[:1]
        # Outside its chapter, a figure has to say which scenario it shows.
        for chapter in self.chapters:
            if first and first[0].key in (one.key for one in chapter.figures):
                return [replace(first[0], title=f"{first[0].title}: {chapter.ranking.scenario}")]
        return first

    def _learning_by_scenario(self) -> list[Figure]:
        filters = list(filter(_is_filter, self.rankings)) if len(self.rankings) > 1 else []
        drawn = [(r, drawn_runs(r, self._colours)) for r in filters[:MOST_PANELS]]
        panels = [over_time.learning_panel(runs, ranking.scenario) for ranking, runs in drawn]
        shown = {(ranking.scenario, run.name) for ranking, runs in drawn for run in runs}
        caption = "In a simulation they are averaged over the trials."
        absent = absent_from(self.rankings, shown) if panels else []
        return figure_of("learning-by-scenario", "Learning curves", caption, panels, absent)

    def _title(self, space: Space) -> str:
        if self.model:
            return f"A model of {self.rankings[0].scenario}"
        if len(space.points) == 1:
            return f"{self.rankings[0].entries[0].label} on {self.rankings[0].scenario}"
        varying = naming.differing(point.settings for point in space.points)
        swept = [key for key in varying if key in ("estimator", "data") or key in space.curves]
        return f"A sweep over {text.listed(swept)}" if swept else "A comparison of runs"

    def _chapter(self, ranking: Ranking, ending: str) -> Chapter:
        def named(figures: list[Figure]) -> list[Figure]:
            return [replace(with_absent(one, ranking), key=one.key + ending) for one in figures]

        drawn = drawn_runs(ranking, self._colours)
        standing = named(ranking_figures(ranking, {run.name: run.colour for run in drawn}))
        parts: list[Figure | Table] = []
        leading: list[Figure] = []
        for make in RUN_FIGURES if drawn else ():
            if self.model and make in _MODEL_FIGURES:
                standing += named(make(drawn))
            elif _is_filter(ranking) and make in _FILTER_FIGURES:
                leading += named(make(drawn))
            else:
                parts += named(make(drawn))
            if make in _TABLE_AFTER:
                table = _TABLE_AFTER[make]({run.name: run.result for run in drawn})
                parts += [table] if table.columns else []
        return Chapter(ranking, ending, len(drawn), leading + standing, parts)


def _is_filter(ranking: Ranking) -> bool:
    return any("filter" in entry.record.result.facts for entry in ranking.entries)
