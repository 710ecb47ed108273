"""The parts of a figure. All text is plain: each drawing library escapes it in its own way."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from rlslab.text import listed, plain_exponent

# Okabe and Ito's colours, with indigo and grey in place of their yellow and black: yellow is
# faint on white, and black is kept for the truth and for theory.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#332288", "#808080")
INK = "#1c2330"
GRID = "#e6e9ee"
BAND_OPACITY = 0.13
MOST_PANELS = 6
MOST_NAMED = 12

# Past this, an axis's own arithmetic overflows.
LARGEST = 1e100
_LOG_MARK = " (log scale)"

Style = Literal["solid", "dashed", "dotted", "points", "dots", "marks", "joined"]
Rules = Sequence[tuple[Literal["x", "y"], Any]]


@dataclass(frozen=True)
class Axis:
    title: str = ""
    log: bool = False
    limits: tuple[float, float] | None = None
    ticks: Sequence[tuple[float, str]] = ()
    """Positions with their text, in place of automatic ticks."""


@dataclass(frozen=True)
class Series:
    x: np.ndarray
    y: np.ndarray
    name: str = ""
    colour: str = INK
    style: Style = "solid"
    band: tuple[np.ndarray, np.ndarray] | None = None
    """Lower and upper values of y."""
    whiskers: tuple[np.ndarray, np.ndarray] | None = None
    """Lower and upper values of x."""
    texts: Sequence[str] = ()
    """What each point says under the pointer."""
    is_covered: bool = False
    """Another series lies on top, so this one is drawn wider, to show at its sides."""


@dataclass(frozen=True)
class Heat:
    """Values on a grid (rows, columns)."""

    values: np.ndarray
    texts: list[list[str]]
    measure: str
    limits: tuple[float, float]
    """The best value and the worst."""
    log: bool

    @property
    def shades(self) -> np.ndarray:
        """From 0 for the best value to 1 for the worst."""
        return self._shade(np.clip(self.values, min(self.limits), max(self.limits)))

    @property
    def colour_bar(self) -> Axis:
        """With its ticks at shades."""
        low, high = sorted(self.limits)
        within = (tick for tick in _ticks(low, high, self.log) if low <= tick[0] <= high)
        ticks = [(float(self._shade(np.array(value))), name) for value, name in within]
        return Axis(self.measure + _LOG_MARK if self.log else self.measure, ticks=ticks)

    def _shade(self, values: np.ndarray) -> np.ndarray:
        best, worst = np.log(self.limits) if self.log else self.limits
        return ((np.log(values) if self.log else values) - best) / ((worst - best) or 1.0)

    @property
    def has_room_for_text(self) -> bool:
        rows, columns = self.values.shape
        return rows <= 20 and columns <= 10


@dataclass(frozen=True)
class Panel:
    x: Axis
    y: Axis
    series: Sequence[Series] = ()
    title: str = ""
    heat: Heat | None = None
    rules: Rules = ()
    """Thin lines of reference at these values."""
    is_square: bool = False

    @property
    def row_names(self) -> list[str]:
        """The names down the y axis, which set how high the panel must be."""
        return [name for _, name in self.y.ticks]

    def axis(self, name: str) -> Axis:
        """The axis "x" or "y". A logarithmic one says so, and gets its ticks here, since the
        libraries' own are either too few or too crowded."""
        axis: Axis = getattr(self, name)
        if axis.log:
            axis = replace(axis, title=axis.title + _LOG_MARK if axis.title else "log scale")
        if not axis.log or axis.ticks:
            return axis
        parts = [getattr(series, name) for series in self.series]
        parts += [end for series in self.series if name == "x" for end in series.whiskers or ()]
        values = np.array(axis.limits or drawable(np.concatenate(parts), log=True))
        values = values[np.isfinite(values)]
        return replace(axis, ticks=_ticks(values.min(), values.max())) if len(values) else axis

    @property
    def layers(self) -> list[Series]:
        """The series from back to front: the first lies above the rest, and ink above all."""
        coloured: list[Series] = []
        for series in (one for one in self.series if one.colour != INK):
            is_covered = series.is_covered or any(_coincide(series, above) for above in coloured)
            coloured.insert(0, replace(series, is_covered=is_covered))
        return coloured + [one for one in self.series if one.colour == INK]


@dataclass(frozen=True)
class Figure:
    key: str
    """Its name, which says what it shows: for `export`, `plot` and the exported files."""
    title: str
    caption: str
    panels: Sequence[Panel] = ()
    absent: Sequence[str] = ()
    """The contenders and runs that it does not draw. Every form of the figure names them."""

    @property
    def omission(self) -> str:
        return f"Not drawn: {listed(list(self.absent), MOST_NAMED)}." if self.absent else ""

    @property
    def names(self) -> set[str]:
        """Of the series and the rows that have a point to show."""
        names: set[str] = set()
        for panel in self.panels:
            for one in panel.series:
                x, y = drawable(one.x, panel.x.log), drawable(one.y, panel.y.log)
                if len(rows := y[np.isfinite(x) & np.isfinite(y)]):
                    names |= {one.name, *(name for row, name in panel.y.ticks if row in rows)}
        return names

    @property
    def legend(self) -> list[Series]:
        """The first series of each name that has something to show."""
        first: dict[str, Series] = {}
        for panel in self.panels:
            for series in panel.series:
                first.setdefault(series.name, series)
        shown = self.names - {""}
        return sorted((s for s in first.values() if s.name in shown), key=lambda s: s.colour == INK)

    @property
    def columns(self) -> int:
        count = len(self.panels)
        return 1 if count == 1 else 3 if count in (3, 5, 6) and not self.panels[0].heat else 2


def select(figures: Mapping[str, Figure], name: str) -> list[Figure]:
    """The figure of this name, or else those whose names begin with its words."""
    if name in figures:
        return [figures[name]]
    return [figure for key, figure in figures.items() if key.startswith(f"{name}-")]


def drawable(values: np.ndarray, log: bool = False) -> np.ndarray:
    """The values with NaN for those that have no place on the axis."""
    if values.dtype.kind == "M":
        return values.astype("datetime64[us]")
    values = values.astype(float)
    fits = (values >= 1 / LARGEST) if log else (values >= -LARGEST)
    return np.where(fits & (values <= LARGEST), values, np.nan)


def _coincide(one: Series, other: Series) -> bool:
    if not np.array_equal(one.x, other.x):
        return False
    y = drawable(one.y)
    known = y[np.isfinite(y)]
    invisible = np.minimum(abs(y) / 500, np.ptp(known) / 100 if len(known) else 0)
    return len(known) > 1 and (abs(y - drawable(other.y)) <= invisible).sum() == len(known)


def _ticks(low: float, high: float, log: bool = True) -> list[tuple[float, str]]:
    """The sparsest round values of which at least three lie within the ends."""
    choices = []
    if log:
        first, last = math.floor(math.log10(low)), math.ceil(math.log10(high))
        stride = max(math.ceil((last - first) / 7), 1)
        powers = [10.0**power for power in range(first, last + 1) if power % stride == 0]
        choices = [np.outer(powers, s).ravel() for s in ([1], [1, 2, 5], [1, 1.5, 2, 3, 5, 7])]
    fine = 10.0 ** math.floor(math.log10((max(high - low, 1e-9 * abs(high)) or 1.0) / 3))
    for step in (5 * fine, 2 * fine, fine):
        choices.append(step * (math.floor(low / step) + np.arange(1, 9)))
    ticks = next((t for t in choices if ((t >= low) & (t <= high)).sum() >= 3), [low])
    return [(float(tick), plain_exponent(f"{tick:g}")) for tick in ticks]


def has_values(series: Series, log: bool = False) -> bool:
    return bool(np.isfinite(drawable(series.y, log)).any())


def settled_axis(title: str, series: Sequence[Series], log: bool, skip: float = 0.05) -> Axis:
    """A y axis that fits the series after the first `skip` of the way, so that the start-up's
    huge values do not flatten the rest."""
    parts = [np.empty(0)]
    for one in series:
        known = one.x[np.isfinite(one.x)]
        late = one.x >= known[0] + skip * (known[-1] - known[0])
        parts += [drawable(values, log)[late] for values in (one.y, *(one.band or ()))]
    values = np.concatenate(parts)
    values = values[np.isfinite(values)]
    if len(values) == 0 or values.min() == values.max():
        return Axis(title, log)
    ends = np.array([values.min(), values.max()])
    ends = np.log(ends) if log else ends
    ends += np.array([-0.08, 0.15]) * np.ptp(ends)
    low, high = np.exp(ends) if log else ends
    return Axis(title, log, (float(low), float(high))) if low < high else Axis(title, log)


def category_axis(title: str, names: Sequence[str], most: int, downward: bool = False) -> Axis:
    """Names at 0, 1, 2, …, of which at most `most` are written out."""
    stride = -(-len(names) // most)
    ends = (-0.5, len(names) - 0.5)
    ticks = [(float(i), name) for i, name in enumerate(names)][::stride]
    return Axis(title, limits=ends[::-1] if downward else ends, ticks=ticks)


def side_by_side(place: int, count: int) -> float:
    """How far to move one of several points in a category, so that none hides another."""
    return (place - (count - 1) / 2) * min(0.15, 0.6 / count)


def spans_decades(values: Sequence[float] | np.ndarray, factor: float = 10) -> bool:
    """Whether a logarithmic axis suits these values."""
    finite = np.asarray(values, dtype=float)
    finite = finite[np.isfinite(finite)]
    return len(finite) > 0 and bool(finite.min() > 0 and finite.max() / factor > finite.min())


def figure_of(
    key: str, title: str, caption: str, panels: Sequence[Panel], absent: Sequence[str] = ()
) -> list[Figure]:
    """The figure with those of its panels that show something; no figure if none does."""
    shown = [p for p in panels if p.heat or any(has_values(s, p.y.log) for s in p.series)]
    return [Figure(key, title, caption, shown, absent)] if shown else []
