"""Replaying a log in Python and in C, and what that says about single precision."""

import math
import os
import shlex
import shutil
import subprocess
import tempfile
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rlslab.codegen.c_text import OutOfRange
from rlslab.codegen.learning import Learning, edited
from rlslab.codegen.program import Program, noise_of
from rlslab.errors import InputError
from rlslab.kernels.recursions.rpem import BRIDGED_ROWS
from rlslab.models.columns import recent_shape
from rlslab.models.model import Model
from rlslab.models.simulation import Course
from rlslab.models.structure import Structure
from rlslab.tables import Table, numbers, words
from rlslab.text import counted, number, shortened

REPLAYS = {
    "double": "C in double precision",
    "rounded": "Python on rounded rows",
    "single": "C in single precision",
}
TOLERANCE, OUTPUT_ERROR_TOLERANCE = 0.02, 0.1
"""For θ, in standard errors."""
INNOVATION_TOLERANCE = 0.1
"""Of their root mean square, to which such a difference adds half a percent."""
SELFTEST_ROWS = 200
# Errors below this share of the output's deviation are rounding, and no yardstick.
_EXACT = 1e-9
# In deviations of its column.
_LARGE_OFFSET = 100
_FLAGS = ("-std=c99", "-O2", "-ffp-contract=off")


class NoCompiler(Exception):
    """Its text says why the C cannot be run here."""


class Replay(NamedTuple):
    """After each row."""

    innovation: np.ndarray
    theta: np.ndarray
    stderr: np.ndarray | None = None
    is_idle: np.ndarray | None = None


class Difference(NamedTuple):
    theta: float | None
    """The largest, in standard errors; None without those."""
    innovation: float
    """The root mean square, over that of the innovations."""

    def share_of(self, tolerance: float) -> float:
        """Of what is allowed."""
        return max((self.theta or 0.0) / tolerance, self.innovation / INNOVATION_TOLERANCE)

    def against(self, tolerance: float) -> str:
        """In words. It names θ, unless only the innovations fail."""
        if not math.isfinite(self.innovation):
            return "cannot hold the numbers"
        if self.theta is None or self.theta <= tolerance < tolerance * self.share_of(tolerance):
            size = f"{number(self.innovation, 2)} times the usual innovation"
            return f"differs from Python by {size} ({INNOVATION_TOLERANCE:g} is allowed)"
        size = f"{number(self.theta, 2)} standard errors"
        return f"differs from Python by {size} ({tolerance:g} is allowed)"


@dataclass(frozen=True)
class Check:
    """How far three replays of a log are from Python's own."""

    rows: int
    tolerance: float
    double: Difference
    rounded: Difference
    """Python, on rows that were rounded to single precision."""
    single: Difference
    verdict: str

    def passes(self, precision: str) -> bool:
        return (self.single if precision == "single" else self.double).share_of(self.tolerance) <= 1

    @property
    def table(self) -> Table:
        theta, innovations = zip(*(getattr(self, key) for key in REPLAYS), strict=True)
        show = partial(number, digits=2)
        columns = [
            words("difference from Python", REPLAYS.values()),
            numbers("θ, in standard errors", theta, show),
            numbers("innovations, relative", innovations, show),
        ]
        return Table(columns).filled()


@dataclass(frozen=True)
class Log:
    """Rows for a model, which is told that each record follows a break."""

    model: Model
    structure: Structure
    learning: Learning
    values: np.ndarray
    starts: tuple[int, ...] = ()

    @property
    def tolerance(self) -> float:
        is_simulated = self.learning.recursion == "output_error"
        return OUTPUT_ERROR_TOLERANCE if is_simulated else TOLERANCE

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return dict(zip(self.structure.sources, self.values.T, strict=True))

    def first(self, rows: int) -> "Log":
        starts = tuple(start for start in self.starts if start < rows)
        return replace(self, values=self.values[:rows], starts=starts)

    def rounded(self) -> "Log":
        """The levels of a category are rounded in the C too, so they still match."""
        levels = self.structure.entries.categories.values()
        is_level = [name in levels for name in self.structure.sources]
        values = self.values.astype(np.float32).astype(float)
        return replace(self, values=np.where(is_level | np.isinf(values), self.values, values))

    def in_python(self, stderr: bool = True) -> Replay:
        if not self.learning.recursion:
            return self._predicted()
        model = Model(self.learning.twin(), self.structure)
        model.recent, traces = np.full(recent_shape(self.structure), np.nan), []
        with warnings.catch_warnings(action="ignore"):
            for start, end in pairwise([0, *self.starts, len(self.values)]):
                if self.learning.recursion == "output_error":
                    model.estimator = edited(model.estimator, gap_rows=BRIDGED_ROWS + 1.0)
                traces.append(model.take(self.values[start:end], [0], stderr=stderr)[0])
        names = ("innovation", "theta", *(["stderr"] if stderr else []))
        found = (np.concatenate([getattr(trace, name) for trace in traces]) for name in names)
        return Replay(*found)

    def _predicted(self) -> Replay:
        course = Course.of(self.structure, self.columns, self.starts)
        scales = [self.columns[name] for name in self.structure.scales.values()]
        course = course._replace(y=np.where(np.isnan(scales).any(axis=0), np.nan, course.y))
        predictor = replace(self.model.predictor, noise=noise_of(self.model, self.learning))
        theta = self.model.estimator.theta
        return Replay(course.y - predictor.run(course), np.tile(theta, (len(course.y), 1)))

    def in_c(self, program: Program) -> Replay:
        flags = np.isin(np.arange(len(self.values)), [0, *self.starts])
        name, dtype = program.name, program.c.dtype
        sources = {f"{name}.h": "header.h", f"{name}.c": "source.c", "replay-main.c": "replay.c"}
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            for file, template in sources.items():
                (folder / file).write_text(program.render(template), "utf-8")
            np.column_stack([flags, self.values]).astype(dtype).tofile(folder / "rows")
            _run([*_compiler(), *_FLAGS, *list(sources)[1:], "-o", "replay.exe", "-lm"], folder)
            _run([str(folder / "replay.exe")], folder)
            found = np.fromfile(folder / "results", dtype).reshape(len(flags), -1).astype(float)
        return Replay(found[:, 1], found[:, 2:], is_idle=found[:, 0] > 0)

    def yardsticks(self, replay: Replay) -> tuple[float, np.ndarray | None]:
        """The usual innovation and the standard errors, unless the model fits exactly."""
        usual, deviation = _root_mean_square(replay.innovation), np.nanstd(self.values[:, 0])
        if usual <= _EXACT * deviation or not usual:
            return 1e-3 * float(deviation or np.nanmax(abs(self.values[:, 0])) or 1.0), None
        if replay.stderr is None or not np.isfinite(replay.stderr).any():
            return usual, None
        # In idle rows without noise the standard errors fade, though no better estimate is needed.
        estimator, finite = self.model.estimator, np.nan_to_num(replay.stderr, posinf=0)
        fitted = estimator.stderr * math.sqrt(estimator.steps / (estimator.steps + len(finite)))
        typical = np.maximum(np.nan_to_num(fitted, posinf=0), np.median(finite, axis=0))
        return usual, np.maximum(replay.stderr, typical / 2)

    def difference(self, replay: Replay, reference: Replay) -> Difference:
        usual, stderr = self.yardsticks(reference)
        rows = slice(len(replay.theta))
        innovation, theta = reference.innovation[rows], reference.theta[rows]
        is_unlike = (np.isnan(replay.innovation) != np.isnan(innovation)).any()
        if is_unlike or not np.isfinite(replay.theta).all():
            return Difference(None if stderr is None else math.inf, math.inf)
        errors = _root_mean_square(replay.innovation - innovation) / usual
        if stderr is None:
            return Difference(None, errors)
        misses = abs(replay.theta - theta) / np.where(stderr[rows] > 0, stderr[rows], np.inf)
        return Difference(float(misses.max()), errors)


@np.errstate(over="ignore")
def checked(log: Log, program_in: Callable[[str], Program], chosen: str) -> Check:
    """`chosen` is the precision of the export."""
    double, rows = log.in_c(program_in("double")), len(log.values)
    assert double.is_idle is not None
    shared = log
    if double.is_idle.any() and not log.learning.has_twin:
        shared = log.first(max(int(double.is_idle.argmax()), 1))
    python, known = shared.in_python(), len(shared.values)
    # From where Python lacks the windup limit, the C in double precision stands in for it.
    reference = Replay(
        np.concatenate([python.innovation, double.innovation[known:]]),
        np.concatenate([python.theta, double.theta[known:]]),
        None if python.stderr is None else python.stderr[np.minimum(np.arange(rows), known - 1)],
    )
    try:
        single = log.difference(log.in_c(program_in("single")), reference)
    except OutOfRange:
        single = Difference(None, math.inf)
    rounded = log.difference(shared.rounded().in_python(stderr=False), reference)
    check = Check(rows, log.tolerance, log.difference(double, reference), rounded, single, "")
    return replace(check, verdict=_verdict(check, log, chosen))


def _verdict(check: Check, log: Log, chosen: str) -> str:
    rows, single = counted(check.rows, "row"), check.single.against(check.tolerance)
    if not check.passes("double"):
        return (
            f"Neither precision is enough: on {rows} even double precision "
            f"{check.double.against(check.tolerance)}, because this model magnifies rounding "
            "errors, as nearly collinear terms and poles on the unit circle do; fit a simpler one."
        )
    if check.passes("single"):
        return f"Single precision is enough: on {rows} it {single}."
    remedy = "export with precision=double" if chosen == "single" else "keep precision=double"
    cause = "this model's arithmetic needs more digits than a float has"
    if check.rounded.share_of(check.tolerance) > 1:
        cause = "merely rounding the rows to floats changes this model's results too much"
    if check.rounded.share_of(check.tolerance) > 0.3:
        quantities = log.structure.entries.quantities(log.columns)
        levels = {k: (np.nanmean(v), np.nanstd(v)) for k, v in quantities.items()}
        offsets = {k: abs(mean) / spread for k, (mean, spread) in levels.items() if spread > 0}
        if offsets and offsets[name := max(offsets, key=offsets.__getitem__)] > _LARGE_OFFSET:
            mean, spread = levels[name]
            cause = (
                f"'{shortened(name, 60)}' varies by only {number(spread, 2)} around an offset of "
                f"{number(mean, 4)}, which takes up the digits of a float"
            )
            remedy += ", or subtract the offset before the values become floats, and fit again"
    return f"Single precision is not enough: on {rows} it {single}, because {cause}; {remedy}."


def selftest(log: Log, program: Program) -> str | None:
    """Its source, on the first complete rows; None if there are too few."""
    lags, learning = log.structure.lags, log.learning
    is_complete = (abs(log.values) <= float(np.finfo(program.c.dtype).max)).all(axis=1)
    is_complete &= ~log.structure.weightless(log.columns)
    rows = lags + SELFTEST_ROWS
    if not learning.has_twin:
        # The limit, which Python lacks, cannot act so soon.
        rows = min(rows, int(math.log(learning.limit) / -math.log(learning.lam)))
    own = replace(log, values=log.values[is_complete][:rows], starts=())
    if len(own.values) <= lags or np.isnan((python := own.in_python()).innovation[lags:]).any():
        return None
    (usual, stderr), theta = own.yardsticks(python), python.theta[-1]
    allowed = 1e-3 * abs(theta).max() if stderr is None else log.tolerance * stderr[-1]
    return program.render(
        "selftest.c",
        rows=own.values,
        innovations=python.innovation[lags:],
        usual=usual,
        allowed_squares=INNOVATION_TOLERANCE**2 * (len(own.values) - lags),
        theta=theta,
        allowed=np.fmin(allowed + 2 * np.finfo(program.c.dtype).eps * abs(theta), 1e30),
    )


def refuse_useless(log: Log, title: str) -> None:
    if not log.structure.samples(log.columns, log.starts).usable.any():
        raise InputError(
            f"No row of {title} can check the C: each lacks a value or one of its "
            f"{log.structure.lags} lags. Give a log with more complete rows."
        )


def _root_mean_square(values: np.ndarray) -> float:
    known = values[~np.isnan(values)]
    return math.sqrt(known @ known / max(len(known), 1))


def _compiler() -> list[str]:
    if named := os.environ.get("CC", "").strip():
        return shlex.split(named, posix=os.name != "nt")
    for name in filter(shutil.which, ("cc", "gcc", "clang")):
        return [name]
    raise NoCompiler("no C compiler was found")


def _run(command: list[str], folder: Path) -> None:
    try:
        done = subprocess.run(command, cwd=folder, capture_output=True, stdin=subprocess.DEVNULL)
    except OSError as error:
        raise NoCompiler(f"'{Path(command[0]).name}' cannot be run ({error.strerror})") from None
    if done.returncode:
        said = shortened(done.stderr.decode(errors="replace"), 200) or f"status {done.returncode}"
        raise NoCompiler(f"'{Path(command[0]).name}' failed ({said})")
