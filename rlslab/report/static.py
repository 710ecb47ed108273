"""Figure descriptions as PDF and PNG files, through Matplotlib."""

import warnings
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib.figure
import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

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
)
from rlslab.report.text import shortened

_STYLE = {
    "font.size": 8.5,
    "axes.titlesize": 9,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.axisbelow": True,
    "grid.color": GRID,
    "date.converter": "concise",
    "legend.frameon": False,
    # Publishers refuse the default Type 3 fonts.
    "pdf.fonttype": 42,
}
_LINE_STYLES = {"dashed": "--", "dotted": ":", "points": "none", "dots": "none"}


def style() -> AbstractContextManager[None]:
    return matplotlib.style.context(["default", _STYLE])


def export_figure(figure: Figure, stem: Path) -> None:
    """Write `stem` with the endings .pdf and .png."""
    with style(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        drawn = draw(figure)
        drawn.savefig(stem.with_suffix(".png"), dpi=200)
        drawn.set_layout_engine("none")
        drawn.savefig(stem.with_suffix(".pdf"), metadata={"CreationDate": None})


def draw(figure: Figure, blank: matplotlib.figure.Figure | None = None) -> matplotlib.figure.Figure:
    rows = -(-len(figure.panels) // figure.columns)
    height = max(
        0.9 + 0.22 * max(panel.rows, 4 * bool(panel.heat)) if panel.rows else 2.6
        for panel in figure.panels
    )
    width = (6.0, 7.5, 9.0)[figure.columns - 1]
    names = [inert(series.name, 60) for series in figure.legend]
    across = max(1, int(width * 14 / (max(map(len, names), default=0) + 7)))
    legend_height = 0.2 * -(-len(names) // across)
    drawn = blank or matplotlib.figure.Figure()
    drawn.set_size_inches(width, rows * height + legend_height)
    drawn.set_layout_engine("constrained")
    for number, panel in enumerate(figure.panels, start=1):
        _draw_panel(drawn.add_subplot(rows, figure.columns, number), panel, 110 // figure.columns)
    if names:
        handles = [Line2D([], [], **_look(series)) for series in figure.legend]
        drawn.legend(handles, names, loc="outside lower center", ncols=across)
    return drawn


def inert(text: str, length: int) -> str:
    """Dollar signs would start mathtext, and a leading underscore hides a legend's entry."""
    text = shortened(text, length).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def _look(series: Series) -> dict[str, Any]:
    has_markers = series.style in ("points", "dots", "joined") or len(series.x) == 1
    width = 0.8 if len(series.x) > 400 else 1.0 if series.colour == INK else 1.3
    return {
        "color": series.colour,
        "linestyle": _LINE_STYLES.get(series.style, "-"),
        "linewidth": width * (2.6 if series.is_covered else 1),
        "marker": "o" if has_markers else None,
        "markersize": {"points": 5, "dots": 1.2}.get(series.style, 3),
    }


def _draw_panel(axes: Axes, panel: Panel, title_length: int) -> None:
    axes.set_title(inert(panel.title, title_length))
    axes.grid(panel.heat is None)
    if panel.heat:
        _draw_heat(axes, panel.heat)
    for series in panel.layers:
        x, y = drawable(series.x, panel.x.log), drawable(series.y, panel.y.log)
        axes.plot(x, y, **_look(series))
        if series.band:
            low, high = (drawable(edge, panel.y.log) for edge in series.band)
            axes.fill_between(x, low, high, color=series.colour, alpha=BAND_OPACITY, linewidth=0)
        if series.whiskers:
            low, high = (drawable(end, panel.x.log) for end in series.whiskers)
            axes.hlines(y, low, high, color=series.colour)
    for along, value in panel.rules:
        (axes.axvline if along == "x" else axes.axhline)(value, color=INK, linewidth=0.6, zorder=1)
    for name in ("x", "y"):
        _set_axis(axes, name, panel.axis(name))
    if panel.is_square:
        axes.set_aspect("equal")


def _draw_heat(axes: Axes, heat: Heat) -> None:
    axes.imshow(heat.shades, cmap="cividis_r", vmin=0, vmax=1, aspect="auto", interpolation="none")
    if heat.has_room_for_text:
        for (row, column), shade in np.ndenumerate(heat.shades):
            colour = "white" if shade > 0.45 else INK
            text = heat.texts[row][column]
            axes.text(column, row, text, color=colour, ha="center", va="center", fontsize=6.5)


def _set_axis(axes: Axes, name: str, axis: Axis) -> None:
    axes.set(**{f"{name}label": inert(axis.title, 50)})
    drawn = axes.xaxis if name == "x" else axes.yaxis
    if axis.log:
        axes.set(**{f"{name}scale": "log"})
        axes.minorticks_off()
    # Setting ticks would widen the axis to take them all in.
    limits = axis.limits or tuple(drawn.get_view_interval())
    if axis.ticks:
        names = [inert(text, 40 if name == "y" else 14) for _, text in axis.ticks]
        drawn.set_ticks([position for position, _ in axis.ticks], names)
    if axis.limits or axis.ticks:
        axes.set(**{f"{name}lim": limits})
