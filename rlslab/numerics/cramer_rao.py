"""How well any unbiased estimator can know a plant."""

from collections.abc import Sequence

import numpy as np

MOST_PARAMETERS = 50
_FREQUENCIES = 4096


def cramer_rao(
    a: Sequence[float],
    b: Sequence[float],
    c: Sequence[float],
    d: Sequence[float] | None,
    noise: float,
) -> float | None:
    """The trace of the bound on a and b for one row of y = (B/A)·u + (C/D)·e.

    The input is white with variance 1, and e is Gaussian. Without `d`, D is A. The noise model is
    unknown too. The information is the covariance of the prediction's gradient, which is summed
    here over frequencies. None where the parameters cannot be told apart.
    """
    if len(a) + len(b) + len(c) > MOST_PARAMETERS:
        return None
    shift = np.exp(-2j * np.pi * (np.arange(_FREQUENCIES) + 0.5) / _FREQUENCIES)

    def at(coefficients: Sequence[float]) -> np.ndarray:
        return np.polyval(list(coefficients)[::-1], shift)

    def lags(series: np.ndarray, count: int, first: int = 1) -> list[np.ndarray]:
        return [series * shift ** (first + i) for i in range(count)]

    A, B, C = at([1, *a]), at(b), at([1, *c])
    whitened = (A if d is None else at([1, *d])) / (C * A * noise)
    from_input = [*lags(-whitened * B / A, len(a)), *lags(whitened, len(b), 0)]
    from_input += lags(0 * shift, len(c))
    # Only where the noise shares the plant's poles does it tell anything of them.
    from_noise = [*lags(-1 / A * (d is None), len(a)), *lags(0 * shift, len(b))]
    from_noise += lags(1 / C, len(c))
    gradients = np.hstack([from_input, from_noise])
    information = (gradients @ gradients.conj().T).real / _FREQUENCIES
    scales = np.sqrt(information.diagonal())
    is_minimum_phase = abs(np.roots([1, *c])).max(initial=0) < 1
    if not (is_minimum_phase and scales.all()):
        return None
    if np.linalg.cond(information / np.outer(scales, scales)) > 1e12:
        return None
    return float(np.linalg.inv(information).diagonal()[: len(a) + len(b)].sum())
