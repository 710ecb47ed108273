"""`data=nile`: a classic measured series whose level drops once."""

import numpy as np

from rlslab.data.base import Measured, Recording
from rlslab.data.published import statsmodels_table
from rlslab.inputs.samples import Samples
from rlslab.models.structure import Structure
from rlslab.registry import register


@register("nile")
class Nile(Measured):
    """The yearly flow of the Nile at Aswan, 1871 to 1970."""

    def load(self) -> Recording:
        frame = statsmodels_table("nile", "data=nile")
        volume = frame["volume"].to_numpy(dtype=float, copy=True)
        return Recording(
            Samples(np.ones((len(volume), 1)), volume),
            names=("level",),
            output="volume",
            reading=f"statsmodels.datasets.nile: {len(volume)} of {len(volume)} rows used",
            times=frame["year"].to_numpy(dtype=float, copy=True),
            time_name="year",
            sample_time=1.0,
            structure=Structure("volume"),
        )
