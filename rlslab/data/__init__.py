"""The data contract, and the built-in data, which register as they are imported."""

from rlslab.data import arx, audio, drifting, file, fir, nile, published, static
from rlslab.data.base import Measured, Recording, Simulation, make_data
from rlslab.inputs.samples import Samples

__all__ = [
    "Measured",
    "Recording",
    "Samples",
    "Simulation",
    "arx",
    "audio",
    "drifting",
    "file",
    "fir",
    "make_data",
    "nile",
    "published",
    "static",
]
