"""A run that has been checked and is ready to start."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from rlslab import registry
from rlslab.data.base import Chunk, DataSource, Description, Recording, Simulation, make_data
from rlslab.errors import InputError
from rlslab.estimators.base import Estimator
from rlslab.estimators.rows import Rows, refuse_infinity
from rlslab.result import RunSpec
from rlslab.settings import integer

SIZES = {
    "steps": integer(2000, "", at_least=1, at_most=10**12),
    "trials": integer(100, "", at_least=1, at_most=10**8),
    "seed": integer(0, "", at_least=0, at_most=2**63 - 1),
}


@dataclass(frozen=True)
class Job:
    spec: RunSpec
    """With every setting filled in."""
    estimator: Estimator
    data: DataSource
    description: Description
    steps: int
    trials: int
    recording: Recording | None = None
    fitted_rows: Rows | None = None

    def chunks(self, trials: range, length: int) -> Iterator[Chunk]:
        if isinstance(self.data, Simulation):
            return self.data.chunks(self.steps, self.spec.seed, trials, length)
        rows, starts = self.fitted_rows, range(0, self.steps, length)
        assert rows is not None
        return (Chunk(rows.during(slice(start, start + length)), None) for start in starts)


def prepare(spec: RunSpec) -> Job:
    """Check everything, and read any file, without computing or compiling."""
    data = make_data(spec.data, **spec.data_settings)
    settings = dict(spec.estimator_settings)
    plugin = registry.find("estimator", spec.estimator)
    if plugin.starts_exactly and "p0" in plugin.declared():
        settings.setdefault("p0", data.default_p0)
    estimator = plugin(**settings)
    steps, trials, seed = (s.checked(getattr(spec, key), key) or 0 for key, s in SIZES.items())
    filled = RunSpec(
        spec.estimator, spec.data, {**estimator.settings}, {**data.settings}, steps, trials, seed
    )
    filled = replace(filled, revision=spec.revision)
    recording = rows = None
    if isinstance(data, Simulation):
        description = data.describe(steps)
    else:
        recording = data.load().as_arrays()  # type: ignore[attr-defined]
        rows = _fitted_rows(recording)
        steps, trials = rows.steps, 1
        offers = recording.samples.offers
        description = Description(recording.names, rows.shape, offers, recording.arx)
    estimator = estimator.prepared_for(description.shape, description.offers, description.arx)
    estimator.name_regressors(description.names)
    estimator.revision = spec.revision
    return Job(filled, estimator, data, description, steps, trials, recording, rows)


def _fitted_rows(recording: Recording) -> Rows:
    rows = recording.samples.rows()
    refuse_infinity(rows)
    rows = rows.during(slice(rows.steps - recording.holdout))
    if (np.isnan(rows.y) | np.isnan(rows.x).any(axis=3)).all():
        raise InputError("No row is usable: each has a missing value. Check the columns.")
    if len(recording.names) != rows.shape.n:
        raise InputError(f"The data give {len(recording.names)} names for {rows.shape.n} columns.")
    return rows
