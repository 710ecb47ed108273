"""Handing a structure's rows to an estimator."""

from typing import Any

from rlslab.estimators.base import Estimator
from rlslab.models.structure import Structure
from rlslab.runtime.rows import Shape
from rlslab.runtime.samples import Samples
from rlslab.runtime.trace import Trace


def prepared(estimator: Estimator, structure: Structure) -> Estimator:
    """A fresh estimator for such rows, which knows their names."""
    shape = Shape(structure.size, None, structure.instrument_count)
    fresh = estimator.replace().prepared_for(shape, structure.offers, structure.arx)
    fresh.name_regressors(structure.names)
    return fresh


def taken(estimator: Estimator, offers: frozenset[str]) -> frozenset[str]:
    """What the estimator gets of what the data offer; a noise variance wins over weights."""
    both = offers & estimator.accepts
    return both - {"weights"} if "noise_cov" in both else both


def fed(estimator: Estimator, samples: Samples, **options: Any) -> Trace:
    """`estimator.run`, with whatever comes with the rows and is of use to it."""
    return estimator.run(samples.x, samples.y, **_extras(estimator, samples), **options)


def smoothed(estimator: Estimator, samples: Samples) -> Trace:
    """The same for `estimator.smooth`."""
    extras = _extras(estimator, samples) if estimator.can_smooth else {}
    return estimator.smooth(samples.x, samples.y, **extras)


def _extras(estimator: Estimator, samples: Samples) -> dict[str, Any]:
    offered = samples.offered
    return {name: offered[name] for name in taken(estimator, frozenset(offered))}
