"""The contract for estimators. Each check gets a fresh estimator and an empty folder."""

from pathlib import Path
from typing import Any

import numpy as np

from rlslab.errors import DivergenceError
from rlslab.estimators.bank import Wanted
from rlslab.estimators.base import Estimator, load
from rlslab.estimators.rows import Rows, check_rows
from rlslab.testing.expect import describes_itself, refused, require, same

TRUTH = np.array([1.0, -0.5, 0.25])


def _problem(steps: int = 60, block: int | None = None, phase: complex = 1, seed: int = 0) -> Any:
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((steps, block, 3) if block else (steps, 3))
    if phase != 1:
        x = x + 1j * rng.standard_normal(x.shape)
    return x, x @ (phase * TRUTH) + 0.1 * rng.standard_normal(x.shape[:-1])


def _needs(estimator: Estimator, x: np.ndarray) -> dict[str, Any]:
    return {"instruments": x} if "instruments" in estimator.accepts else {}


def _run(estimator: Estimator, x: np.ndarray, y: np.ndarray, **options: Any) -> Any:
    return estimator.run(x, y, **_needs(estimator, x), **options)


def _learns(estimator: Estimator, block: int | None = None, phase: complex = 1) -> None:
    _run(estimator, *_problem(3000, block, phase))
    error = np.linalg.norm(estimator.theta[:3] - phase * TRUTH) / np.linalg.norm(TRUTH)
    require(error < 0.3, f"after 3000 clean rows the relative error is {error:.2g}")


def learns_a_plain_regression(estimator: Estimator, folder: Path) -> None:
    _learns(estimator)


def run_equals_a_loop_of_update(estimator: Estimator, folder: Path) -> None:
    x, y = _problem()
    y[20] = np.nan
    whole, looped = _run(estimator, x, y), estimator.replace()
    errors = [looped.update(a, b, **_needs(looped, a)) for a, b in zip(x, y, strict=True)]
    same(errors, whole.innovation, "the innovation", 1e-12)
    same(looped.theta, estimator.theta, "theta", 1e-12)
    same(looped.P, estimator.P, "P", 1e-12)


def every_keeps_the_same_rows(estimator: Estimator, folder: Path) -> None:
    x, y = _problem()
    whole, thin = _run(estimator, x, y), _run(estimator.replace(), x, y, every=25)
    same(thin.step, [25, 50, 60], "step")
    for name in ("theta", "innovation", "trace_p"):
        same(getattr(thin, name), getattr(whole, name)[thin.step - 1], name)


def innovation_comes_before_the_update(estimator: Estimator, folder: Path) -> None:
    x, y = _problem()
    moved = y.copy()
    moved[-1] += 1
    first, second = _run(estimator, x, y), _run(estimator.replace(), x, moved)
    same(second.innovation[-1] - first.innovation[-1], 1.0, "the last innovation", 1e-9)
    same(second.theta[:-1], first.theta[:-1], "theta before the row that was changed")


def leaves_the_callers_arrays_alone(estimator: Estimator, folder: Path) -> None:
    x, y = _problem()
    _run(estimator, x, y)
    estimator.theta[:] = 99
    same(np.column_stack([x, y]), np.column_stack(_problem()), "the caller's data")
    require((estimator.theta != 99).all(), "theta is a view of the state")


def leaves_out_missing_rows(estimator: Estimator, folder: Path) -> None:
    x, y = _problem()
    x[0, 1] = y[30] = y[59] = np.nan
    trace = _run(estimator, x, y)
    same(np.flatnonzero(np.isnan(trace.innovation)), [0, 30, 59], "where innovations are NaN")
    require(np.isfinite(trace.theta).all(), "theta is not finite")
    require(estimator.steps == 60, "time did not advance")


def refuses_bad_input_and_keeps_its_state(estimator: Estimator, folder: Path) -> None:
    x, y = _problem()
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
    x, y = _problem()
    x[30:] *= 1e200
    try:
        _run(estimator, x, y)
    except DivergenceError as error:
        require(estimator.steps == error.step - 1, "it did not keep its last finite state")
    require(np.isfinite(estimator.theta).all(), "theta is not finite")


def handles_or_refuses_blocks(estimator: Estimator, folder: Path) -> None:
    if estimator.takes_blocks:
        return _learns(estimator, block=2)
    with refused("a block"):
        return _run(estimator, *_problem(block=2))


def handles_or_refuses_complex_data(estimator: Estimator, folder: Path) -> None:
    if estimator.takes_complex:
        return _learns(estimator, phase=1j)
    with refused("a complex row"):
        return _run(estimator, *_problem(phase=1j))


def goes_on_bit_for_bit_after_loading(estimator: Estimator, folder: Path) -> None:
    x, y = _problem(500)
    whole = _run(estimator.replace(), x, y)
    _run(estimator, x[:333], y[:333])
    estimator.save(folder / "state")
    rest = _run(load(folder / "state"), x[333:], y[333:])
    for name in ("theta", "innovation", "trace_p", "step"):
        same(getattr(rest, name), getattr(whole, name)[333:], name)


def state_does_not_grow(estimator: Estimator, folder: Path) -> None:
    sizes = []
    for _ in range(2):
        _run(estimator, *_problem(1500))
        sizes.append(sum(array.size for array in estimator.__getstate__()[1].values()))
    require(
        estimator.keeps_data or sizes[0] == sizes[1], "it grows; a batch method sets keeps_data"
    )


def trials_are_independent(estimator: Estimator, folder: Path) -> None:
    problems = [_problem(seed=seed) for seed in range(3)]
    rows = Rows.stack([check_rows(x, y, **_needs(estimator, x)) for x, y in problems])
    together = estimator.bank(rows.shape, 3).feed(rows, Wanted())
    alone = [_run(estimator.replace(), x, y).theta for x, y in problems]
    same(together.theta, alone, "theta of trials side by side; keep all state in `state`", 1e-12)


CHECKS = (
    describes_itself,
    learns_a_plain_regression,
    run_equals_a_loop_of_update,
    every_keeps_the_same_rows,
    innovation_comes_before_the_update,
    leaves_the_callers_arrays_alone,
    leaves_out_missing_rows,
    refuses_bad_input_and_keeps_its_state,
    stays_finite_or_says_it_diverged,
    handles_or_refuses_blocks,
    handles_or_refuses_complex_data,
    goes_on_bit_for_bit_after_loading,
    state_does_not_grow,
    trials_are_independent,
)
