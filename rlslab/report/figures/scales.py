"""Where the values of a swept setting go on an axis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from rlslab.report.figures.shapes import Axis, category_axis, spans_decades
from rlslab.settings import to_float

MOST_TICKS = 8


@dataclass(frozen=True)
class Scale:
    axis: Axis
    positions: dict[str, float]
    """Of each value as it is spelled, from left to right."""
    is_ordered: bool = True
    """False for categories, between which no line may be drawn."""

    def place(self, lam: float) -> float | None:
        """The position of any forgetting factor; None outside those that were swept."""
        swept = [value for value in map(to_float, self.positions) if value < 1]
        return _memory(lam) if swept and min(swept) <= lam <= max(swept) else None


def scale_for(key: str, spellings: Sequence[str]) -> Scale:
    numbers = {spelling: to_float(spelling) for spelling in spellings}
    if not any(map(math.isnan, numbers.values())):
        numbers = dict(sorted(numbers.items(), key=lambda item: item[1]))
    values = list(numbers.values())
    if key == "lambda" and all(0 < value <= 1 for value in values):
        return _memory_scale(numbers)
    has_gap = min(values) <= 0 and spans_decades([value for value in values if value > 0], 30)
    is_ordered = key != "seed" and not any(map(math.isnan, values))
    if has_gap or not is_ordered or not all(map(math.isfinite, values)):
        positions = {spelling: float(i) for i, spelling in enumerate(numbers)}
        title = f"{key} (not to scale)" if is_ordered else key
        return Scale(category_axis(title, list(numbers), MOST_TICKS), positions, is_ordered)
    is_wide = spans_decades(values)
    clear = _spaced({name: math.log(v) for name, v in numbers.items()} if is_wide else numbers)
    is_count = not is_wide and all(value.is_integer() for value in values)
    ticks = [(numbers[name], name) for _, name in clear if is_count or len(values) <= MOST_TICKS]
    return Scale(Axis(key, is_wide, ticks=ticks), numbers)


def _memory(lam: float) -> float:
    return -math.log10(1 - lam)


def _memory_scale(lams: dict[str, float]) -> Scale:
    """Even steps in the memory 1/(1 − λ), and λ = 1 one step past the rest."""
    finite = [_memory(lam) for lam in lams.values() if lam < 1] or [0.0]
    beyond = finite[-1] + (max((finite[-1] - finite[0]) / min(len(finite), 6), 0.0) or 1.0)
    positions = {name: _memory(lam) if lam < 1 else beyond for name, lam in lams.items()}
    return Scale(Axis("lambda (log scale in 1 − λ)", ticks=_spaced(positions)), positions)


def _spaced(positions: dict[str, float]) -> list[tuple[float, str]]:
    """Ticks that keep clear of each other, chosen from the right."""
    room = (max(positions.values()) - min(positions.values())) / (MOST_TICKS + 2)
    ticks: list[tuple[float, str]] = []
    for name, position in reversed(positions.items()):
        if not ticks or ticks[-1][0] - position >= room:
            ticks.append((position, name))
    return ticks[::-1]
