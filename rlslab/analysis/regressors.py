"""What the regressors themselves say of an estimate. Arrays here have no missing rows."""

import numpy as np

from rlslab.analysis.residuals import chi_square_tail
from rlslab.inputs.rows import ArxOrders

# Columns of unit length whose combination is shorter than this cannot be told apart.
CONFOUNDED = 1e-3


def _unit_columns(x: np.ndarray) -> np.ndarray:
    norms = np.linalg.norm(x, axis=0)
    return x / np.where(norms > 0, norms, 1)


def _basis(x: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span those of x."""
    left, values, _ = np.linalg.svd(_unit_columns(x), full_matrices=False)
    return left[:, values > 1e-11]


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
    _, values, right = np.linalg.svd(np.linalg.qr(_unit_columns(centred), mode="r"))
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
    x, z = _basis(x), _basis(z)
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
    inverse = np.linalg.pinv(np.linalg.qr(_unit_columns(x), mode="r"))
    ordinary = (abs(residuals) ** 2).mean() * (abs(inverse) ** 2).sum(axis=1) / norms**2
    explained = float((ordinary / stderr**2).min())
    return np.inf if explained > 0.5 else explained / (1 - explained) * len(x)


def excites(x: np.ndarray, arx: ArxOrders) -> bool:
    """Are na + nb lags of each input independent? Here x has a row for every step, NaN or not."""
    for own, nb in zip(arx.inputs, arx.nb, strict=True):
        if len(x) > 3 * (arx.na + nb):
            lags = np.lib.stride_tricks.sliding_window_view(x[:, own.start], arx.na + nb)
            lags = lags[~np.isnan(lags).any(axis=1)]
            if len(lags) > lags.shape[1] and _basis(lags).shape[1] < lags.shape[1]:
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
    scores = np.ascontiguousarray(_basis(x).conj() * residuals[:, None]).view(float)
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
