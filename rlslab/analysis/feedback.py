"""Was the plant in a closed loop? Then its past outputs help to predict its input."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rlslab.analysis.residuals import chi_square_tail
from rlslab.numerics.gaps import bridged

# With fewer lags of the input, past outputs would stand in for older inputs, and an input that
# is held or periodic would pass for feedback.
INPUT_LAGS, OUTPUT_LAGS = 40, 10
MOST_ROWS = 20_000
# What past outputs must explain: of what past inputs leave open, and of the whole input.
PARTIAL_SHARE, TOTAL_SHARE = 0.015, 0.002
FALSE_ALARM = 1e-5


def feedback_shares(y: np.ndarray, inputs: Sequence[np.ndarray]) -> list[float]:
    """For each input, the partial R² of outputs given past inputs; 0 where it is no sign."""
    series = bridged(np.column_stack([y, *inputs])[-MOST_ROWS:].real)
    lags = min(INPUT_LAGS, len(series) // (8 * len(inputs)))
    if lags < OUTPUT_LAGS:
        return [0.0] * len(inputs)
    windows = sliding_window_view(series, lags + 1, axis=0)
    windows = windows[~np.isnan(windows).any(axis=(1, 2))]
    rows, spare = len(windows), len(windows) - lags * len(inputs) - OUTPUT_LAGS - 1
    if spare < 2 * OUTPUT_LAGS:
        return [0.0] * len(inputs)
    windows = windows - windows.mean(axis=0)
    past_inputs = _basis(windows[:, 1:, :-1].reshape(rows, -1))

    def news(values: np.ndarray) -> np.ndarray:
        return values - past_inputs @ (past_inputs.T @ values)

    outputs, shares = news(windows[:, 0, -OUTPUT_LAGS - 1 :]), []
    for index in range(1, len(inputs) + 1):
        whole = windows[:, index, -1]
        open_part = news(whole)
        is_at_once = _acts_at_once(whole, open_part, windows[:, 0, -1], outputs[:, -1])
        basis = _basis(outputs if is_at_once else outputs[:, :-1])
        explained, unexplained = ((basis.T @ open_part) ** 2).sum(), open_part @ open_part
        share = explained / unexplained if explained > TOTAL_SHARE * (whole @ whole) else 0.0
        is_clear = chi_square_tail(spare * share, OUTPUT_LAGS) < FALSE_ALARM
        if is_at_once:
            alone = np.corrcoef(open_part, outputs[:, -1])[0, 1] ** 2
            is_clear |= chi_square_tail(spare * alone, 1) < FALSE_ALARM
        shares.append(float(share) if is_clear and share > PARTIAL_SHARE else 0.0)
    return shares


def _acts_at_once(u: np.ndarray, u_news: np.ndarray, y: np.ndarray, y_news: np.ndarray) -> bool:
    """Does u follow the output of the same row? A plant without delay also ties the two together.

    But a controller answers the part of y that past inputs foretell as it answers the rest.
    """
    foretold = y - y_news
    with np.errstate(all="ignore"):
        ratio = (u @ foretold / (foretold @ foretold)) / (u_news @ y_news / (y_news @ y_news))
    # And it works against the plant.
    pushes_back = _first_response(u_news, y) * (u_news @ y_news) < 0
    return bool(0.5 < ratio < 2 and pushes_back)


def _first_response(u_news: np.ndarray, y: np.ndarray) -> float:
    """Its sign is that of the plant's response in the following rows; 0 if none shows."""
    for rows in (OUTPUT_LAGS // 2 - 1, 2 * OUTPUT_LAGS):
        following = np.convolve(y, np.ones(rows))[rows:]
        response = float(u_news[:-1] @ following)
        if abs(response) > 4 * np.linalg.norm(u_news) * following.std():
            return response
    return 0.0


def _basis(columns: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span all but the faintest directions of these."""
    norms = np.linalg.norm(columns, axis=0)
    columns = columns / np.where(norms > 0, norms, 1)
    values, vectors = np.linalg.eigh(columns.T @ columns)
    kept = values > 1e-11 * values[-1]
    return columns @ (vectors[:, kept] / np.sqrt(values[kept]))
