from types import SimpleNamespace
from typing import Any

import numpy as np

from rlslab.estimators.base import Estimator
from rlslab.registry import register
from rlslab.settings import ScaledSetting, Setting, integer, number, shown_in_editors


@register("apa")
@shown_in_editors
class APA(Estimator):
    """Affine projection: faster than nlms on coloured input.

    With the last `order` rows as the matrix X, and their outputs as the vector y,

        θ = θ + μ·Xᴴ(XXᴴ + eps·I)⁻¹(y − Xθ)

    `eps=auto` is a hundredth of the mean of ‖x‖² over the first call. Without any `eps`, `run`
    and `update` take that mean over the rows of X.

    >>> APA(order=2, mu=1, eps=1e-9).run([[1, 0], [1, 1]], [1, 3]).theta[-1].round(6)
    array([1., 2.])
    """

    takes_complex = True

    order: Setting[int] = integer(4, "number of rows in each projection", at_least=1, at_most=1000)
    mu: Setting[float] = number(
        0.1, "step size μ: larger follows faster, with more noise", above=0, below=2
    )
    eps: Setting[Any] = ScaledSetting(None, "regularisation", lambda energy: energy / 100)

    def start(self, n: int) -> dict[str, Any]:
        return {**super().start(n), "X": np.zeros((self.order, n)), "y": np.zeros(self.order)}

    def step(self, state: SimpleNamespace, x: np.ndarray, y: Any) -> None:
        state.X = X = np.concatenate((x.reshape(1, -1), state.X[:-1]))
        state.y = np.append(y, state.y[:-1])
        gram = X @ X.conj().T
        eps = np.trace(gram).real / self.order / 100 if self.eps is None else self.eps
        if eps > 0:
            weights = np.linalg.solve(gram + eps * np.eye(self.order), state.y - X @ state.theta)
            state.theta += self.mu * (weights @ X.conj())
