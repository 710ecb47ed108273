"""A fitted model of measured columns."""

import copy
import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from rlslab.errors import DivergenceError, InputError, warn_caller
from rlslab.estimators.base import Estimator, load
from rlslab.inputs.rows import Shape
from rlslab.inputs.samples import Samples
from rlslab.keys import in_callers_terms
from rlslab.models import model_file
from rlslab.models.clock import Clock
from rlslab.models.columns import Ranges, Window, ranges_of, recent_shape
from rlslab.models.continuous import dead_times
from rlslab.models.dynamics import Dynamics, dynamics_of
from rlslab.models.elapsed import Times, refuse_other_kind
from rlslab.models.prediction import Predictor
from rlslab.models.problem import run_on, smoothed
from rlslab.models.released_simulation import ReleasedSimulator
from rlslab.models.simulation import Course, Simulated, Simulator
from rlslab.models.structure import Columns, Structure
from rlslab.runtime import intervals
from rlslab.runtime.estimates import Derived
from rlslab.runtime.trace import Trace

if TYPE_CHECKING:
    import pandas as pd
    import scipy.signal

    from rlslab.codegen.export import Export
    from rlslab.data.frame import Records


class Model:
    """A fitted model that takes your raw columns, and builds its own lags and powers from them.

    It comes from `identify`, `load_model` or the `model` of a `Result`. Its methods take a table:
    a DataFrame, a dict of columns or the path of a file, or a list with one for each record.
    Columns are found by name. A model that was fitted with `record` or `resample` treats in the
    same way each table that has its column of records or of times.

    Attributes
    ----------
    estimator : Estimator
        Holds θ, P and the standard errors.
    structure : Structure
        The columns, orders and delays, such as `structure.nk`.
    sample_time : float or None
        The time between rows.
    rows : int
        How many rows it has taken.
    derive : dict or None
        The expressions behind `derived`, by name. It may be set at any time.

    Examples
    --------
    >>> import rlslab
    >>> log = {"u": [0, 1, 0, 1, 1, 0, 0], "y": [0, 0, 2, 1, 2.5, 3.25, 1.625]}
    >>> data = rlslab.from_frame(log, y="y", u="u", na=1, intercept=False)
    >>> model = rlslab.run(rlslab.RunSpec("rls", data)).model
    >>> model.equation
    'y(t) = 0.5 y(t-1) + 2 u(t-1)'
    >>> model.simulate({"u": [1, 1, 1], "y": [0, None, None]}).round(9)
    array([nan,  2.,  3.])
    """

    clock = Clock()
    derive: dict[str, str] | None = None
    start_root: np.ndarray | None = None
    colour: np.ndarray | None = None

    def __init__(
        self,
        estimator: Estimator,
        structure: Structure,
        sample_time: float | None = None,
        missing: Sequence[float | str] = (),
        ranges: Ranges | None = None,
        recent: np.ndarray | None = None,
        rows: int = 0,
        clock: Clock | None = None,
        start_root: np.ndarray | None = None,
        colour: np.ndarray | None = None,
        derive: dict[str, str] | None = None,
    ) -> None:
        self.derive = derive
        self.clock, self.start_root, self.colour = clock or Clock(), start_root, colour
        self.estimator, self.structure, self.sample_time = estimator, structure, sample_time
        self.missing, self.ranges, self.rows = list(missing), ranges or {}, rows
        self.recent = np.empty((0, recent_shape(structure)[1])) if recent is None else recent
        """The last rows, which the next ones' lags and sums need."""

    @property
    def equation(self) -> str:
        """The model in the names of its columns."""
        return self.structure.equation(self._theta)

    @property
    def derived(self) -> "pd.DataFrame | None":
        """With `derive`: each quantity's `estimate`, `stderr` and 95% interval, by its name."""
        if not self.derive:
            return None
        return self.estimator.coefficients(**self.derive_options).iloc[len(self._theta) :]

    @property
    def poles(self) -> np.ndarray:
        """The poles, slowest first. A nonlinear model is linearised in the middle of its range."""
        return self.dynamics.poles

    @property
    def gain(self) -> dict[str, float]:
        """For each input, how far it moves the output in the long run.

        With an integrator it is a rate: how far it moves the output in each unit of time.
        """
        gains = self.dynamics.gains_in(self.sample_time)
        return dict(zip(self.structure.u, gains.tolist(), strict=True))

    @property
    def dead_time(self) -> dict[str, float]:
        """For each input, the delay of the continuous-time model. With `nk=1` there is none."""
        times = dead_times(self.dynamics) * (self.sample_time or 1.0)
        return dict(zip(self.structure.u, times.tolist(), strict=True))

    @property
    def modes(self) -> "pd.DataFrame":
        """The `time_constant`, natural `frequency` and `damping` of each pole or pair.

        The slowest is first. Frequencies are in cycles per unit of time.
        """
        import pandas as pd

        return pd.DataFrame(self.dynamics.modes(self.sample_time))

    @property
    def time_constants(self) -> np.ndarray:
        """The time constant of each decaying pole or pair; in rows if there is no sample time."""
        return self.dynamics.time_constants * (self.sample_time or 1.0)

    @property
    def dynamics(self) -> Dynamics:
        """The polynomials A and B, from which the poles, gains and time constants follow."""
        if not (self.structure.arx or self.structure.fed_entries) or np.iscomplexobj(self._theta):
            raise InputError("Only a real model with lags has dynamics. Fit one with u or na.")
        return dynamics_of(self.structure, self._theta, self.ranges)

    def predict(self, table: Any) -> np.ndarray:
        """Each row's output from the measured rows before it, and any model of the noise.

        Parameters
        ----------
        table : DataFrame, dict or path
            With the model's columns. Rows whose lags are incomplete get NaN.
        """
        if self._takes_ready_regressors(table):
            return self.estimator.predict(table)
        optional = () if self.predictor.is_plain else self.scored_by
        read = self._read(table, self.predicted_from, optional)
        if outside := self.outside_range(read.columns, read.starts):
            warn_caller(outside)
        return read.by_table_row(self.predicted(read.columns, read.starts))

    def predict_interval(self, table: Any, level: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
        """`low, high` around each row's `predict`.

        The width starts from the errors in the last fitted rows. Where the table has the output,
        it then follows the errors of the rows before each one.

        Parameters
        ----------
        table : DataFrame, dict or path
            As for `predict`.
        level : float
            The share of measurements that such intervals hold.
        """
        if self._takes_ready_regressors(table):
            return self.estimator.predict_interval(table, level)
        read = self._read(table, self.predicted_from, self.scored_by)
        if outside := self.outside_range(read.columns, read.starts):
            warn_caller(outside)
        low, high = self.predicted_interval(read.columns, level, read.starts)
        return read.by_table_row(low), read.by_table_row(high)

    def smooth(self, table: Any) -> Trace:
        """Each row's estimate from all the rows of a table, as in `Estimator.smooth`.

        Parameters
        ----------
        table : DataFrame, dict or path
            With the model's columns. Its first rows only fill the lags. The model is unchanged.
        """
        read = self._read(table, self.structure.sources)
        samples = self.structure.samples(read.columns, read.starts)
        if not len(samples.y):
            raise InputError(
                f"There are no rows to smooth, because the first {self.structure.lags} only fill "
                "the lags. Give more rows."
            )
        fresh = self.clock._replace(elapsed=())
        samples = self._timed(samples, read.plain_times, read.rows, read.starts, fresh)[0]
        return smoothed(self.estimator, samples, **self.derive_options)

    def simulate(self, table: Any) -> np.ndarray:
        """Each row's output from the inputs alone.

        The first rows only fill the lags, and get NaN. The state at the start is fitted to the
        measured outputs that the table has, in as many rows as the model has taken. Without any,
        it is the steady state. A missing input holds its last value for up to ten rows. After a
        longer gap the simulation starts anew.

        Parameters
        ----------
        table : DataFrame, dict or path
            With the model's columns. The output may be missing in any of the rows.
        """
        if self._takes_ready_regressors(table):
            return self.estimator.predict(table)
        read = self._read(table, self.structure.inputs, self.scored_by)
        output, cautions = self.simulated(read.columns, read.starts)
        for caution in cautions:
            warn_caller(caution)
        return read.by_table_row(output)

    def forecast(
        self, history: Any, steps: int | None = None, future: Any = None, level: float = 0.95
    ) -> "pd.DataFrame":
        """The rows after a history: `forecast`, `low` and `high`, by the times that follow.

        Parameters
        ----------
        history : DataFrame, dict or path
            The latest rows, with the model's columns. The model does not learn from them.
        steps : int, optional
            How many rows to forecast: by default those of `future`, or else 1.
        future : DataFrame, dict or path, optional
            The inputs and other regressors in those rows.
        level : float
            The share of measurements that such intervals hold.
        """
        from rlslab.data.future import forecast_table

        return forecast_table(self, history, steps, future, level)

    def update(self, table: Any, *, interval: float | None = None) -> Trace:
        """Learn from rows that follow the earlier ones, and return the estimates after each.

        Parameters
        ----------
        table : DataFrame, dict or path
            With the model's columns. If its rows do not follow the earlier ones, give it in a
            list, so that it is a record of its own and no lag reaches across the gap.
        interval : float, optional
            Also give `low` and `high`, which hold the output with this probability.
        """
        read = self._read(table, self.structure.sources, follows=True)
        values = np.column_stack(list(read.columns.values()))
        starts = read.starts if read.follows else (0, *read.starts)
        options = {"interval": interval, **self.derive_options}
        trace = self.take(values, starts, read.plain_times, **options)[0]
        self.clock = self.clock._replace(ending=read.clock.ending, summed=read.clock.summed)
        return trace

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model, for `load_model` and for the commands `predict` and `stream`.

        Parameters
        ----------
        path : str or path
            The file is replaced in one step.
        """
        model_file.write(path, self.estimator, vars(self))

    def to_scipy(
        self, continuous: bool = False, *, pade: int | None = None
    ) -> "scipy.signal.dlti | scipy.signal.lti":
        """The system from the inputs to the output, in the columns' units.

        It relates changes of the columns, so the constant and any `x` are left out. With one
        input it is a transfer function, and with several a state-space system.

        Parameters
        ----------
        continuous : bool
            Give the continuous-time system that has the same rows when the inputs are held
            between them. It cannot hold a `dead_time`, and a warning says if one is left out.
        pade : int, optional
            Include the dead time as a Padé approximation of this order. 0 leaves it out without
            the warning.
        """
        from rlslab.models.conversions import System

        return System.of(self._linear_dynamics(), self.sample_time, continuous, pade).to_scipy()

    def to_control(
        self, form: str | None = None, *, continuous: bool = False, pade: int | None = None
    ) -> Any:
        """The same as a system of python-control, with named signals.

        Parameters
        ----------
        form : {"tf", "ss"}, optional
            A `TransferFunction`, or a `StateSpace`, which python-control can also simulate with
            several inputs. The default is "tf", unless its coefficients are below 1e-14, which
            python-control would drop.
        continuous : bool
            As for `to_scipy`.
        pade : int, optional
            As for `to_scipy`.
        """
        from rlslab.models.conversions import System

        system = System.of(self._linear_dynamics(), self.sample_time, continuous, pade)
        return system.to_control(self.structure.u, self.structure.y, form)

    def to_c(
        self,
        folder: str | os.PathLike[str],
        name: str = "model",
        precision: str = "single",
        check: Any = None,
        *,
        learn: bool = True,
        windup_limit: float | None = None,
    ) -> "Export":
        """Write the model as C99, and return the files and the verdict of their check.

        Parameters
        ----------
        folder : str or path
            Gets NAME.h and NAME.c. Files that rlslab did not write are not replaced.
        name : str
            Of the files, and the start of every name in them.
        precision : {"single", "double"}
            A warning says if the check finds that it is not enough.
        check : DataFrame, dict or path, optional
            A log to replay in C and in Python. It also gives the rows of NAME_selftest.c.
        learn : bool
            False exports any model for prediction only.
        windup_limit : float, optional
            As for `RLS`. By default it is the estimator's own, or 100; inf means none.
        """
        from rlslab.codegen.export import export

        options = {"precision": precision, "learn": learn, "windup_limit": windup_limit}
        found = export(self, folder, check, name=name, **options)
        if check is not None and not found.passed:
            warn_caller(found.verdict)
        return found

    def __repr__(self) -> str:
        fitted = f"{self.equation}\n  " if self.estimator.steps else ""
        active = ", ".join(map(str, self.estimator.active_constraints))
        held = f"\n  Active constraints: {active}" if active else ""
        return f"Model: {fitted}{self.estimator!r} on {self.rows:,} rows{held}"

    # For columns that have been read already.

    @property
    def predicted_from(self) -> list[str]:
        """The columns that a prediction needs."""
        structure = self.structure
        looks_back = structure.order or structure.fed_entries
        return [*([structure.y] if looks_back else []), *structure.inputs]

    @property
    def scored_by(self) -> list[str]:
        """The columns that tell a prediction's error, where a table has them."""
        return [name for name in (self.structure.y, self.structure.weights) if name]

    def measured(self, columns: Columns) -> np.ndarray:
        """The output, which counts as missing in rows of weight 0."""
        return np.where(self.structure.weightless(columns), np.nan, columns[self.structure.y])

    def clock_for(self, named: Sequence[str] = ()) -> Clock:
        """Where to find new rows' times, unless they are `named`, and the step that lags need."""
        clock, columns = self.clock, tuple(named)
        if clock.resamples:
            return clock._replace(columns=columns or clock.columns)
        if recent_shape(self.structure)[0] and clock.step and columns in ((), clock.columns):
            return clock
        if "times" in self.estimator.accepts:
            columns = columns or clock.columns
        return clock._replace(
            columns=columns, step=self.sample_time if self.structure.lags else None
        )

    @property
    def dt(self) -> float | None:
        """For `derive`: 1 without times, and None if these have no usual step."""
        return self.sample_time or self.clock.step or (None if self.clock.columns else 1.0)

    @property
    def derive_options(self) -> dict[str, Any]:
        """The keywords with which an estimator gives the derived quantities."""
        if not self.derive:
            return {}
        names = self.estimator.parameter_names(self.structure.names)
        if self.dt is None and Derived(self.derive, names).uses_dt:
            raise InputError("derive uses dt, but the model has no sample_time. Set it first.")
        return {"derive": self.derive, "dt": self.dt or 1.0}

    @property
    def simulator(self) -> Simulator:
        return Simulator.of(self.structure, self._theta, self.ranges, self.start_root)

    @property
    def predictor(self) -> Predictor:
        return Predictor.of(self.estimator, self.structure, self.simulator, self.colour)

    def study(self, course: Course) -> None:
        """Keep what the fitted rows tell of a simulation's start, and of the noise's colour."""
        if self.structure.u and self.structure.order:
            self.start_root = self.simulator.start_root_on(course)
        self.colour = self.predictor.colour_on(course)

    def predicted(self, columns: Columns, starts: Sequence[int] = ()) -> np.ndarray:
        return self.predictor.run(Course.of(self.structure, columns, starts)) + self._offset

    def predicted_interval(
        self, columns: Columns, level: float, starts: Sequence[int] = ()
    ) -> tuple[np.ndarray, np.ndarray]:
        rule = intervals.rule_for(level, "level", self.estimator.revision)
        predictions = self.predicted(columns, starts)
        errors = self.measured(columns) - predictions
        intervals.refuse_without_intervals(Shape(self.structure.size), np.iscomplexobj(errors))
        earlier = intervals.RecentErrors(self.predictor.errors(self.estimator.recent_errors))
        return earlier.around(predictions, errors, rule)

    def simulated(
        self, columns: Columns, starts: Sequence[int] = ()
    ) -> tuple[np.ndarray, list[str]]:
        """The output, and what the user must know about it."""
        structure, simulator = self.structure, self.simulator
        course = Course.of(structure, columns, starts)
        is_released = self.estimator.revision < 3 and not structure.fed_entries
        is_complex = np.iscomplexobj(self._theta) or np.iscomplexobj(course.x)
        is_static = not structure.is_fed_back.any() and not structure.order and structure.is_linear
        if is_static and (is_released or is_complex or not structure.u):
            return course.x @ simulator.theta + self._offset, []
        if is_complex or np.iscomplexobj(course.y):
            raise InputError("Only real models are simulated. Use predict.")
        simulated: Simulated
        if is_released:
            simulated = ReleasedSimulator(simulator).run(course.x, starts=starts)
        else:
            simulated = simulator.free(course, self.rows)
        if len(course.y) > structure.lags and np.isnan(simulated.output).all():
            raise InputError(
                f"The simulation cannot start. Give '{structure.y}' and the inputs in the "
                f"first {structure.lags} rows, which fill the lags."
            )
        filling = min(structure.lags * (len(starts) + 1), len(course.y))
        return simulated.output + self._offset, simulator.cautions(simulated, filling)

    def outside_range(self, columns: Columns, starts: Sequence[int] = ()) -> str | None:
        """A warning if a nonlinear model is asked about values unlike those that it has seen."""
        return self.simulator.outside_range(
            self.structure.unscaled.entries.added_to(columns, starts)
        )

    def take(
        self,
        values: np.ndarray,
        starts: Sequence[int] = (),
        times: Times | None = None,
        **options: Any,
    ) -> tuple[Trace, Samples]:
        """`update` for an array with a column for each source. A divergence changes nothing.

        A new record begins at each of the rows `starts`.
        """
        columns, within, recent, _ = Window.of(self.structure, self.recent, values, starts)
        samples, before = self.structure.samples(columns, within), copy.deepcopy(self.estimator)
        samples, clock = self._timed(samples, times, len(values), starts, self.clock)
        try:
            trace = run_on(self.estimator, samples, **options)
        except DivergenceError:
            self.estimator = before
            raise
        self.recent, self.rows, self.clock = recent, self.rows + len(values), clock
        self.ranges = ranges_of(self.structure, columns, self.ranges)
        if trace.low is not None and trace.high is not None:
            level = self.structure.reference_level(columns)
            trace = replace(trace, low=trace.low + level, high=trace.high + level)
        return trace, samples

    def _timed(
        self, samples: Samples, times: Times | None, rows: int, starts: Sequence[int], clock: Clock
    ) -> tuple[Samples, Clock]:
        """The samples that end so many rows, with the times they need, and the clock after them."""
        if "times" not in self.estimator.accepts:
            return samples, clock
        if times is None and clock.columns:
            raise InputError(
                f"The model measures in time, so it needs readable stamps in the column "
                f"'{clock.name}'. Give them with the rows."
            )
        if times is None and self.sample_time:
            times = Times.counted(rows, self.sample_time, clock)
        if times is None:
            return samples, clock
        refuse_other_kind(self.estimator, times.in_seconds, clock.name)
        times, clock = times.joined(starts, clock)
        return replace(samples, times=times.stamps[rows - len(samples.y) :]), clock

    @property
    def _theta(self) -> np.ndarray:
        if not self.estimator.steps:
            raise InputError("The model has taken too few rows to fill its lags. Update it first.")
        return self.estimator.theta

    @property
    def _offset(self) -> Any:
        return self.structure.offsets.get(self.structure.y, 0.0)

    def _takes_ready_regressors(self, table: Any) -> bool:
        from rlslab.data.frame import is_list_of_tables

        if not isinstance(table, np.ndarray | list) or is_list_of_tables(table):
            return False
        return not np.asarray(table).dtype.names and self.structure.names == self.structure.x

    def _read(
        self, table: Any, names: Iterable[str], optional: Sequence[str] = (), follows: bool = False
    ) -> "Records":
        """`follows` says that the rows come after those that the model has taken."""
        from rlslab.data.frame import records_for

        records = records_for(self, table, [*names], optional, follows)
        for doubt in records.warnings:
            warn_caller(in_callers_terms(doubt))
        return records

    def _linear_dynamics(self) -> Dynamics:
        if not self.structure.u:
            raise InputError("The model has no input, so it is no system. Fit one with u.")
        if not self.structure.is_linear:
            raise InputError(
                "The model is nonlinear, and a transfer function is not. "
                "For a linear model, identify it again with lag_degree=1, input_degree=1 and "
                "friction=False, and with no product or function of past outputs."
            )
        return self.dynamics


def load_model(path: str | os.PathLike[str]) -> Model:
    """Open a model that `Model.save`, a command or a stream wrote.

    Parameters
    ----------
    path : str or path
        The file. Nothing in it is run as code.
    """
    estimator = load(path)
    if model_file.ATTACHMENT not in estimator.attachments:
        raise InputError(
            f"'{path}' holds an estimator, which knows nothing of columns and lags. Open it with "
            "rlslab.load, or save a model with identify or with model=FILE."
        )
    return Model(estimator, **model_file.read(path, estimator))
