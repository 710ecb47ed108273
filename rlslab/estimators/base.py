"""The contract that every estimator keeps."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from types import SimpleNamespace
from typing import Any, ClassVar, Self

import numpy as np

from rlslab import registry
from rlslab.errors import DivergenceError, InputError, WindupWarning
from rlslab.estimators import labels, storage
from rlslab.estimators.bank import Bank, Output, Wanted
from rlslab.estimators.compiled_bank import CompiledBank
from rlslab.estimators.exact_fit import leaves_only_rounding
from rlslab.estimators.frames import Labels, as_labels, labels_as_json
from rlslab.estimators.labelled_settings import LabelledSettings
from rlslab.estimators.messages import WINDUP, divergence_message, loss_message, refusal
from rlslab.estimators.prior import Prior, as_matrix, as_vector
from rlslab.estimators.rows import (
    ArxOrders,
    Rows,
    Shape,
    check_rows,
    numbered_names,
    one_step,
    refuse_infinity,
)
from rlslab.estimators.shortcut import Shortcut
from rlslab.estimators.stepped_bank import SteppedBank
from rlslab.estimators.trace import Trace
from rlslab.kernels.driver import GAIN_NORM, SIGNAL, STOP_ROW, WINDUP_ROW
from rlslab.settings import integer, numbers, to_array

REVISION = 2
"""The revision of the built-in methods. It rises when one of them changes its numbers.

Whatever was stored keeps its revision, and so goes on or reproduces as it was computed.
"""

_EVERY = integer(1, "", at_least=1)


class Estimator(LabelledSettings):
    """An online estimator of θ in y = x·θ + e.

    A plugin declares its settings and defines `step`; it may also define `start` and `skip`.
    """

    kind = "estimator"
    accepts: ClassVar[frozenset[str]] = frozenset()
    """Which of "weights", "noise_cov" and "instruments" it can use."""
    takes_blocks: ClassVar[bool] = False
    takes_complex: ClassVar[bool] = False
    starts_exactly: ClassVar[bool] = False
    """It takes p0=inf."""
    keeps_data: ClassVar[bool] = False
    """A batch method, whose state grows with time."""
    signal: ClassVar[str | None] = None
    """The name of a series of its own, which the state holds as `signal`."""
    assumes_white_noise: ClassVar[bool] = True
    """Coloured equation noise biases it on ARX data."""
    windup_message: ClassVar[str] = WINDUP
    """What it says on losing parameters, with the fields `name`, `step` and `lost`."""

    theta0 = numbers(0.0, "initial estimate: one number, or one for each parameter", real=False)

    def __init__(self, *unnamed: Any, **settings: Any) -> None:
        self._refuse_unused_hooks()
        self._set_up(*unnamed, **settings)

    def _set_up(self, *unnamed: Any, **settings: Any) -> None:
        if "lambda" in settings and "lam" not in settings:
            settings["lam"] = settings.pop("lambda")
        super().__init__(*unnamed, **settings)
        self.attachments: dict[str, Any] = {}
        """JSON data that were saved with the estimator."""
        self.revision = REVISION
        self._bank: Bank | None = None
        self._shortcut: Shortcut | None = None
        self._known: Mapping[str, Labels] = {}
        """The labels that the input has had; see `labels.Matched`."""
        self._order_settings({})

    # What a plugin defines.

    def start(self, n: int) -> dict[str, Any]:
        """The first state, as named arrays: `theta`, and `P` if there is a setting `p0`."""
        if "p0" not in self._values:
            return {"theta": as_vector(self.theta0, n, self.label("theta0"))}
        prior = self.prior(n)
        if prior.is_exact:
            raise InputError(f"{self.name} has no exact start. Give a finite p0, such as p0=1e4.")
        return {"theta": prior.theta, "P": prior.P}

    def step(self, state: SimpleNamespace, x: np.ndarray, y: Any) -> None:
        """Change `state` for one measurement. What it `accepts` comes by keyword, if given."""
        raise NotImplementedError(f"{type(self).__name__} must define step(state, x, y)")

    def skip(self, state: SimpleNamespace) -> None:
        """Let time pass over a missing measurement."""
        if hasattr(state, "P"):
            state.P = state.P / self._values.get("lam", 1.0)

    def parameter_names(self, regressors: Sequence[str]) -> tuple[str, ...]:
        return tuple(regressors)

    def prepared_for(self, shape: Shape, offers: frozenset[str], arx: ArxOrders | None) -> Self:
        """A fresh estimator for such data, or an `InputError` that says why there is none."""
        fresh = self.replace()
        fresh.bank(shape, 1)
        return fresh

    def remarks(self, offers: frozenset[str]) -> list[str]:
        """What a summary should say about this estimator on data that offer these things."""
        return []

    def cautions(self, x: np.ndarray, P: np.ndarray | None) -> list[str]:
        """Warnings about its own settings, from the rows of regressors that it took and its P."""
        return []

    def knows_noise(self, offers: frozenset[str]) -> bool:
        """Is the innovation's predicted variance absolute on such data?"""
        return "noise_cov" in offers & self.accepts

    def follows_change(self) -> bool:
        """Does it let old data go?"""
        return self._values.get("lam", 0.0) < 1

    def prior_weight(self, steps: int) -> float:
        """How much of the prior is left in the criterion after this many steps."""
        return self._values.get("lam", 1.0) ** steps if "p0" in self._values else 0.0

    def is_least_squares(self) -> bool:
        """Is θ that of `rls` with this λ, on noise of constant variance? Then theory applies."""
        return False

    def new_bank(self, shape: Shape, count: int) -> Bank:
        return SteppedBank(self, shape, count)

    # What it gets in return.

    def name_regressors(self, names: Sequence[str]) -> None:
        """Before any data: name the columns of x, as a first frame would."""
        if self._bank is not None:
            raise InputError("The estimator has taken data. Name the regressors of a fresh one.")
        known = {**self._known, "x": tuple(names)}
        self._order_settings(known)
        self._known = known

    def prior(self, n: int) -> Prior:
        theta = as_vector(self.theta0, n, self.label("theta0"))
        return Prior(theta, as_matrix(self._values["p0"], n, "p0"))

    def bank(self, shape: Shape, count: int) -> Bank:
        """`count` fresh copies of the state, for Monte Carlo trials."""
        shape = replace(
            shape,
            instruments=shape.instruments * ("instruments" in self.accepts),
            is_complex=shape.is_complex or self._has_complex_setting(),
        )
        self._refuse_unsuited(shape)
        return self.new_bank(shape, count)

    def update(
        self, x: Any, y: Any, *, weights: Any = None, noise_cov: Any = None, instruments: Any = None
    ) -> Any:
        """Take one step, and return its innovation."""
        if self._shortcut is not None:
            error = self._shortcut.update(x, y, weights, noise_cov, instruments)
            if error is not None:
                return error
        offered = {"instruments": instruments, "weights": weights, "noise_cov": noise_cov}
        matched = labels.match_step({"x": x, "y": y, **offered}, self._known)
        rows = one_step(**matched.inputs)
        with self._settings_matched(matched.known, rows.shape.n) as known:
            errors = self._take(rows, Wanted(), known).innovation[0, 0]
        bank = self._bank
        if isinstance(bank, CompiledBank) and not bank.shape.is_complex:
            self._shortcut = None if np.isnan(errors).all() else Shortcut(bank, rows)
        return errors if rows.is_block else errors.item()

    def run(
        self,
        X: Any,
        y: Any,
        *,
        weights: Any = None,
        noise_cov: Any = None,
        instruments: Any = None,
        every: int = 1,
        details: bool = False,
        stderr: bool = False,
    ) -> Trace:
        """Take many steps, as a loop of `update` would. Time is every array's first axis.

        The trace keeps each `every`-th row and the last. `details` adds the gain's norm and the
        innovation's predicted variance, and `stderr` the standard errors.
        """
        every = _EVERY.checked(every, "every") or 1
        offered = {"instruments": instruments, "weights": weights, "noise_cov": noise_cov}
        matched = labels.match_rows({"x": X, "y": y, **offered}, self._known)
        rows, before, index = check_rows(**matched.inputs), self.steps, matched.index
        every = min(every, max(rows.steps, 1))
        wanted = Wanted(every, details, details or self.signal is not None, stderr)
        if rows.steps == 0 and (self._bank or np.ndim(matched.inputs["x"]) == 1):
            out = Output.allocate(rows, self._bank.parameters if self._bank else 0, wanted)
        else:
            with self._settings_matched(matched.known, rows.shape.n) as known:
                out = self._take(rows, wanted, known)
        is_exact = False
        if details and rows.steps:
            is_exact = leaves_only_rounding(rows, out.theta[0, -1], out.innovation, out.variance)
        component = slice(None) if rows.is_block else 0
        return Trace(
            out.theta[0],
            out.innovation[0, :, component],
            out.trace_p[0],
            self.names,
            range(before + every, self.steps + every, every),
            self.steps,
            innovation_variance=out.variance[0, :, component] if details else None,
            gain_norm=out.extras[0, :, GAIN_NORM] if details else None,
            signals={self.signal: out.extras[0, :, SIGNAL]} if self.signal else {},
            stderr=out.stderr[0] if stderr else None,
            index=None if index is None else index[wanted.kept(rows.steps) - 1],
            _is_exact=is_exact,
        )

    def predict(self, X: Any) -> Any:
        """x·θ for a row, or for each of many."""
        theta = self.theta
        if theta is None:
            raise InputError("The estimator has seen no data. Call update or run first.")
        n = self._bank.shape.n if self._bank else len(theta)
        x = labels.match_regressors(X, self._with_prior_names(self._known, n), n)
        x = x[..., None] if n == 1 and x.shape[-1:] != (1,) and x.ndim < 2 else x
        if x.shape[-1:] != (n,):
            raise InputError(f"x has shape {x.shape}. Give {n} regressors in each row.")
        # BLAS would round a row on its own differently from the same row among others.
        return np.multiply(x, theta[:n], order="C").sum(axis=-1)

    @property
    def steps(self) -> int:
        """How many rows it has taken, missing ones included."""
        return self._bank.steps if self._bank else 0

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names: those of the columns of x, or theta1, theta2, …."""
        if self._bank is None:
            return ()
        names = labels.regressor_names(self._known) or numbered_names(self._bank.shape.n)
        return self.parameter_names(tuple(map(str, names)))

    @property
    def theta(self) -> Any:
        """(n,); None while neither data nor `theta0` have told n."""
        if self._bank is None:
            return to_array(self.theta0) if len(self.theta0) > 1 else None
        return self._bank.theta()[0]

    @property
    def P(self) -> Any:
        """(n, n), with inf for what is undetermined; None before data, or without a P."""
        return _first(self._bank and self._bank.covariance())

    @property
    def gain(self) -> Any:
        """The last step's K: (n,), or (n, m) for a block."""
        return _first(self._bank and self._bank.gain())

    @property
    def stderr(self) -> Any:
        """(n,), with inf where the data do not yet tell; None without a theory for it."""
        return _first(self._bank and self._bank.stderr())

    def save(self, path: str | os.PathLike[str], attachments: dict[str, Any] | None = None) -> None:
        """Write the estimator, and any JSON `attachments`, for `rlslab.load`."""
        if "name" not in vars(type(self)):
            raise InputError(f"Only a registered estimator can be saved. Add @register to {self}.")
        header, state = self.__getstate__()
        header["attachments"] = self.attachments if attachments is None else attachments
        storage.write(path, {"estimator": self.name, **header}, state)

    def __getstate__(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        header = {
            "settings": self.settings,
            "revision": self.revision,
            "steps": self.steps,
            "shape": asdict(self._bank.shape) if self._bank else None,
            "names": tuple(map(str, labels.regressor_names(self._known) or ())) or None,
            "labels": {key: labels_as_json(own) for key, own in self._known.items()},
            "attachments": self.attachments,
        }
        return header, self._bank.export() if self._bank else {}

    def __setstate__(self, saved: tuple[dict[str, Any], dict[str, np.ndarray]]) -> None:
        header, state = saved
        self._set_up(**header["settings"])
        self.attachments = dict(header["attachments"])
        self.revision = int(header.get("revision", 1))
        self._known = _saved_labels(header)
        self._order_settings(self._known)
        if header["shape"]:
            self._bank = self._restored(Shape(**header["shape"]), int(header["steps"]), state)

    def _restored(self, shape: Shape, steps: int, state: dict[str, np.ndarray]) -> Bank:
        bank = self.bank(shape, 1)
        bank.steps = steps
        bank.restore(state)
        return bank

    @classmethod
    def _refuse_unused_hooks(cls) -> None:
        """A kernel or a batch solve never calls `start`, `step` or `skip`."""
        owner = next(base for base in cls.__mro__ if "new_bank" in vars(base))
        if owner is Estimator or not owner.__module__.startswith("rlslab."):
            return
        for hook in ("step", "start", "skip"):
            if getattr(cls, hook) is not getattr(Estimator, hook):
                raise InputError(
                    f"{cls.__name__} defines {hook}, which would never be called: the estimator "
                    "that it extends does not run step by step in Python. Subclass "
                    f"rlslab.Estimator to write your own {hook}."
                )

    def _has_complex_setting(self) -> bool:
        lists = (value for value in self._values.values() if isinstance(value, list))
        return any(np.asarray(value).dtype.kind == "U" for value in lists)

    def _refuse_unsuited(self, shape: Shape) -> None:
        if shape.block is not None and not self.takes_blocks:
            raise InputError(f"{self.name} takes scalar measurements, not blocks. Try wrls.")
        if shape.is_complex and not self.takes_complex:
            raise InputError(f"{self.name} takes real data only. Try rls or wrls.")

    def _bank_for(self, rows: Rows) -> Bank:
        """A bank to feed, which replaces the current one only if all goes well."""
        for name in sorted(rows.arrays().keys() - {"x", "y"} - self.accepts):
            raise InputError(refusal(self.name, name))
        if rows.weights is not None and rows.noise_cov is not None:
            raise InputError("weights and noise_cov say the same thing. Give only one of them.")
        if self._bank is None:
            return self.bank(rows.shape, 1)
        now, before = rows.shape, self._bank.shape
        self._refuse_unsuited(now)
        self._bank.refuse_change(now)
        if now.is_complex and not before.is_complex:
            return self._restored(replace(before, is_complex=True), self.steps, self._bank.export())
        return self._bank.copy()

    def _take(self, rows: Rows, wanted: Wanted, known: Mapping[str, Labels]) -> Output:
        bank = self._bank_for(rows)
        rows = rows.as_complex() if bank.shape.is_complex else rows
        before, out = self.steps, bank.feed(rows, wanted)
        if not bank.running[0]:
            refuse_infinity(rows)
            row = int(bank.events[0, STOP_ROW])
            bank = self._bank_for(rows)
            bank.feed(rows.during(slice(row)), Wanted(every=row + 1))
            self._keep(bank, known)
            step = before + row + 1
            raise DivergenceError(divergence_message(self.name, step, bank.is_wound_up(0)), step)
        wound_up_at, lost = int(bank.events[0, WINDUP_ROW]), bank.lost(0)
        self._keep(bank, known)
        if wound_up_at:
            names = [self.names[j] for j in lost]
            message = loss_message(self.windup_message, self.name, before + wound_up_at, names)
            warnings.warn(message, WindupWarning, 3)
        return out

    def _keep(self, bank: Bank, known: Mapping[str, Labels]) -> None:
        bank.events.fill(0)
        self._bank, self._shortcut, self._known = bank, None, known


def _saved_labels(header: dict[str, Any]) -> dict[str, Labels]:
    known = {key: as_labels(value) for key, value in header.get("labels", {}).items()}
    if labels.regressor_names(known) or not header["shape"]:
        return known
    # The first release has only `names`, and in a stream's state only the stream's own list.
    names, stream, n = header["names"], header["attachments"].get("stream"), header["shape"]["n"]
    if not names and isinstance(stream, dict):
        names = stream.get("parameters")
    is_named = isinstance(names, list | tuple) and len(names) >= n
    return known | {"x": tuple(map(str, names[:n]))} if is_named else known


def _first(stack: Any) -> Any:
    return None if stack is None else stack[0]


def make_estimator(name: str, **settings: Any) -> Estimator:
    """The estimator registered under `name`."""
    return registry.find("estimator", name)(**settings)


def load(path: str | os.PathLike[str]) -> Estimator:
    """The estimator that `save` wrote. It goes on bit for bit."""
    header, state = storage.read(path)
    plugin = registry.find("estimator", str(header.get("estimator")))
    estimator = plugin.__new__(plugin)
    try:
        estimator.__setstate__((header, state))
    except (KeyError, TypeError, ValueError) as error:
        raise storage.damaged(path) from error
    return estimator
