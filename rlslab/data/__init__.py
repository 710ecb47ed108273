"""The data contract, and the built-in data, which register as they are imported."""

from rlslab.data import arx, drifting, file, nile, published, static
from rlslab.data.base import Measured, Recording, Simulation, make_data
from rlslab.inputs.samples import Samples

__all__ = [
    "Measured",
    "Recording",
    "Samples",
    "Simulation",
    "arx",
    "drifting",
    "file",
    "make_data",
    "nile",
    "published",
    "static",
]
