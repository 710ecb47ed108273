"""Estimates with their standard errors and intervals, as a table."""

from collections.abc import Sequence
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from rlslab.settings import number

if TYPE_CHECKING:
    import pandas as pd

_LEVEL = number(0.95, "", above=0, below=1)


def coefficient_table(
    names: Sequence[str], theta: np.ndarray, stderr: np.ndarray | None, level: float
) -> "pd.DataFrame":
    """`estimate`, `stderr`, `low` and `high`. The last three are NaN without standard errors.

    The interval of a complex estimate holds for its real and its imaginary part separately.
    """
    import pandas as pd

    level = _LEVEL.checked(level, "level") or 0.0
    stderr = np.full(len(names), np.nan) if stderr is None else stderr
    reach = NormalDist().inv_cdf((1 + level) / 2) * stderr
    if np.iscomplexobj(theta):
        reach = np.repeat(reach / np.sqrt(2), 2).view(complex)
    columns = {"estimate": theta, "stderr": stderr, "low": theta - reach, "high": theta + reach}
    return pd.DataFrame(columns, pd.Index(names, name="parameter"))
