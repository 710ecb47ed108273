"""Figure descriptions as Plotly's JSON."""

import html
import math
from functools import partial
from typing import Any

import numpy as np

from rlslab.report.figures.shapes import (
    BAND_OPACITY,
    GRID,
    INK,
    Heat,
    Panel,
    Series,
    drawable,
)
from rlslab.report.formulas import folded, plain, rendered
from rlslab.text import shortened, with_symbols

Json = dict[str, Any]

_DASHES = {"dashed": "6px,4px", "dotted": "2px,3px"}
_MODES = {**dict.fromkeys(("points", "dots", "marks"), "markers"), "joined": "lines+markers"}
# In characters. A phone's screen has room for no more beside or beneath a plot.
_ROW_NAME, _COLUMN_NAME, _AXIS_TITLE = 22, 14, 32
# In pixels, above a plot. Plotly would lay its toolbar over the data.
_TOOLBAR = 32


def height_of(panel: Panel) -> int:
    """In pixels."""
    if not panel.row_names:
        return _TOOLBAR + 280
    lines = max(len(folded(name, _ROW_NAME)) for name in panel.row_names)
    row = max(9 + 15 * lines, 11 * sum(bool(series.name) for series in panel.series))
    return _TOOLBAR + max(62 + row * len(panel.row_names), 252 if panel.heat else 0)


def plotly_panel(panel: Panel) -> Json:
    bands = [_band(series, panel) for series in panel.series if series.band]
    lines = [_line(series, panel) for series in panel.layers]
    heat = [_heat(panel.heat)] if panel.heat else []
    x, y = _axis(panel, "x"), _axis(panel, "y")
    if panel.is_square:
        x["constrain"], x["constraintoward"], y["scaleanchor"] = "domain", "left", "x"
    layout = {
        "xaxis": x,
        "yaxis": y,
        "shapes": [_rule(axis, value) for axis, value in panel.rules],
        "margin": {"l": 50, "r": 14, "t": _TOOLBAR, "b": 44},
        "font": {"family": "system-ui, sans-serif", "size": 12, "color": INK},
        "hoverlabel": {"namelength": -1},
        "hovermode": "closest",
        "showlegend": False,
    }
    return {"data": [*heat, *bands, *lines], "layout": layout}


def inert(text: str, length: int = 240) -> str:
    """Plotly reads tags such as <a> and <b> in any text, and turns these entities back."""
    text = shortened(with_symbols(text), length)
    return rendered(text, partial(html.escape, quote=False), lambda formula: formula.html)


def _lines(text: str, width: int) -> str:
    return "<br>".join(map(inert, folded(with_symbols(text), width)))


def _values(values: np.ndarray, log: bool = False) -> list[Any]:
    """Rounded to what a plot can show, since digits are most of the page's size."""
    values = drawable(values, log)
    if values.dtype.kind == "M":
        return [None if t == "NaT" else t for t in np.datetime_as_string(values, "auto").tolist()]
    finite = values[np.isfinite(values)]
    if (finite == finite.round()).all() and np.abs(finite).max(initial=0) < 1e15:
        return [None if math.isnan(value) else int(value) for value in values.tolist()]
    spread = np.median(np.abs(finite - np.median(finite)))
    level = np.median(np.abs(finite))
    digits = 4 + min(math.ceil(math.log10(level / spread)), 12) if 0 < spread < level else 5
    return [None if math.isnan(v) else float(f"{v:.{digits}g}") for v in values.tolist()]


def _line(series: Series, panel: Panel) -> Json:
    width = 1.1 if len(series.x) > 400 else 1.4 if series.style in _DASHES else 1.9
    width *= 2.6 if series.is_covered else 1
    trace: Json = {
        "x": _values(series.x, panel.x.log),
        "y": _values(series.y, panel.y.log),
        "name": inert(series.name),
        "meta": plain(series.name),
        "mode": _MODES.get(series.style, "lines") if len(series.x) > 1 else "markers",
        "line": {"color": series.colour, "width": width, "dash": _DASHES.get(series.style)},
        "marker": {"color": series.colour, "size": {"points": 9, "dots": 3}.get(series.style, 6)},
        "hoverinfo": "x+y+name" if series.name else "skip",
    }
    if series.style == "marks":
        stroke = {"color": series.colour, "width": 2}
        trace["marker"] |= {"symbol": "line-ns", "size": 14, "line": stroke}
    if series.texts:
        trace |= {"hovertext": [inert(t) for t in series.texts], "hoverinfo": "text+name"}
    if series.whiskers:
        low, high = series.whiskers
        with np.errstate(invalid="ignore"):
            reach = {"array": _values(high - series.x), "arrayminus": _values(series.x - low)}
        trace["error_x"] = {**reach, "color": series.colour, "width": 0, "thickness": 2}
    return trace


def _band(series: Series, panel: Panel) -> Json:
    low, high = (drawable(edge, panel.y.log) for edge in series.band or ())
    known = np.isfinite(low) & np.isfinite(high)
    return {
        "x": _values(np.concatenate([series.x[known], series.x[known][::-1]])),
        "y": _values(np.concatenate([low[known], high[known][::-1]])),
        "meta": plain(series.name),
        "mode": "none",
        "fill": "toself",
        "fillcolor": series.colour,
        "opacity": BAND_OPACITY,
        "hoverinfo": "skip",
    }


def _heat(heat: Heat) -> Json:
    bar = heat.colour_bar
    return {
        "type": "heatmap",
        "z": [_values(row) for row in heat.shades],
        "text": heat.texts,
        "texttemplate": "%{text}" if heat.has_room_for_text else "",
        "hoverinfo": "text",
        "colorscale": "Cividis",
        "reversescale": True,
        "colorbar": {
            "title": {"text": _lines(bar.title, _AXIS_TITLE), "side": "right"},
            "tickvals": [shade for shade, _ in bar.ticks],
            "ticktext": [name for _, name in bar.ticks],
            "thickness": 12,
            "outlinewidth": 0,
        },
        "zmin": 0,
        "zmax": 1,
        "xgap": 1,
        "ygap": 1,
    }


def _axis(panel: Panel, name: str) -> Json:
    axis = panel.axis(name)
    drawn: Json = {
        "title": {"text": _lines(axis.title, _AXIS_TITLE), "standoff": 8},
        "automargin": True,
        "showgrid": panel.heat is None,
        "gridcolor": GRID,
        "zeroline": False,
        "exponentformat": "e",
        "minexponent": 4,
        "ticklabelstandoff": 4,
    }
    if axis.log:
        drawn["type"] = "log"
    if axis.limits:
        drawn["range"] = [math.log10(end) if axis.log else float(end) for end in axis.limits]
    if axis.ticks:
        drawn["tickvals"] = [position for position, _ in axis.ticks]
        width = _ROW_NAME if name == "y" else _COLUMN_NAME
        drawn["ticktext"] = [_lines(text, width) for _, text in axis.ticks]
    return drawn


def _rule(axis: str, place: float | np.datetime64) -> Json:
    value = str(place) if isinstance(place, np.datetime64) else float(place)
    other = "y" if axis == "x" else "x"
    ends = {f"{axis}0": value, f"{axis}1": value, f"{other}0": 0, f"{other}1": 1}
    line = {"color": INK, "width": 1}
    return {"type": "line", f"{other}ref": "paper", **ends, "line": line}
