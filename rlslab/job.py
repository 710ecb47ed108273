"""From a `RunSpec` to a run that is ready to start."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import pairwise, starmap
from typing import Any

import numpy as np

from rlslab import registry
from rlslab.data.base import Chunk, DataSource, Description, Recording, Simulation
from rlslab.errors import InputError
from rlslab.estimators import scaling
from rlslab.estimators.base import Estimator
from rlslab.inputs.delay_line import DelayLine
from rlslab.inputs.rows import Rows, refuse_infinity
from rlslab.inputs.times import backward_rows
from rlslab.metrics import builtin
from rlslab.models.elapsed import refuse_other_kind
from rlslab.result import RunSpec
from rlslab.runtime import intervals
from rlslab.runtime.backends.base import Backend
from rlslab.runtime.clock import backward_message
from rlslab.runtime.estimates import Derived, checked_derive
from rlslab.runtime.messages import smoothing_refusal
from rlslab.settings import Plugin, flag, integer

SIZES = {
    "steps": integer(2000, "", at_least=1, at_most=10**12),
    "trials": integer(100, "", at_least=1, at_most=10**8),
    "seed": integer(0, "", at_least=0, at_most=2**63 - 1),
}


@dataclass(frozen=True)
class Job:
    """A run that has been checked against its data."""

    spec: RunSpec
    """With every setting filled in."""
    estimator: Estimator
    data: DataSource
    description: Description
    steps: int
    trials: int
    recording: Recording | None = None
    fitted_rows: Rows | None = None
    derived: Derived | None = None
    scaled: dict[str, Any] = field(default_factory=dict)
    """The estimator's settings that the spec leaves open, as they follow from a filter's input."""

    def backend(self, trials: int) -> Backend:
        """Fresh states for some of the trials, ready for a run of this size."""
        backend = self.estimator.make_backend(self.description.shape, trials)
        backend.expect(self.steps * self.trials, backend.shape, self.description.offers)
        return backend

    def chunks(self, trials: range, length: int) -> Iterator[Chunk]:
        if isinstance(self.data, Simulation):
            return self.data.chunks(self.steps, self.spec.seed, trials, length)
        assert self.fitted_rows is not None and self.recording is not None
        rows, theta = self.fitted_rows, self.recording.samples.theta
        if theta is not None:
            theta = np.broadcast_to(theta, (1, len(self.recording.samples.y), rows.shape.n))
        parts = (slice(at, min(at + length, self.steps)) for at in range(0, self.steps, length))
        return (Chunk(rows.during(p), None if theta is None else theta[:, p].copy()) for p in parts)

    def pieces(self, trials: range, length: int, ends: Iterable[int]) -> Iterator[Chunk]:
        """The chunks, cut after each of the steps `ends`."""
        done, ends = 0, np.fromiter(ends, int)
        for chunk in self.chunks(trials, length):
            steps, truth = chunk.rows.steps, chunk.truth
            cuts = ends[(ends > done) & (ends < done + steps)] - done
            for part in starmap(slice, pairwise([0, *cuts.tolist(), steps])):
                own = truth if truth is None or truth.shape[1] == 1 else truth[:, part]
                yield Chunk(chunk.rows.during(part), own)
            done += steps


Setup = Job
"""For pickles of earlier releases, in which a search holds one."""


def plugins_of(spec: RunSpec) -> tuple[Estimator, DataSource]:
    """A fresh estimator and data source, which check their own settings. No file is read."""
    data = _made(spec, "data", spec.data_settings)
    settings = dict(spec.estimator_settings)
    plugin = plugin_class(spec, "estimator")
    # Measured data get the exact start, from every estimator that has one.
    if data.default_p0 is not None and plugin.starts_exactly and "p0" in plugin.declared():
        settings.setdefault("p0", data.default_p0)
    if data.is_delay_line and isinstance(instance := spec.instance("estimator"), Estimator):
        # The spec has copied all its settings, which must not count as giving them.
        for key in scaling.left_open(instance):
            if settings.get(key) == instance.settings[key]:
                del settings[key]
    return _made(spec, "estimator", settings), data


def completed(spec: RunSpec) -> RunSpec:
    """The spec with every setting checked and filled in. No file is read."""
    estimator, data = plugins_of(spec)
    builtin.plugins_for(spec.metrics)  # Refuses an unknown name.
    sizes: dict[str, Any] = {k: item.checked(getattr(spec, k), k) for k, item in SIZES.items()}
    left_open = scaling.left_open(estimator) if data.is_delay_line else ()
    # A filter has these anyway, so asking for them must not keep a stored run from being reused.
    idle = builtin.LEARNING if data.is_delay_line else ()
    filled = replace(
        spec,
        metrics=tuple(m for m in spec.metrics if m not in idle or registry.get("metric", m)),
        estimator_settings=dict(estimator.settings),
        data_settings=dict(data.settings),
        interval=None
        if spec.interval is None
        else intervals.checked_level(spec.interval, "interval"),
        smooth=bool(flag(False, "").checked(spec.smooth, "smooth")),
        derive=checked_derive(spec.derive),
        **sizes,
    )
    for key in left_open:
        del filled.estimator_settings[key]
    if filled.row_options and data.is_delay_line:
        key = min(filled.row_options)
        raise InputError(
            f"{key} adds to the table of rows, and a filter's run keeps none. Leave out {key}, or "
            "use data=file."
        )
    if filled.row_options and isinstance(data, Simulation):
        key = min(filled.row_options)
        raise InputError(
            f"{key} adds to the rows of measured data, and a simulation keeps none. Leave out "
            f"{key}, or use data=file."
        )
    if filled.smooth and not estimator.can_smooth:
        raise InputError(smoothing_refusal(spec.estimator))
    return filled


def prepare(spec: RunSpec) -> Job:
    """Check everything, and read any file, without computing or compiling."""
    spec = completed(spec)
    estimator, data = plugins_of(spec)
    steps, trials = spec.steps, spec.trials
    recording = None
    rows: Rows | None = None
    if isinstance(data, Simulation):
        description = data.describe(steps)
        if data.is_built_in():
            refuse_other_kind(estimator, False, None)
    elif data.is_delay_line:
        refuse_other_kind(estimator, False, None)
        recording = data.load()  # type: ignore[attr-defined]
        x, y = recording.samples.x, recording.samples.y
        rows, steps, trials = DelayLine(x[None, :, None], y[None, :, None]), len(y), 1
        description = Description(recording.names, rows.shape, input_power=np.mean(x[:, 0] ** 2))
    else:
        recording = data.load().as_arrays()  # type: ignore[attr-defined]
        refuse_unsuited_times(estimator, recording)
        rows = _fitted_rows(recording)
        steps, trials = rows.steps, 1
        offers = recording.samples.offers
        description = Description(recording.names, rows.shape, offers, recording.arx)
    job = Job(spec, estimator, data, description, steps, trials, recording, rows)
    scaled = {}
    if description.input_power:
        keys = sorted(scaling.left_open(estimator))
        estimator = estimator.for_delay_line(float(description.input_power), description.shape.n)
        scaled = {key: estimator.settings[key] for key in keys}
    estimator = scaling.for_regressors(estimator, _first_regressors(job))
    estimator = estimator.prepared_for(description.shape, description.offers, description.arx)
    if estimator.looks_ahead() and (recording is None or data.is_delay_line):
        whose = (
            "A filter takes each sample once" if recording else "A simulation is made as it runs"
        )
        raise InputError(
            f"estimator.passes goes over a measured record again. {whose}, so leave it out."
        )
    estimator.name_regressors(description.names)
    if spec.interval:
        intervals.refuse_without_intervals(estimator.make_backend(description.shape, 1).shape)
    estimator.revision = spec.revision
    derived = _derived(spec, estimator, description, recording)
    return replace(job, estimator=estimator, derived=derived, scaled=scaled)


def _first_regressors(job: Job) -> Iterator[np.ndarray]:
    """Nothing is generated until they are asked for."""
    for chunk in job.chunks(range(1), 4096):
        yield chunk.rows.x


def _derived(
    spec: RunSpec, estimator: Estimator, description: Description, recording: Recording | None
) -> Derived | None:
    if not spec.derive:
        return None
    step = recording.sample_time if recording else None
    derived = Derived(spec.derive, estimator.parameter_names(description.names), step or 1.0)
    if derived.uses_dt and recording and recording.times is not None and not step:
        raise InputError(
            f"derive uses dt, but the stamps in '{recording.time_name}' are too uneven to have a "
            "sample time. Set data.resample=true, or give it with data.sample_time."
        )
    if estimator.make_backend(description.shape, 1).shape.is_complex:
        raise InputError("derive needs real parameters, and these are complex. Leave it out.")
    return derived


def refuse_unsuited_times(estimator: Estimator, recording: Recording) -> None:
    """For an estimator that measures in time. The samples must be plain arrays."""
    if "times" not in estimator.accepts:
        return
    times, column = recording.samples.times, recording.time_name
    refuse_other_kind(estimator, times is not None and times.dtype.kind in "mM", column)
    if times is not None and len(backward := backward_rows(times)):
        row, own = int(backward[0]), times if recording.times is None else recording.times
        message = backward_message(f"in row {recording.first_row + row + 1} of the data", own[row])
        raise InputError(f"{message} If a separate record begins there, set data.record.")


def plugin_class(spec: RunSpec, kind: str) -> Any:
    """The class of the spec's estimator or data."""
    instance = spec.instance(kind)
    return registry.find(kind, getattr(spec, kind)) if instance is None else type(instance)


def _made(spec: RunSpec, kind: str, settings: Mapping[str, Any]) -> Any:
    instance: Plugin | None = spec.instance(kind)
    return (
        plugin_class(spec, kind)(**settings) if instance is None else instance.replace(**settings)
    )


def _fitted_rows(recording: Recording) -> Rows:
    rows = recording.samples.rows()
    refuse_infinity(rows)
    rows = rows.during(slice(rows.steps - recording.holdout))
    if (np.isnan(rows.y) | np.isnan(rows.x).any(axis=3)).all():
        raise InputError("No row is usable: each has a missing value. Check the columns.")
    if len(recording.names) != rows.shape.n:
        raise InputError(f"The data give {len(recording.names)} names for {rows.shape.n} columns.")
    return rows
