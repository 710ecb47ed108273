"""A quick scan of ARX orders and delays, from one matrix of products of all the lags."""

import math
from dataclasses import dataclass
from itertools import product

import numpy as np

from rlslab.inputs.rows import ArxOrders
from rlslab.models.columns import MeasuredColumns
from rlslab.models.structure import Structure
from rlslab.models.terms import Power
from rlslab.numerics.gaps import bridged

HIGHEST_ORDER = 8
LONGEST_DELAY = 100
_BLOCK_ROWS = 10_000


@dataclass(frozen=True)
class OrderChoices:
    """The values that each order may take; `nb` and `nk` have a range for each input."""

    na: range
    nb: tuple[range, ...] = ()
    nk: tuple[range, ...] = ()

    @classmethod
    def for_rows(cls, rows: int, inputs: int) -> "OrderChoices":
        """As many as leave five rows for each parameter."""
        highest = max(min(HIGHEST_ORDER, rows // (5 * (inputs + 1))), 1)
        nb, nk = range(1, highest + 1), range(min(LONGEST_DELAY, max(rows // 8, 2)) + 1)
        return cls(range(highest + 1), (nb,) * inputs, (nk,) * inputs)

    def __contains__(self, orders: ArxOrders) -> bool:
        pairs = zip((orders.na, *orders.nb, *orders.nk), (self.na, *self.nb, *self.nk), strict=True)
        return all(value in allowed for value, allowed in pairs)

    def up_to(self, order: int) -> "OrderChoices":
        def capped(values: range) -> range:
            return range(values.start, max(min(values.stop, order + 1), values.start + 1))

        return OrderChoices(capped(self.na), tuple(map(capped, self.nb)), self.nk)


class OrderScan:
    """Scores ARX models of a log's fitted rows by BIC, all on the same rows."""

    def __init__(self, log: MeasuredColumns, structure: Structure, choices: OrderChoices) -> None:
        log, structure = log.fitted_part(), log.centred(structure)
        self._highest_na = choices.na[-1]
        reaches = [nk[-1] + nb[-1] for nb, nk in zip(choices.nb, choices.nk, strict=True)]
        lags = max(self._highest_na, *reaches, 0)
        columns = log.with_rest(structure, lags)

        def scaled(name: str) -> np.ndarray:
            values = columns[name].real - structure.offsets.get(name, 0.0)
            values = values - structure.intercept * np.nanmean(values)
            return bridged((values / (np.nanmax(abs(values)) or 1.0))[:, None])[:, 0]

        series = {name: scaled(name) for name in (structure.y, *structure.u)}
        plain = [scaled(t.column) ** t.degree for t in structure.terms if isinstance(t, Power)]
        plain += [np.ones(len(series[structure.y]))] * structure.intercept
        delayed = [(values, 0) for values in plain]
        self._plain, self._input_starts = len(plain), []
        for name, reach in zip(structure.u, reaches, strict=True):
            self._input_starts.append(len(delayed))
            delayed += [(series[name], delay) for delay in range(reach)]
        self._output_start = len(delayed)
        delayed += [(series[structure.y], delay + 1) for delay in range(self._highest_na)]
        delayed.append((np.where(np.isnan(columns[structure.y]), np.nan, series[structure.y]), 0))
        self._products, self.rows = np.zeros((len(delayed), len(delayed))), 0
        for start in range(lags, len(series[structure.y]), _BLOCK_ROWS):
            end = min(start + _BLOCK_ROWS, len(series[structure.y]))
            block = np.array([values[start - delay : end - delay] for values, delay in delayed])
            block = block[:, ~np.isnan(block).any(axis=0)]
            self._products += block @ block.T
            self.rows += block.shape[1]
        # Lags of a step or a sine repeat each other; this keeps every factorisation possible.
        self._products += np.diag(1e-11 * self._products.diagonal() + 1e-200)

    def best(self, choices: OrderChoices) -> ArxOrders:
        """With several inputs, each one's orders are chosen in turn, given the others'."""
        pairs = [(nb[0], nk[0]) for nb, nk in zip(choices.nb, choices.nk, strict=True)]
        inputs = range(len(pairs))
        for index in [*inputs] * min(len(pairs), 3):
            tried = product(choices.nb[index], choices.nk[index])
            options = ([*pairs[:index], pair, *pairs[index + 1 :]] for pair in tried)
            pairs = min(options, key=lambda option: self._criteria(option)[choices.na].min())
        na = choices.na[self._criteria(pairs)[choices.na].argmin()]
        return ArxOrders(na, tuple(nb for nb, _ in pairs), tuple(nk for _, nk in pairs))

    def _criteria(self, pairs: list[tuple[int, int]]) -> np.ndarray:
        """BIC for na = 0, 1, …, which one Cholesky factor gives all at once."""
        chosen = [*range(self._plain)]
        for start, (nb, nk) in zip(self._input_starts, pairs, strict=True):
            chosen += range(start + nk, start + nk + nb)
        others = len(chosen)
        chosen += range(self._output_start, len(self._products))
        last_row = np.linalg.cholesky(self._products[np.ix_(chosen, chosen)])[-1]
        residuals = np.cumsum(last_row[::-1] ** 2)[::-1][others:]
        sizes = others + np.arange(self._highest_na + 1)
        return self.rows * np.log(residuals) + sizes * math.log(max(self.rows, 2))
