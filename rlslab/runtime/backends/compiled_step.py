"""A plugin's compiled loop, ready to be called, and its comparison with Python."""

from contextlib import suppress
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numba
import numpy as np

from rlslab.inputs.rows import Rows, Shape
from rlslab.plugin_compiler.building import Loop, build
from rlslab.plugin_compiler.memory import pool
from rlslab.plugin_compiler.obstacle import Obstacle, obstacle_at
from rlslab.plugin_compiler.reading import digest
from rlslab.plugin_compiler.state import kind_of, packed, shared_fields, unpacked
from rlslab.plugin_compiler.translation import Translation, translate
from rlslab.runtime.backends.base import Wanted
from rlslab.runtime.backends.plugin_state import copy_of, settle
from rlslab.runtime.backends.stepped import Feed

REHEARSED_ROWS = 12
TOLERANCE = 1e-4
"""As a share of a field's change. Rounding stays below it unless the step is nearly singular."""
ROUNDING = 1e-11
"""As a share of a field's size."""

_verdicts: dict[str, str] = {}


@dataclass(frozen=True)
class CompiledStep:
    loop: Loop
    own: tuple[Any, ...]
    form: tuple[Shape, tuple[str, ...]]
    translation: Translation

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
            with suppress(Exception), pool(lambda: reached[0] == rows.stop):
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
                settle(state := unpacked(fields, self.loop.kinds))
                return rows.stop, state, looks
        return min(int(reached[0]), rows.stop - 1), state, looks

    def compare(
        self, before: SimpleNamespace, after: SimpleNamespace, feed: Feed, trial: int, rows: range
    ) -> None:
        """Raises an `Obstacle` unless these rows take Python from `before` to `after` too."""
        state = copy_of(before)
        try:
            if not all(feed.take(self.translation.estimator, state, trial, t) for t in rows):
                raise OverflowError
        except Exception:
            raise self.obstacle("", "a step fails in Python, but not compiled") from None
        level = np.fmax.reduce(abs(feed.rows.y[trial, rows.start : rows.stop]), None, initial=0)
        for name, actual in vars(after).items():
            # Another field may hold an error, which on exact data is all rounding of y.
            floor = 0 if name in ("theta", "P") else level
            if not _agree(actual, getattr(state, name), getattr(before, name), floor):
                raise self.obstacle(name, f"compiled, state.{name} comes out differently")

    def obstacle(self, field: str, reason: str) -> Obstacle:
        return obstacle_at(self.translation.place_of(field), reason)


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
    compiled = CompiledStep(loop, tuple(translation.values.values()), _form(feed.rows), translation)
    case = digest([loop.key, compiled.own, compiled.form, list(vars(first).values())])
    if case not in _verdicts:
        try:
            with np.errstate(all="ignore"):
                _rehearse(compiled, copy_of(first), feed)
            _verdicts[case] = ""
        except Obstacle as obstacle:
            _verdicts[case] = str(obstacle)
    if _verdicts[case]:
        raise Obstacle(_verdicts[case])
    return compiled


def _form(rows: Rows) -> tuple[Shape, tuple[str, ...]]:
    return rows.shape, tuple(rows.arrays())


def _made_up(shape: Shape) -> Rows:
    rng, m, n = np.random.default_rng(0), shape.block or 1, shape.n
    z = rng.standard_normal((1, REHEARSED_ROWS, m, max(n, shape.instruments))).astype(shape.dtype)
    if shape.is_complex:
        z += 1j * rng.standard_normal(z.shape)
    x = z[..., :n].copy()
    y = x.mean(axis=3) + rng.standard_normal(x.shape[:3])
    y[0, REHEARSED_ROWS // 2] = np.nan
    noise = (np.eye(m, dtype=x.dtype) + 0.5)[None, None]
    return Rows(x, y, shape.block is not None, z, noise, noise)


def _rehearse(compiled: CompiledStep, state: SimpleNamespace, feed: Feed) -> None:
    """Refuse a step that compiled code would keep handing over to Python."""
    kinds, handed_over = compiled.loop.kinds, 0
    for t in range(feed.rows.steps):
        handed_over += compiled.advance(state, feed, 0, range(t, t + 1), range(0))[0] == t
        try:
            if not feed.take(compiled.translation.estimator, state, 0, t):
                return
        except Exception:
            # These rows are not what the plugin is for. Its errors on real ones reach the user.
            return
        if shared := shared_fields(state):
            reason = "state.{} and state.{} are one array; assign a copy".format(*shared)
            raise compiled.obstacle(shared[1], reason)
    for name, kind in kinds.items():
        if not hasattr(state, name) or not kind.holds(kind_of(getattr(state, name))):
            reason = f"let start give state.{name} the kind of value that it gets here"
            raise compiled.obstacle(name, reason)
    if handed_over >= feed.rows.steps - 2:
        raise compiled.obstacle("", "an ordinary step goes through in Python, but not compiled")


def _agree(actual: Any, expected: Any, before: Any, floor: float) -> bool:
    if np.shape(actual) != np.shape(expected):
        return False
    if np.asarray(actual).dtype.kind in "bi":
        return np.array_equal(actual, expected)
    change = expected - before if np.shape(before) == np.shape(expected) else expected
    size, change, error = (np.abs(a).max(initial=0) for a in (expected, change, actual - expected))
    return bool(error <= TOLERANCE * change + ROUNDING * max(size, floor))
