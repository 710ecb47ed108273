"""`data=file`: a measured table as a regression, an autoregression or an ARX model."""

from pathlib import Path
from typing import Any

import numpy as np

from rlslab.data.base import Recording
from rlslab.data.file_reading import Reading
from rlslab.data.table_data import TableData
from rlslab.registry import register


@register("file")
class File(TableData):
    """Your own table, from text, Excel, Parquet, NumPy or MATLAB."""

    @classmethod
    def example_settings(cls, folder: Path) -> dict[str, Any]:
        path = folder / "example.csv"
        table = np.random.default_rng(0).standard_normal((120, 2))
        np.savetxt(path, table, delimiter=",", header="u,y", comments="")
        return {"path": str(path), "y": "y", "u": ["u"], "na": 1}

    def load(self) -> Recording:
        self.refuse_no_output()
        structure = self.structure()
        return Reading.of(self, structure).recording(structure)
