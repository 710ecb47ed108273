"""Tests on the regressors themselves. Arrays have no missing rows unless a function says so."""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rlslab.analysis.residuals import chi_square_tail
from rlslab.inputs.rows import ArxOrders
from rlslab.numerics.batch import basis_of, unit_columns
from rlslab.numerics.gaps import bridged

# Columns of unit length whose combination is shorter than this cannot be told apart.
CONFOUNDED = 1e-3

# The test for feedback. With fewer lags of the input, past outputs would stand in for older
# inputs, and an input that is held or periodic would pass for feedback.
INPUT_LAGS, OUTPUT_LAGS = 40, 10
MOST_ROWS = 20_000
FAINT_LAGS = 3e-6
# What past outputs must explain: of what past inputs leave open, and of the whole input.
PARTIAL_SHARE, TOTAL_SHARE = 0.015, 0.002
FALSE_ALARM = 1e-5


def confounded_columns(x: np.ndarray) -> list[int]:
    """Columns that are, or nearly are, a combination of others.

    Beside a constant the others are centred first, so that a large offset does not count.
    """
    constant = np.flatnonzero((x == x[0]).all(axis=0) & (x[0] != 0))
    offsets = np.zeros(x.shape[1], x.dtype)
    if len(constant):
        offsets = x.mean(axis=0)
        offsets[constant] = x[0, constant]
        offsets[constant[0]] = 0
    centred = x - offsets
    _, values, right = np.linalg.svd(np.linalg.qr(unit_columns(centred), mode="r"))
    null = right[np.pad(values, (0, len(right) - len(values))) < CONFOUNDED].conj()
    involved = abs(null).max(axis=0, initial=0) > 0.02
    if len(constant) and len(null):
        # The constant takes part where a combination of the raw columns is not itself zero.
        norms = np.linalg.norm(centred, axis=0)
        shares = null * involved * offsets / np.where(norms > 0, norms, 1)
        involved[constant[0]] = (abs(shares.sum(axis=1)) > 0.02 * abs(shares).sum(axis=1)).any()
    return np.flatnonzero(involved).tolist()


def first_stage_f(x: np.ndarray, z: np.ndarray, rows: float) -> float:
    """Cragg and Donald's statistic: the first-stage F of the worst-explained direction of x.

    `rows` is how many of them the estimator in effect remembers.
    """
    x, z = basis_of(x), basis_of(z)
    if z.shape[1] < x.shape[1]:
        return 0.0
    explained = np.linalg.svd(z.conj().T @ x, compute_uv=False) ** 2
    exogenous = int((explained > 1 - 1e-10).sum())
    if exogenous == len(explained):
        return np.inf
    weakest = explained.min()
    return float(weakest / (1 - weakest) * max(rows - z.shape[1], 0) / (z.shape[1] - exogenous))


def implied_first_stage_f(x: np.ndarray, residuals: np.ndarray, stderr: np.ndarray) -> float:
    """The same for unknown instruments, from the standard errors that they lead to."""
    norms = np.linalg.norm(x, axis=0)
    inverse = np.linalg.pinv(np.linalg.qr(unit_columns(x), mode="r"))
    ordinary = (abs(residuals) ** 2).mean() * (abs(inverse) ** 2).sum(axis=1) / norms**2
    explained = float((ordinary / stderr**2).min())
    return np.inf if explained > 0.5 else explained / (1 - explained) * len(x)


def excites(x: np.ndarray, arx: ArxOrders) -> bool:
    """Are na + nb lags of each input independent? Here x has a row for every step, NaN or not."""
    for own, nb in zip(arx.inputs, arx.nb, strict=True):
        if len(x) > 3 * (arx.na + nb):
            lags = sliding_window_view(x[:, own.start], arx.na + nb)
            lags = lags[~np.isnan(lags).any(axis=1)]
            if len(lags) > lags.shape[1] and basis_of(lags).shape[1] < lags.shape[1]:
                return False
    return True


def input_strength(x: np.ndarray, arx: ArxOrders, rows: float) -> float:
    """A first-stage F for the best instruments that an ARX model's past inputs could give.

    Here x has a row for every step, NaN or not.
    """
    lags = max(10, 4 * arx.na)
    oldest = x[:, [own.stop - 1 for own in arx.inputs]]
    delayed = [oldest[lags - lag : len(x) - lag] for lag in range(1, lags + 1)]
    if len(x) <= 3 * (lags * len(arx.nb) + x.shape[1]):
        return np.inf
    x, z = x[lags:], np.hstack([np.delete(x[lags:], arx.outputs, axis=1), *delayed])
    complete = ~(np.isnan(x).any(axis=1) | np.isnan(z).any(axis=1))
    if complete.sum() <= 2 * z.shape[1]:
        return np.inf
    # Useless instruments have an F of 1 each; what they add beyond that, na good ones would hold.
    useful = first_stage_f(x[complete], z[complete], rows) - rows / max(len(x), rows)
    return max(useful, 0.0) * lags * len(arx.nb) / arx.na


def constancy_p_value(x: np.ndarray, residuals: np.ndarray) -> float:
    """Is θ constant? Two tests on the scores x·residual, which see a change in any parameter.

    Nyblom and Hansen's asks whether their sum wanders from zero, as after a jump or under drift.
    The other asks whether they differ between segments, as when θ swings to and fro. Their scale
    allows for unequal and coloured noise, and is taken within the segments, so that a change
    does not inflate it.
    """
    scores = np.ascontiguousarray(basis_of(x).conj() * residuals[:, None]).view(float)
    scores -= scores.mean(axis=0)
    rows = len(scores)
    width = round(rows ** (1 / 3))
    segments = np.array_split(scores, max(5, rows // (8 * width)))
    local = np.concatenate([part - part.mean(axis=0) for part in segments])
    sums = np.cumsum(np.pad(local, [(width, width - 1), (0, 0)]), axis=0)
    windows = sums[width:] - sums[:-width]
    # Removing the segments' means takes this share out of the windows' variance.
    lost = len(segments) * width / rows
    values, vectors = np.linalg.eigh(windows.T @ windows / (width * (1 - lost)))
    usable = values > 1e-9 * values.max(initial=0)
    n = int(usable.sum())
    if n == 0:
        return 1.0
    # The scale is itself estimated, from about 1.5·rows/width independent windows.
    trust = max(1 - 2 * (n + 1) * width / (1.5 * rows), 0)
    whiten = vectors[:, usable] * np.sqrt(trust / values[usable])
    wander = ((np.cumsum(scores, axis=0) @ whiten) ** 2).sum() / rows
    swing = sum(((part.sum(axis=0) @ whiten) ** 2).sum() * rows / len(part) for part in segments)
    # The first is close to a χ² with its three cumulants n/6, n/45 and 8n/945. The second counts
    # only beyond twice its mean, since coloured noise leaves the scale somewhat too small.
    scale, freedom = 2 / 21, 49 * n / 40
    return min(
        chi_square_tail((wander - n / 6) / scale + freedom, freedom),
        chi_square_tail(swing / 2, n * (len(segments) - 1)),
    )


def depends_on_lags(errors: np.ndarray, inputs: Sequence[np.ndarray], lags: int = 20) -> float:
    """The p-value of white errors being independent of past inputs. The series may have gaps."""
    windows = sliding_window_view(np.column_stack([errors, *inputs]), lags + 1, axis=0)
    windows = windows[~np.isnan(windows[:, 0, -1]) & ~np.isnan(windows[:, 1:]).any(axis=(1, 2))]
    if len(windows) < 3 * lags * len(inputs):
        return 0.0
    windows = windows - np.nanmean(windows, axis=0)
    now, past = windows[:, 0, -1], basis_of(windows[:, 1:, :-1].reshape(len(windows), -1))
    return chi_square_tail(len(now) * ((past.T @ now) ** 2).sum() / (now @ now), past.shape[1])


def feedback_shares(y: np.ndarray, inputs: Sequence[np.ndarray]) -> list[float]:
    """In a closed loop, past outputs help to predict an input. For each input, their partial R²
    given past inputs; 0 where it is no sign of a loop. The series may have gaps."""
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
    past_inputs = basis_of(windows[:, 1:, :-1].reshape(rows, -1), FAINT_LAGS)

    def news(values: np.ndarray) -> np.ndarray:
        return values - past_inputs @ (past_inputs.T @ values)

    outputs, shares = news(windows[:, 0, -OUTPUT_LAGS - 1 :]), []
    for index in range(1, len(inputs) + 1):
        whole = windows[:, index, -1]
        open_part = news(whole)
        is_at_once = _acts_at_once(whole, open_part, windows[:, 0, -1], outputs[:, -1])
        basis = basis_of(outputs if is_at_once else outputs[:, :-1], FAINT_LAGS)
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
