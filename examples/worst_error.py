"""A metric. Try: python -m rlslab plugins=[examples/worst_error.py] metrics=[worst_error]"""

import numpy as np

import rlslab


@rlslab.register("worst_error")
class WorstError(rlslab.Metric):
    """The largest absolute innovation."""

    def of_trial(self, trial: rlslab.Trial) -> float:
        return np.nanmax(abs(trial.innovation))
