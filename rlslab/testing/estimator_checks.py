"""The contract for estimators. Each check gets a fresh estimator and an empty folder."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rlslab.errors import DivergenceError, InputError, UncompiledWarning
from rlslab.estimators.base import Estimator, load
from rlslab.inputs.delay_line import DelayLine
from rlslab.inputs.rows import Rows, check_rows
from rlslab.runtime.backends.base import Wanted
from rlslab.runtime.backends.translated import compiling_from, is_switched_off
from rlslab.testing.checks import describes_itself, refused, require, same

TRUTH = np.array([1.0, -0.5, 0.25])


def _problem(
    estimator: Estimator,
    steps: int = 60,
    block: int | None = None,
    phase: complex = 1,
    seed: int = 0,
) -> Any:
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((steps, block, 3) if block else (steps, 3))
    if phase != 1:
        x = x + 1j * rng.standard_normal(x.shape)
    x = _suited(estimator, x)
    return x, x @ (phase * TRUTH) + 0.1 * rng.standard_normal(x.shape[:-1])


def _suited(estimator: Estimator, x: np.ndarray) -> np.ndarray:
    """For an estimator that needs one, the delay line of the first column."""
    if not estimator.needs_delay_line or x.ndim > 2:
        return x
    return DelayLine.of(np.zeros(x.shape[1]), x[:, 0], x[:, 0]).x[0, :, 0].copy()


def _needs(estimator: Estimator, x: Any) -> dict[str, Any]:
    return {"instruments": x} if "instruments" in estimator.accepts else {}


def _run(estimator: Estimator, x: Any, y: np.ndarray, **options: Any) -> Any:
    return estimator.run(x, y, **_needs(estimator, x), **options)


def _learns(estimator: Estimator, block: int | None = None, phase: complex = 1) -> None:
    _run(estimator, *_problem(estimator, 3000, block, phase))
    error = np.linalg.norm(estimator.theta[:3] - phase * TRUTH) / np.linalg.norm(TRUTH)
    require(error < 0.3, f"after 3000 clean rows the relative error is {error:.2g}")


def learns_a_plain_regression(estimator: Estimator, folder: Path) -> None:
    _learns(estimator)


def run_equals_a_loop_of_update(estimator: Estimator, folder: Path) -> None:
    x, y = _problem(estimator)
    y[20] = np.nan
    whole, looped = _run(estimator, x, y), estimator.replace()
    errors = [looped.update(a, b, **_needs(looped, a)) for a, b in zip(x, y, strict=True)]
    same(errors, whole.innovation, "the innovation", 1e-12)
    same(looped.theta, estimator.theta, "theta", 1e-12)
    same(looped.P, estimator.P, "P", 1e-12)


def every_keeps_the_same_rows(estimator: Estimator, folder: Path) -> None:
    x, y = _problem(estimator)
    whole, thin = _run(estimator, x, y), _run(estimator.replace(), x, y, every=25)
    same(thin.step, [25, 50, 60], "step")
    for name in ("theta", "innovation", "trace_p"):
        same(getattr(thin, name), getattr(whole, name)[thin.step - 1], name)


def innovation_comes_before_the_update(estimator: Estimator, folder: Path) -> None:
    x, y = _problem(estimator)
    moved = y.copy()
    moved[-1] += 1
    first, second = _run(estimator, x, y), _run(estimator.replace(), x, moved)
    same(second.innovation[-1] - first.innovation[-1], 1.0, "the last innovation", 1e-9)
    same(second.theta[:-1], first.theta[:-1], "theta before the row that was changed")


def leaves_the_callers_arrays_alone(estimator: Estimator, folder: Path) -> None:
    x, y = _problem(estimator)
    _run(estimator, x, y)
    estimator.theta[:] = 99
    same(np.column_stack([x, y]), np.column_stack(_problem(estimator)), "the caller's data")
    require((estimator.theta != 99).all(), "theta is a view of the state")


def leaves_out_missing_rows(estimator: Estimator, folder: Path) -> None:
    x, y = _problem(estimator)
    x[0, 1] = y[30] = y[59] = np.nan
    trace = _run(estimator, x, y)
    same(np.flatnonzero(np.isnan(trace.innovation)), [0, 30, 59], "where innovations are NaN")
    require(np.isfinite(trace.theta).all(), "theta is not finite")
    require(estimator.steps == 60, "time did not advance")


def takes_a_mask_as_missing(estimator: Estimator, folder: Path) -> None:
    x, y = _problem(estimator)
    gaps = np.arange(len(y)) % 7 == 3
    expected = _run(estimator.replace(), x, np.where(gaps, np.nan, y)).theta
    masked = np.ma.array(np.where(gaps, -9999, y), mask=gaps)
    same(_run(estimator.replace(), x, masked).theta, expected, "theta with a masked y")
    for row, value in zip(x, masked, strict=True):
        estimator.update(row, value, **_needs(estimator, row))
    same(estimator.theta, expected[-1], "theta after masked updates", 1e-12)


def matches_columns_by_name(estimator: Estimator, folder: Path) -> None:
    x, y = _problem(estimator)
    plain = estimator.replace()
    _run(plain, x, y)
    names = plain.names[:3]

    def named(rows: Any, order: tuple[int, ...]) -> Any:
        return {names[i]: x[rows, i] for i in order}

    _run(estimator, named(slice(30), (0, 1, 2)), y[:30])
    _run(estimator, named(slice(30, 59), (2, 0, 1)), y[30:59])
    last = named(59, (1, 2, 0))
    estimator.update(last, y[59], **_needs(estimator, last))
    same(estimator.theta, plain.theta, "theta from reordered columns", 1e-12)
    same(estimator.predict(named(slice(9), (2, 1, 0))), plain.predict(x[:9]), "predict", 1e-12)
    with refused("a column of another name"):
        _run(estimator, dict(zip(("other", *names[1:]), x.T, strict=True)), y)


def leaves_out_rows_of_zero_weight(estimator: Estimator, folder: Path) -> None:
    if "weights" in estimator.accepts:
        x, y = _problem(estimator)
        kept = np.arange(len(y)) % 7 != 3
        expected = _run(estimator.replace(), x, np.where(kept, y, np.nan), weights=1, stderr=True)
        trace = _run(estimator, x, np.where(kept, y, 1e6), weights=1.0 * kept, stderr=True)
        same(trace.theta, expected.theta, "theta", 1e-12)
        same(trace.stderr, expected.stderr, "stderr", 1e-12)


def uses_lambda_and_p0(estimator: Estimator, folder: Path) -> None:
    # No row is missing, since the default `skip` uses λ whatever `step` does. The jump wakes a
    # method that forgets only after a change.
    x, y = _problem(estimator, 400)
    y[200:] += x[200:] @ (10 * TRUTH)
    for key, values in {"lam": (1.0, 0.99, 0.95, 0.8), "p0": (1e4, 1.0, 1e-2)}.items():
        paths = []
        for value in values if key in estimator.declared() else ():
            with suppress(InputError, DivergenceError):
                paths.append(_run(estimator.replace(**{key: value}), x, y).theta)
        require(
            len(paths) < 2 or any(not np.array_equal(path, paths[0]) for path in paths),
            f"{estimator.label(key)} never changes theta; use it in step, or do not declare it",
        )


def uses_what_it_accepts(estimator: Estimator, folder: Path) -> None:
    x, y = _problem(estimator)
    uneven = np.random.default_rng(1).uniform(0.2, 5, len(y))
    before = _run(estimator.replace(), x, y).theta
    for name in sorted(estimator.accepts):
        given: dict[str, Any] = {name: x * uneven[:, None] if name == "instruments" else uneven}
        with suppress(DivergenceError):
            after = estimator.replace().run(x, y, **_needs(estimator, x) | given).theta
            require(
                not np.array_equal(after, before),
                f"{name} never changes theta; use it in step, or leave it out of accepts",
            )


def refuses_bad_input_and_keeps_its_state(estimator: Estimator, folder: Path) -> None:
    x, y = _problem(estimator)
    _run(estimator, x, y)
    theta, spoiled = estimator.theta, y.copy()
    spoiled[40] = np.inf
    with refused("infinity"):
        _run(estimator, x, spoiled)
    with refused("another number of regressors"):
        _run(estimator, x[:, :2], y)
    for name, value in {"weights": 2.0, "noise_cov": 2.0, "instruments": x}.items():
        if name not in estimator.accepts:
            with refused(name):
                _run(estimator, x, y, **{name: value})
    same(estimator.theta, theta, "theta")
    require(estimator.steps == 60, "time advanced")


def stays_finite_or_says_it_diverged(estimator: Estimator, folder: Path) -> None:
    x, y = _problem(estimator)
    x[30:] *= 1e200
    try:
        _run(estimator, _suited(estimator, x), y)
    except DivergenceError as error:
        require(estimator.steps == error.step - 1, "it did not keep its last finite state")
    require(np.isfinite(estimator.theta).all(), "theta is not finite")


def handles_or_refuses_blocks(estimator: Estimator, folder: Path) -> None:
    if estimator.takes_blocks:
        return _learns(estimator, block=2)
    with refused("a block"):
        return _run(estimator, *_problem(estimator, block=2))


def handles_or_refuses_complex_data(estimator: Estimator, folder: Path) -> None:
    if estimator.takes_complex:
        return _learns(estimator, phase=1j)
    with refused("a complex row"):
        return _run(estimator, *_problem(estimator, phase=1j))


def goes_on_bit_for_bit_after_loading(estimator: Estimator, folder: Path) -> None:
    x, y = _problem(estimator, 500)
    whole = _run(estimator.replace(), x, y)
    _run(estimator, x[:333], y[:333])
    estimator.save(folder / "state")
    rest = _run(load(folder / "state"), x[333:], y[333:])
    for name in ("theta", "innovation", "trace_p", "step"):
        same(getattr(rest, name), getattr(whole, name)[333:], name)


def state_does_not_grow(estimator: Estimator, folder: Path) -> None:
    (x, y), sizes = _problem(estimator, 3000), []
    for half in (slice(1500), slice(1500, None)):
        _run(estimator, x[half], y[half])
        sizes.append(sum(array.size for array in estimator.__getstate__()[1].values()))
    require(
        estimator.keeps_data or sizes[0] == sizes[1], "it grows; a batch method sets keeps_data"
    )


def trials_are_independent(estimator: Estimator, folder: Path) -> None:
    problems = [_problem(estimator, seed=seed) for seed in range(3)]
    rows = Rows.stack([check_rows(x, y, **_needs(estimator, x)) for x, y in problems])
    together = estimator.make_backend(rows.shape, 3).feed(rows, Wanted())
    alone = [_run(estimator.replace(), x, y).theta for x, y in problems]
    same(together.theta, alone, "theta of trials side by side; keep all state in `state`", 1e-12)


def is_the_same_compiled(estimator: Estimator, folder: Path) -> str | None:
    """On plain rows, and on rows with all that it takes. Running in Python is no failure."""
    if not estimator.runs_step:
        return None
    if is_switched_off(estimator):
        return "compiling is switched off, so it runs in Python"
    richest = (2 if estimator.takes_blocks else None, 1j if estimator.takes_complex else 1)
    noise = sorted(estimator.accepts - {"instruments"})[:1]
    for form, offers in (((None, 1), []), (richest, noise)):
        x, y = _problem(estimator, 60, *form)
        y.flat[[20, 41]] = np.nan
        given = dict.fromkeys(offers, np.linspace(0.5, 2, len(y)))
        with compiling_from(np.inf):
            expected = _run(estimator.replace(), x, y, details=True, stderr=True, **given)
        with compiling_from(0), warnings.catch_warnings():
            warnings.simplefilter("error", UncompiledWarning)
            try:
                trace = _run(estimator.replace(), x, y, details=True, stderr=True, **given)
            except UncompiledWarning as warning:
                return str(warning)
        for name in ("theta", "innovation", "trace_p", "gain_norm", "stderr"):
            same(getattr(trace, name), getattr(expected, name), f"compiled, {name}", 1e-6)
    return None


CHECKS = (
    describes_itself,
    learns_a_plain_regression,
    run_equals_a_loop_of_update,
    every_keeps_the_same_rows,
    innovation_comes_before_the_update,
    leaves_the_callers_arrays_alone,
    leaves_out_missing_rows,
    takes_a_mask_as_missing,
    matches_columns_by_name,
    leaves_out_rows_of_zero_weight,
    uses_lambda_and_p0,
    uses_what_it_accepts,
    refuses_bad_input_and_keeps_its_state,
    stays_finite_or_says_it_diverged,
    handles_or_refuses_blocks,
    handles_or_refuses_complex_data,
    goes_on_bit_for_bit_after_loading,
    state_does_not_grow,
    trials_are_independent,
    is_the_same_compiled,
)
