"""A plugin's compiled loop, ready to be called, once it has agreed with Python on made-up rows."""

from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np

from rlslab.runtime.backends.base import Wanted
from rlslab.runtime.backends.stepped import Feed, copy_of, is_finite
from rlslab.runtime.rows import Rows, Shape
from rlslab.runtime.step_compiler.building import Loop, build
from rlslab.runtime.step_compiler.memory import pool
from rlslab.runtime.step_compiler.obstacle import Obstacle, obstacle_at
from rlslab.runtime.step_compiler.reading import digest, place_of
from rlslab.runtime.step_compiler.state import kind_of, packed, shared_fields, unpacked
from rlslab.runtime.step_compiler.translation import Translation, translate

REHEARSED_ROWS = 12
TOLERANCE = 1e-4
"""For one step from the same state. Rounding stays below it unless the step is nearly singular."""

_verdicts: dict[str, str] = {}


@dataclass(frozen=True)
class CompiledStep:
    loop: Loop
    own: tuple[Any, ...]
    form: tuple[Shape, tuple[str, ...]]

    def takes(self, rows: Rows) -> bool:
        """The loop checks no types, so it gets only the kind of rows that it was built for."""
        return _form(rows) == self.form

    def advance(
        self, state: SimpleNamespace, feed: Feed, trial: int, rows: range, looks_at: range
    ) -> tuple[int, SimpleNamespace, np.ndarray]:
        """The row reached; if that is the end of `rows`, the new state and P at `looks_at`."""
        x, y, out = feed.rows.x[trial], feed.rows.y[trial], feed.out
        looks = np.empty((len(looks_at), x.shape[2], x.shape[2]), x.dtype)
        fields, reached = packed(state, self.loop.kinds), np.array([rows.start], np.intp)
        if fields is not None:
            outputs = out.theta, out.innovation, out.trace_p, out.gain_norm, out.signal, out.stderr
            # Whatever goes wrong, Python takes that step again and raises its own error.
            with suppress(Exception), pool():
                fields = self.loop.advance(
                    self.own,
                    fields,
                    (np.ascontiguousarray(x), np.ascontiguousarray(y)),
                    tuple(feed.measurements.of_trial(trial).values()),
                    feed.measurements.present[trial],
                    tuple(array[trial] for array in outputs),
                    looks,
                    (rows.start, rows.stop, feed.wanted.every, looks_at.start, looks_at.step),
                    reached,
                )
                return int(reached[0]), unpacked(fields, self.loop.kinds), looks
        return min(int(reached[0]), rows.stop - 1), state, looks


def compiled_step(
    estimator: Any, first: SimpleNamespace, shape: Shape, offers: frozenset[str]
) -> CompiledStep:
    """For a plugin that starts from `first`, and rows of this form. Raises an `Obstacle`."""
    if numba.config.DISABLE_JIT or numba.config.BOUNDSCHECK == 0:
        raise Obstacle(
            "NUMBA_DISABLE_JIT or NUMBA_BOUNDSCHECK forbids code that checks its indices"
        )
    feed = Feed.of(_made_up(shape).only(offers & estimator.accepts), Wanted(), shape.n)
    translation = translate(estimator, frozenset(vars(first)), feed.rows.arrays())
    kinds = {name: kind_of(value) for name, value in vars(first).items()}
    loop = build(translation, kinds, feed.measurements.of_trial(0))
    compiled = CompiledStep(loop, tuple(translation.values.values()), _form(feed.rows))
    case = digest([loop.key, compiled.own, compiled.form, list(vars(first).values())])
    if case not in _verdicts:
        try:
            with np.errstate(all="ignore"):
                _rehearse(compiled, translation, copy_of(first), feed)
            _verdicts[case] = ""
        except Obstacle as obstacle:
            _verdicts[case] = str(obstacle)
    if _verdicts[case]:
        raise Obstacle(_verdicts[case])
    return compiled


def _form(rows: Rows) -> tuple[Shape, tuple[str, ...]]:
    return rows.shape, tuple(rows.arrays())


def _made_up(shape: Shape) -> Rows:
    """They do not depend on the data, so neither does the choice between the two paths."""
    rng, m, n = np.random.default_rng(0), shape.block or 1, shape.n
    z = rng.standard_normal((1, REHEARSED_ROWS, m, max(n, shape.instruments))).astype(shape.dtype)
    if shape.is_complex:
        z += 1j * rng.standard_normal(z.shape)
    x = z[..., :n].copy()
    y = x.mean(axis=3) + rng.standard_normal(x.shape[:3])
    y[0, REHEARSED_ROWS // 2] = np.nan
    noise = (np.eye(m, dtype=x.dtype) + 0.5)[None, None]
    return Rows(x, y, shape.block is not None, z, noise, noise)


def _rehearse(
    compiled: CompiledStep, translation: Translation, state: SimpleNamespace, feed: Feed
) -> None:
    """Take each step both ways, from the same state."""

    def obstacle(name: str, reason: str) -> Obstacle:
        place = translation.assigned.get(name, place_of(translation.step.function))
        return obstacle_at(place, reason)

    kinds = compiled.loop.kinds
    for t in range(feed.rows.steps):
        before, could_compile = copy_of(state), packed(state, kinds) is not None
        reached, other, _ = compiled.advance(before, feed, 0, range(t, t + 1), range(0))
        try:
            feed.take(translation.estimator, state, 0, t)
            if not is_finite(state):
                return
        except Exception:
            # These rows are not what the plugin is for. Its errors on real ones reach the user.
            return
        if shared := shared_fields(state):
            reason = "state.{} and state.{} are one array; assign a copy".format(*shared)
            raise obstacle(shared[1], reason)
        if could_compile and reached == t:
            raise obstacle("", "an ordinary step goes through in Python, but not compiled")
        for name in kinds if could_compile else ():
            if not _agree(*(getattr(each, name) for each in (other, state, before))):
                raise obstacle(name, f"compiled, state.{name} comes out differently")
    for name, kind in kinds.items():
        if not hasattr(state, name) or not kind.holds(kind_of(getattr(state, name))):
            raise obstacle(name, f"let start give state.{name} the kind of value that it gets here")


def _agree(actual: Any, expected: Any, before: Any) -> bool:
    if np.shape(actual) != np.shape(expected):
        return False
    scale = max(np.abs(value).max(initial=1e-6) for value in (1.0 * expected, 1.0 * before))
    return bool((abs(1.0 * actual - expected) <= TOLERANCE * scale).all())
