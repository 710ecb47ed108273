"""The contract for data plugins: a simulation, or a measured recording."""

import hashlib
import io
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from rlslab import registry
from rlslab.errors import InputError
from rlslab.inputs.rows import ArxOrders, Rows, Shape, numbered_names
from rlslab.inputs.samples import Samples
from rlslab.models.clock import Clock
from rlslab.models.columns import MeasuredColumns
from rlslab.models.problem import Problem
from rlslab.models.structure import Structure, structure_behind
from rlslab.result_types import FilterFacts
from rlslab.settings import Plugin


@dataclass(frozen=True)
class Moments:
    """What the theory of tracking needs to know, where the data meet its assumptions."""

    noise_load: float
    """σ²·tr(Rₓ⁻¹), for all the measurements of one step together."""
    drift_load: float
    """tr(Q) of the parameters' random walk."""


@dataclass(frozen=True)
class Description:
    """What a data plugin declares before any work starts."""

    names: tuple[str, ...]
    """One for each regressor."""
    shape: Shape
    offers: frozenset[str] = frozenset()
    arx: ArxOrders | None = None
    moments: Moments | None = None
    other_truths: Mapping[str, float] = field(default_factory=dict)
    """True values of parameters without a regressor, such as a noise model's `c1`."""
    box_jenkins_truths: Mapping[str, float] = field(default_factory=dict)
    """The same for a noise model that has its own denominator, `d1`, `d2`, …."""
    bound: float | None = None
    """The Cramér–Rao bound on the mean of ‖θ̂ − θ‖², times the number of steps."""
    input_power: float | None = None
    """Of a delay line: the mean square of its input."""


def tap_names(taps: int) -> tuple[str, ...]:
    """As an ARX model names the lags of an input without delay: b1 multiplies u(t)."""
    return tuple(f"b{i + 1}" for i in range(taps))


@dataclass(frozen=True)
class Chunk:
    """Consecutive steps of several trials."""

    rows: Rows
    truth: np.ndarray | None
    """(trials, T, n), or (trials, 1, n) while the parameters stand still."""


@dataclass(frozen=True)
class Recording:
    """Measured data as a regression. A row with a missing value stays, as NaN."""

    samples: Samples
    """Every row, the held-out ones too. Rows before the first complete lags are dropped."""
    names: tuple[str, ...]
    output: str
    """The name of y."""
    reading: str
    """One line: how the data were read, and how many rows are usable."""
    first_row: int = 0
    """How many of the table's rows come before the first sample."""
    holdout: int = 0
    """How many samples at the end are scored and not fitted."""
    times: np.ndarray | None = None
    """The time of each sample: numbers or datetime64."""
    time_name: str | None = None
    arx: ArxOrders | None = None
    """With it, the first `na` regressors are −y(t−1)…, then each input's lags, then the rest."""
    sample_time: float | None = None
    """In seconds for dates, else in the units of the time column."""
    output_offset: float = 0.0
    """What was subtracted from y."""
    warnings: tuple[str, ...] = ()
    structure: Structure | None = None
    log: MeasuredColumns | None = None
    """With `structure`: the raw columns behind the samples, on which other models can be tried."""
    missing: tuple[float | str, ...] = ()
    """What stands for a missing value in those columns."""
    clock: Clock | None = None
    labels: Sequence[tuple[str, np.ndarray]] = ()
    """With several records: named columns that say which record and row each sample is."""
    filter: FilterFacts | None = None
    """Of a delay line."""

    def row_labels(self, samples: slice) -> list[tuple[str, np.ndarray]]:
        """The first columns of a table of these samples."""
        if self.labels:
            return [(name, values[samples]) for name, values in self.labels]
        if self.times is not None:
            return [(self.time_name or "time", self.times[samples])]
        return [("row", self.first_row + 1 + np.arange(samples.start, samples.stop))]

    def as_arrays(self) -> "Recording":
        """With plain samples. `names` may rename labelled columns, but never mislabels one."""
        own = self.samples.columns().get("x", ())
        is_moved = any(
            name in own and name != at for name, at in zip(self.names, own, strict=False)
        )
        wanted = {"x": tuple(self.names)} if is_moved else {}
        return replace(self, samples=self.samples.as_arrays(wanted))

    def problem(self) -> Problem:
        """For fitting and scoring models, once the samples are plain arrays."""
        ready_made = self.names, self.output, self.arx, self.output_offset
        structure = self.structure or structure_behind(*ready_made)
        return Problem(structure, self.samples, len(self.samples.y) - self.holdout, self.log)


class DataSource(Plugin):
    """Base of `Simulation` and `Measured`."""

    kind = "data"
    default_p0: ClassVar[float | None] = None
    """`p0` where the user gives none; None leaves it to the estimator."""
    # These are internal, and may change.
    is_delay_line: ClassVar[bool] = False
    """Row t of x is u(t), u(t−1), …. A run then holds neither x nor θ for every row."""
    model_settings: ClassVar[tuple[str, ...]] = ()
    """Further settings that choose the model, and leave the values to be predicted as they are."""

    def files(self) -> list[Path]:
        """The files whose content decides the data."""
        return []


class Measured(DataSource):
    """The base class for measured data. A plugin defines `load`."""

    default_p0: ClassVar[float | None] = float("inf")

    def load(self) -> Recording:
        """Read the data."""
        raise NotImplementedError(f"{type(self).__name__} must define load()")


class Simulation(DataSource):
    """The base class for simulated data. A plugin defines `generate`."""

    arx: ArxOrders | None = None
    """Set this where the regressors are those of an ARX model."""

    def generate(self, rng: np.random.Generator, steps: int) -> Samples:
        """Simulate one series of `steps` steps, with all its random numbers from `rng`."""
        raise NotImplementedError(f"{type(self).__name__} must define generate(rng, steps)")

    def trial(self, steps: int, seed: int = 0, trial: int = 0) -> Samples:
        """The series that a run with this `seed` uses as its trial number `trial`, from 0."""
        return self.generate(np.random.default_rng([seed, trial]), steps)

    def describe(self, steps: int) -> Description:
        samples = self.trial(steps)
        shape = samples.rows().shape
        return Description(numbered_names(shape.n), shape, samples.offers, self.arx)

    def chunks(self, steps: int, seed: int, trials: range, length: int) -> Iterator[Chunk]:
        """Several trials, `length` steps at a time. The built-in simulations compile this."""
        drawn = [self.trial(steps, seed, trial) for trial in trials]
        columns = drawn[0].columns()
        if columns and trials[0]:
            columns = self.trial(steps, seed).columns()
        drawn = [samples.as_arrays(columns) for samples in drawn]
        rows = Rows.stack([samples.rows() for samples in drawn])
        truths = [self._truth(samples, rows, steps) for samples in drawn]
        truth = None if drawn[0].theta is None else np.stack(truths)
        for start in range(0, steps, length):
            part = slice(start, start + length)
            yield Chunk(rows.during(part), None if truth is None else truth[:, part].copy())

    def _truth(self, samples: Samples, rows: Rows, steps: int) -> np.ndarray:
        theta = np.asarray(0.0 if samples.theta is None else samples.theta, dtype=rows.x.dtype)
        if rows.steps != steps or theta.shape not in {(), (rows.shape.n,), (steps, rows.shape.n)}:
            raise InputError(
                f"{self.name} gave {rows.steps} rows and a theta of shape {theta.shape}. "
                f"Return {steps} rows, and theta as (n,) or (steps, n)."
            )
        return np.broadcast_to(theta, (steps, rows.shape.n))


def make_data(name: str, **settings: Any) -> DataSource:
    """Create a source of data by its name.

    Parameters
    ----------
    name : str
        Such as "arx", "drifting" or "file", or the name of a plugin.
    **settings
        Its settings, which `python -m rlslab list NAME` explains.
    """
    return registry.find("data", name)(**settings)


class InMemory(ABC):
    """Measured data that take the place of the file in their setting `path`."""

    file_suffix: str

    @abstractmethod
    def fingerprint(self) -> dict[str, str]:
        """A name for the data -> the hash of their content; empty if they come from a file."""

    @abstractmethod
    def as_files(self, variants: Sequence[Self]) -> dict[str, list[bytes | str]]:
        """For each setting that names files, those that give these data to each of `variants`.

        Each is its content or, if it is a file already, its path.
        """


def content_hash(columns: Iterable[tuple[str, Any]]) -> str:
    """Of named NumPy arrays, or Arrow arrays of text."""
    digest = hashlib.sha256()
    for name, values in columns:
        content = io.BytesIO()
        if isinstance(values, np.ndarray) and values.dtype.kind != "O":
            np.save(content, np.ascontiguousarray(values))
        else:
            content.write(ascii(values.tolist()).encode())
        digest.update(ascii(name).encode() + hashlib.sha256(content.getbuffer()).digest())
    return digest.hexdigest()
