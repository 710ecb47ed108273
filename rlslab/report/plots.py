"""Figures through Matplotlib: for `plot()` in Python, and as PDF and PNG files for a paper."""

import warnings
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.figure
import matplotlib.pyplot as plt
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser

from rlslab.errors import InputError, suggest
from rlslab.report.content import RUN_FIGURES, Content
from rlslab.report.figures.drawn import drawn_trace
from rlslab.report.figures.forecast import fan
from rlslab.report.figures.shapes import (
    BAND_OPACITY,
    GRID,
    INK,
    Axis,
    Figure,
    Heat,
    Panel,
    Series,
    drawable,
    select,
)
from rlslab.report.formulas import Formula, folded, marked, plain, rendered
from rlslab.result import Result
from rlslab.runtime.trace import Trace
from rlslab.text import with_symbols
from rlslab.tracking.record import Record, Sweep

COLUMN_WIDTH = 3.4
"""In inches: one column of a two-column journal."""
_PAGE_HEIGHT = 8.4
_CHARACTERS_PER_INCH = 16
_ROW_NAME, _COLUMN_NAME = 20, 10

_STYLE = {
    "font.size": 8,
    "axes.titlesize": 8.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": GRID,
    "legend.frameon": False,
    "legend.handlelength": 1.6,
    "legend.columnspacing": 1.2,
    # Publishers refuse the default Type 3 fonts.
    "pdf.fonttype": 42,
}
_LINE_STYLES = {"dashed": "--", "dotted": ":", **dict.fromkeys(("points", "dots", "marks"), "none")}


@dataclass(frozen=True)
class _Room:
    """The size of one panel, in inches."""

    width: float
    height: float

    def characters(self, axis: str) -> int:
        return int(_CHARACTERS_PER_INCH * ((self.width if axis == "x" else self.height) - 0.5))


class _PyplotFigure(matplotlib.figure.Figure):
    def _repr_mimebundle_(self, **options: Any) -> dict[str, Any]:
        """A notebook would show a figure twice: as a cell's value, and as one that is open."""
        if "inline" in plt.get_backend():
            plt.close(self)
        return {}


def plot_sweep(sweep: Sweep, name: str | None) -> matplotlib.figure.Figure:
    content = Content(marked(sweep))
    return _plot(list(content.figures.values()), name, *(one.key for one in content.opening))


def plot_result(result: Result, name: str | None) -> matplotlib.figure.Figure:
    if result.error:
        raise InputError(f"The run failed, so there is nothing to plot: {result.error}")
    return _plot(Content(Sweep([Record(result)])).chapters[0].figures, name)


def plot_trace(trace: Trace, name: str | None) -> matplotlib.figure.Figure:
    if not len(trace):
        raise InputError("The trace has no rows, so there is nothing to plot.")
    drawn = [drawn_trace(trace)]
    return _plot([figure for make in RUN_FIGURES for figure in make(drawn)], name)


def plot_forecast(forecast: Any, measured: Any = None) -> matplotlib.figure.Figure:
    """Draw a forecast as a fan, with Matplotlib.

    Parameters
    ----------
    forecast : DataFrame
        From `Model.forecast`, or the table that the command `predict` writes.
    measured : Series, optional
        The earlier outputs, with an index of the same kind.
    """
    return _plot([fan(forecast, measured)], None)


def _plot(offered: Sequence[Figure], name: str | None, *usual: str) -> matplotlib.figure.Figure:
    figures = {figure.key: figure for figure in offered}
    name = name or next((key for key in (*usual, "estimates", *figures) if key in figures), "")
    if not (found := select(figures, name)):
        raise InputError(f"There is no figure '{name}' here. {suggest(name, figures)}")
    with style():
        return draw(found[0], plt.figure(FigureClass=_PyplotFigure))


def style() -> AbstractContextManager[None]:
    return matplotlib.style.context(["default", _STYLE])


def export_figure(figure: Figure, stem: Path) -> None:
    """Write `stem` with the endings .pdf and .png."""
    with style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        drawn = draw(figure, in_one_column=True)
        drawn.savefig(stem.with_suffix(".png"), dpi=300)
        drawn.set_layout_engine("none")
        drawn.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})


def draw(
    figure: Figure, blank: matplotlib.figure.Figure | None = None, in_one_column: bool = False
) -> matplotlib.figure.Figure:
    columns = 1 if in_one_column else figure.columns
    rows = -(-len(figure.panels) // columns)
    width = COLUMN_WIDTH if in_one_column else (6.0, 7.5, 9.0)[columns - 1]
    usual = min(2.3, _PAGE_HEIGHT / rows - 0.1) if in_one_column else 2.6
    room = _Room(width / columns, max(_height(panel) or usual for panel in figure.panels))
    line = int(width * _CHARACTERS_PER_INCH)
    names = [inert(series.name, line - 8, 2) for series in figure.legend]
    widest = max((len(plain(series.name)) for series in figure.legend), default=0)
    across = max(1, line // (min(widest, line - 8) + 6))
    legend_lines = -(-len(names) // across) + sum(name.count("\n") for name in names)
    # The figure leaves its caption behind, so it has to say itself what it lacks.
    note = inert(figure.omission, int(1.2 * line), 12)
    note_height = 0.05 + 0.1 * len(note.splitlines()) if note else 0
    height = rows * room.height + 0.18 * legend_lines + note_height
    drawn = blank or matplotlib.figure.Figure()
    drawn.set_size_inches(width, height)
    drawn.set_layout_engine("constrained")
    for number, panel in enumerate(figure.panels, start=1):
        _draw_panel(drawn.add_subplot(rows, columns, number), panel, room)
    if names:
        handles = [Line2D([], [], **_look(series)) for series in figure.legend]
        drawn.legend(handles, names, loc="outside lower center", ncols=across)
    if note:
        drawn.suptitle(note, x=0.01, ha="left", fontsize=6, color="0.35")
    return drawn


def inert(text: str, width: int, most_lines: int = 3) -> str:
    """Dollar signs would start mathtext, and a leading underscore hides a legend's entry."""
    lines = folded(with_symbols(text), width, most_lines)
    text = "\n".join(rendered(line, _words, _mathtext) for line in lines)
    return f" {text}" if text.startswith("_") else text


def _words(text: str) -> str:
    return text.replace("$", r"\$")


def _mathtext(formula: Formula) -> str:
    """Matplotlib knows most of LaTeX's formulas, but not all."""
    try:
        MathTextParser("path").parse(formula.latex)
    except ValueError:
        return formula.plain
    return formula.latex


def _height(panel: Panel) -> float | None:
    """That which the names down its side need."""
    if not panel.row_names:
        return None
    lines = max(len(folded(name, _ROW_NAME)) for name in panel.row_names)
    row = max(0.07 + 0.13 * lines, 0.09 * sum(bool(series.name) for series in panel.series))
    return max(0.75 + row * len(panel.row_names), 2.0 if panel.heat else 0)


def _look(series: Series) -> dict[str, Any]:
    has_markers = series.style in ("points", "dots", "joined") or len(series.x) == 1
    width = 0.8 if len(series.x) > 400 else 1.0 if series.colour == INK else 1.3
    return {
        "color": series.colour,
        "linestyle": _LINE_STYLES.get(series.style, "-"),
        "linewidth": width * (2.6 if series.is_covered else 1),
        "marker": "|" if series.style == "marks" else "o" if has_markers else None,
        "markersize": {"points": 4.5, "dots": 1.2, "marks": 9}.get(series.style, 3),
    }


def _draw_panel(axes: Axes, panel: Panel, room: _Room) -> None:
    beside = _ROW_NAME // 2 if panel.row_names else 0
    axes.set_title(inert(panel.title, room.characters("x") - beside - 4, 2))
    axes.grid(panel.heat is None)
    if panel.heat:
        _draw_heat(axes, panel.heat, room)
    for series in panel.layers:
        x, y = drawable(series.x, panel.x.log), drawable(series.y, panel.y.log)
        axes.plot(x, y, **_look(series))
        if series.band:
            low, high = (drawable(edge, panel.y.log) for edge in series.band)
            axes.fill_between(x, low, high, color=series.colour, alpha=BAND_OPACITY, linewidth=0)
        if series.whiskers:
            low, high = (drawable(end, panel.x.log) for end in series.whiskers)
            axes.hlines(y, low, high, color=series.colour)
    if any(series.x.dtype.kind == "M" for series in panel.series):
        # The default has more dates than one column has room for.
        dates = AutoDateLocator(minticks=3, maxticks=7)
        axes.xaxis.set(major_locator=dates, major_formatter=ConciseDateFormatter(dates))
    for along, value in panel.rules:
        (axes.axvline if along == "x" else axes.axhline)(value, color=INK, linewidth=0.6, zorder=1)
    _set_axis(axes, "x", panel.axis("x"), room.characters("x") - beside)
    _set_axis(axes, "y", panel.axis("y"), room.characters("y"))
    if panel.is_square:
        axes.set_aspect("equal")


def _draw_heat(axes: Axes, heat: Heat, room: _Room) -> None:
    image = axes.imshow(
        heat.shades, cmap="cividis_r", vmin=0, vmax=1, aspect="auto", interpolation="none"
    )
    scale = heat.colour_bar
    bar = axes.figure.colorbar(image, ax=axes, label=inert(scale.title, room.characters("y")))
    bar.set_ticks([shade for shade, _ in scale.ticks], labels=[name for _, name in scale.ticks])
    longest = max(len(text) for row in heat.texts for text in row)
    needed = heat.values.shape[1] * (longest + 1) * 0.048
    if heat.has_room_for_text and needed < room.width - 1.5:
        for (row, column), shade in np.ndenumerate(heat.shades):
            colour = "white" if shade > 0.45 else INK
            text = heat.texts[row][column]
            axes.text(column, row, text, color=colour, ha="center", va="center", fontsize=6)


def _set_axis(axes: Axes, name: str, axis: Axis, characters: int) -> None:
    axes.set(**{f"{name}label": inert(axis.title, characters)})
    drawn = axes.xaxis if name == "x" else axes.yaxis
    if axis.log:
        axes.set(**{f"{name}scale": "log"})
        axes.minorticks_off()
    # Setting ticks would widen the axis to take them all in.
    low, high = axis.limits or tuple(drawn.get_view_interval())
    if axis.ticks:
        names = [inert(text, _ROW_NAME if name == "y" else _COLUMN_NAME) for _, text in axis.ticks]
        drawn.set_ticks([position for position, _ in axis.ticks], names)
        shown = [text for place, text in axis.ticks if min(low, high) <= place <= max(low, high)]
        if name == "x" and len(shown) * (max(map(len, shown), default=0) + 1) > characters:
            axes.tick_params("x", labelrotation=45)
    if axis.limits or axis.ticks:
        axes.set(**{f"{name}lim": (low, high)})
