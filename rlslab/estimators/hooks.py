"""The side of the contract that an estimator's author sees."""

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np

from rlslab.errors import InputError
from rlslab.estimators import scaling
from rlslab.inputs.labelled_settings import Known, LabelledSettings
from rlslab.inputs.labels import regressor_names
from rlslab.inputs.rows import ArxOrders, Rows, Shape, numbered_names
from rlslab.kernels.arguments import Outputs
from rlslab.numerics.constraints import BOUNDS, CONSTRAINTS, Constraints
from rlslab.numerics.filters import NoiseModel
from rlslab.numerics.prediction_error import UNBROKEN, Continuity, Criterion
from rlslab.numerics.prior import Prior, as_matrix, as_vector
from rlslab.runtime.backends.base import Backend
from rlslab.runtime.backends.translated import TranslatedBackend
from rlslab.runtime.clock import HALF_LIFE, Clock
from rlslab.runtime.estimates import Reading
from rlslab.runtime.messages import WINDUP
from rlslab.runtime.smoothing import Smoothed
from rlslab.settings import AUTO, Setting, SharedSetting, numbers, shown_in_editors


class Outlook(NamedTuple):
    """What a forecast must know of the parameters: two covariances."""

    error: np.ndarray
    drift: np.ndarray
    """Of their change in one row."""
    noise: float | None = None
    """The noise's variance, if those rest on an assumed one."""


@shown_in_editors
class EstimatorHooks(LabelledSettings):
    """What an estimator declares and may define. The manual lists the hooks that are stable."""

    kind = "estimator"
    accepts: ClassVar[frozenset[str]] = frozenset()
    """Which of "weights", "noise_cov" and "instruments" it can use."""
    takes_blocks: ClassVar[bool] = False
    takes_complex: ClassVar[bool] = False
    starts_exactly: ClassVar[bool] = False
    """It takes p0=inf."""
    signal: ClassVar[str | None] = None
    """The name of a series of its own, which the state holds as `signal`."""
    compile_step: ClassVar[bool] = True
    """Long runs compile `step` and `skip`, if they can."""

    # These are internal, and may change.
    keeps_data: ClassVar[bool] = False
    """A batch method, whose state grows with time."""
    assumes_white_noise: ClassVar[bool] = True
    """Coloured equation noise biases it on ARX data."""
    predicts_from_memory: ClassVar[bool] = False
    """Its innovation is not y − x·θ, because past residuals or outputs enter its prediction."""
    is_instrumental_variables: ClassVar[bool] = False
    """θ solves Σ z·e = 0, for the instruments given, or else for the noise-free regressors."""
    needs_delay_line: ClassVar[bool] = False
    """It takes only rows x(t) = (u(t), u(t−1), …)."""
    can_smooth: ClassVar[bool] = False
    """It defines `smooth_rows`."""
    windup_message: ClassVar[str] = WINDUP
    """What it says on losing parameters, with the fields `name`, `step` and `lost`."""
    runs_step: ClassVar[bool] = True
    """Its backend calls `start`, `step` and `skip`, which a kernel or a batch solve does not."""
    compiled_disagreement = cast("str | None", None)
    """Where its compiled step was found to differ from Python's. It runs in Python from then on."""

    theta0: Setting[list[Any]] = numbers(
        0.0, "initial estimate: one number, or one for each parameter", real=False
    )

    _known = cast("Known", {})
    """The labels that the input has had; see `labels.Matched`."""

    def __init_subclass__(cls, **options: Any) -> None:
        """A plugin that may have a P takes bounds and constraints, unless it uses those names."""
        has_own_start = cls.start is not EstimatorHooks.start and not cls.is_built_in()
        if cls.runs_step and ("p0" in cls.declared() or has_own_start):
            for setting in (BOUNDS, CONSTRAINTS):
                if not hasattr(cls, setting.name):
                    setattr(cls, setting.name, setting)
        super().__init_subclass__(**options)

    # Stable hooks: what a plugin defines, and `prior` for its use.

    def start(self, n: int) -> dict[str, Any]:
        """The first state, as named arrays: `theta`, and `P` if there is a setting `p0`.

        Parameters
        ----------
        n : int
            The number of regressors.
        """
        if "p0" not in self._values:
            return {"theta": as_vector(self.theta0, n, self.label("theta0"))}
        prior = self.prior(n)
        if prior.is_exact:
            raise InputError(f"{self.name} has no exact start. Give a finite p0, such as p0=1e4.")
        return {"theta": prior.theta, "P": prior.P}

    def step(self, state: SimpleNamespace, x: np.ndarray, y: Any) -> None:
        """Change `state` for one measurement. What it `accepts` comes by keyword, if given.

        Parameters
        ----------
        state : SimpleNamespace
            The arrays that `start` named.
        x : ndarray
            The regressors: (n,), or (m, n) for a block.
        y : float, complex or ndarray
            The measurement: a number, or (m,) for a block.
        """
        raise NotImplementedError(f"{type(self).__name__} must define step(state, x, y)")

    def skip(self, state: SimpleNamespace) -> None:
        """Let time pass over a missing measurement.

        Parameters
        ----------
        state : SimpleNamespace
            The arrays that `start` named.
        """
        if hasattr(state, "P") and "lam" in self._values:
            state.P = state.P / self.lam  # type: ignore[attr-defined]

    def parameter_names(self, regressors: Sequence[str]) -> tuple[str, ...]:
        """The names of θ's elements, from those of the `regressors`."""
        return tuple(regressors)

    def prepared_for(self, shape: Shape, offers: frozenset[str], arx: ArxOrders | None) -> Self:
        """An unused estimator for such data, or an `InputError` that says why there is none.

        It is this one, unless that has taken rows or needs settings from the data.

        Parameters
        ----------
        shape : Shape
            The form of one measurement.
        offers : frozenset of str
            Which of "weights", "noise_cov" and "instruments" come with the data.
        arx : ArxOrders or None
            The orders, if the regressors are those of an ARX model.
        """
        fresh = self.replace() if self.steps else self
        # Constraints wait for the names of the regressors.
        unset = {s.name: None for s in (BOUNDS, CONSTRAINTS) if s.of(self)}
        (fresh.replace(**unset) if unset else fresh).make_backend(shape, 1)
        return fresh

    def remarks(self, offers: frozenset[str]) -> list[str]:
        """What a summary should say about this estimator on such data.

        Parameters
        ----------
        offers : frozenset of str
            Which of "weights", "noise_cov" and "instruments" come with the data.
        """
        return []

    def cautions(self, x: np.ndarray, P: np.ndarray | None) -> list[str]:
        """Warnings about its own settings, for a run's summary.

        Parameters
        ----------
        x : ndarray
            (T, n): the rows of regressors that it took.
        P : ndarray or None
            Its last P.
        """
        return []

    def knows_noise(self, offers: frozenset[str]) -> bool:
        """Is the innovation's predicted variance absolute, given what the data `offers`?"""
        return "noise_cov" in offers & self.accepts

    def follows_change(self) -> bool:
        """Does it let old data go?"""
        return self._values.get("lam", 0.0) < 1 or bool(HALF_LIFE.of(self))

    def prior(self, n: int) -> Prior:
        """`theta0` and `p0` for `n` parameters."""
        theta = as_vector(self.theta0, n, self.label("theta0"))
        return Prior(theta, as_matrix(self._values["p0"], n, "p0"))

    # Internal hooks, for the built-in estimators. They may change.

    def allows_for_colour(self, offers: frozenset[str]) -> bool:
        """Do its standard errors hold when the innovations are coloured, given these `offers`?"""
        return False

    def equation_errors(self, innovations: np.ndarray) -> np.ndarray:
        """y − x·θ in consecutive rows that had these `innovations`, if it predicts from memory."""
        return innovations

    def assumed_drift(self, covariance: np.ndarray, clock: Clock | None) -> Outlook:
        """What its way of following change implies, beside this `covariance` of its estimate."""
        lam = self._values.get("lam", 1.0) * (clock.decay_per_row if clock else 1.0)
        # Forgetting is the best answer to a random walk whose steps have this covariance.
        return Outlook(covariance, (1 / lam**2 - 1) * covariance)

    def noise_model(self) -> NoiseModel | None:
        """Its estimate of one; white if it leaves the colour open, and None if it assumes none."""
        return NoiseModel() if self.is_instrumental_variables else None

    def prediction_error_criterion(
        self, x: np.ndarray, y: np.ndarray, continuity: Continuity
    ) -> Criterion | None:
        """What it minimises on a whole record, if it is a prediction-error method."""
        return None

    def looks_ahead(self) -> bool:
        """Does it study a whole record before its first step? Then it defines `primed`."""
        return False

    def primed(self, rows: Rows, continuity: Continuity = UNBROKEN) -> Self:
        """An unused estimator, made ready to take exactly these `rows` first."""
        return self

    def prior_weight(self, steps: int) -> float:
        """How much of the prior is left in the criterion after this many `steps`, at least."""
        if HALF_LIFE.of(self):
            return 0.0
        return self._values.get("lam", 1.0) ** steps if "p0" in self._values else 0.0

    def is_least_squares(self) -> bool:
        """Is θ that of `rls` with this λ, on noise of constant variance? Then theory applies."""
        return False

    def smooth_rows(self, rows: Rows, filtered: Outputs, reading: Reading | None) -> Smoothed:
        """Each row's θ from all the `rows`. `filtered` is what a fresh backend made of them."""
        raise NotImplementedError(f"{type(self).__name__} must define smooth_rows")

    def new_backend(self, shape: Shape, count: int) -> Backend:
        """What runs `count` trials on measurements of a `shape` that this estimator takes."""
        return TranslatedBackend(self, shape, count, self._constraints_for(shape))

    def make_backend(self, shape: Shape, count: int) -> Backend:
        """`count` fresh states for measurements of this `shape`, which is checked."""
        if any(self._values[key] == AUTO for key in scaling.automatic(self)):
            # Only the shape is being tried. Rows give these settings their numbers first.
            return scaling.for_regressors(self, ()).make_backend(shape, count)
        shape = replace(
            shape,
            instruments=shape.instruments * ("instruments" in self.accepts),
            is_complex=shape.is_complex or self._has_complex_setting(),
        )
        self._refuse_unsuited(shape)
        return self.new_backend(shape, count)

    @classmethod
    def _refuse_unused_hooks(cls) -> None:
        for hook in () if cls.runs_step else ("step", "start", "skip"):
            if getattr(cls, hook) is not getattr(EstimatorHooks, hook):
                raise InputError(
                    f"{cls.__name__} defines {hook}, which would never be called: the estimator "
                    "that it extends does not run step by step in Python. Subclass "
                    f"rlslab.Estimator to write your own {hook}."
                )

    def _names_for(self, n: int, known: Known) -> tuple[str, ...]:
        """The parameters' names, for n regressors."""
        names = regressor_names(known) or numbered_names(n)
        return self.parameter_names(tuple(map(str, names)))

    def _constraints_for(self, shape: Shape) -> Constraints | None:
        if not (BOUNDS.of(self) or CONSTRAINTS.of(self)):
            return None
        if shape.is_complex:
            raise InputError(
                "estimator.bounds and estimator.constraints need real data, and these are "
                "complex. Leave them out, or fit the real and imaginary parts as real parameters."
            )
        constraints = Constraints.of(self, self._names_for(shape.n, self._known))
        if constraints:
            known = self.prior(shape.n).known if "p0" in self._values else np.zeros(shape.n, bool)
            theta = as_vector(self.theta0, shape.n, self.label("theta0"))
            constraints.refuse_infeasible(theta, known)
        return constraints

    def _has_shared_settings(self) -> bool:
        """Bounds, constraints, or a length of time."""
        return any(setting.of(self) for setting in SharedSetting.by_name.values())

    def _has_complex_setting(self) -> bool:
        own = (v for v in self._values.values() if v is not CONSTRAINTS.of(self))
        lists = (value for value in own if isinstance(value, list))
        return any(np.asarray(value).dtype.kind == "U" for value in lists)

    def _refuse_unsuited(self, shape: Shape) -> None:
        if shape.block is not None and not self.takes_blocks:
            raise InputError(f"{self.name} takes scalar measurements, not blocks. Try wrls.")
        if shape.is_complex and not self.takes_complex:
            raise InputError(f"{self.name} takes real data only. Try rls or wrls.")
