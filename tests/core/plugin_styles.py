"""Plugins in the styles that people write. `COMPILED` and `REFUSED` list them with their cases."""

import functools
import math
import random
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.linalg

import rlslab
from rlslab.settings import choice, flag, integer, number, numbers


class Forgetting(rlslab.Estimator):
    lam = rlslab.forgetting()
    p0 = rlslab.prior_covariance()


class Textbook(Forgetting):
    def step(self, state, x, y):
        gain = state.P @ x / (self.lam + x @ state.P @ x)
        state.theta = state.theta + gain * (y - x @ state.theta)
        state.P = (state.P - np.outer(gain, x @ state.P)) / self.lam


class InPlace(Forgetting):
    """Also reports all that it can, in fields that only `step` names."""

    accepts, signal = frozenset({"weights"}), "count"

    def start(self, n):
        return {**super().start(n), "signal": 0, "memory": 0, "lags": np.zeros(3)}

    def step(self, state, x, y, weights=None):
        if weights is None:
            weights = 1
        P = state.P
        Px = P.dot(x)
        state.gain = Px / (self.lam / weights + np.dot(x, Px))
        e = float(y - state.theta.T @ x)
        state.theta += state.gain * e
        P -= state.gain[:, None] * Px[np.newaxis, :]
        P += P.T
        P /= 2 * self.lam
        x *= 0
        state.lags[1:] = state.lags[:-1]
        state.lags[0] = e
        state.signal += 1
        state.memory = self.lam * state.memory + state.lags[-1] ** 2
        state.stderr = np.sqrt(np.diag(P) * state.memory)

    def skip(self, state):
        super().skip(state)
        state.signal -= 1


class Blocks(Forgetting):
    accepts, takes_blocks, takes_complex = frozenset({"weights"}), True, True

    def start(self, n):
        self.identity = np.eye(n)
        return super().start(n)

    def step(self, state, x, y, weights=None):
        R = np.eye(len(y)) if weights is None else np.linalg.inv(weights)
        P = state.P / self.lam
        K = np.linalg.solve(x @ P @ x.conj().T + R, x @ P).conj().T
        state.theta += K @ (y - x @ state.theta)
        A = self.identity - K @ x
        state.P = A @ P @ A.conj().T + K @ R @ K.conj().T


FLOOR = 1e-3
SCALES = np.array([1.0, 0.5, 2.0])
TUNING = {"leak": 0.999}
ORDER = [2, 0, 1]


@dataclass(frozen=True)
class Limits:
    widest: float = 50.0


LIMITS = Limits()


def soft(e, width=1.0):
    return width * math.tanh(e / width)


def energy(estimator, x):
    return FLOOR + estimator.mu * sum([v * v for v in x])


class Helped(rlslab.Estimator):
    """Settings of every kind, helpers, and branches that are never taken."""

    mu = number(0.3, "step size")
    limit = number(None, "the largest error")
    loss = choice("soft", "the loss", ("soft", "plain"))
    steps_of = numbers([0.5, 1.0, 0.25], "a step size for each parameter")
    power = integer(1, "a power")
    verbose = flag(False, "print each error")
    momentum = 0.5

    def start(self, n):
        return {**super().start(n), "velocity": 0.0, "started": False}

    @property
    def rate(self):
        return self.mu * 2**self.power / 4

    @functools.cached_property
    def root(self):
        return scipy.linalg.sqrtm(np.eye(3))

    @staticmethod
    def error(theta, x, y):
        return y - np.inner(x, theta)

    def shaped(self, e):
        if self.limit is not None:
            e = np.clip(e, -self.limit, self.limit)
        return soft(e, width=LIMITS.widest) if self.loss in ("soft", "softer") else e

    def step(self, state, x, y):
        if not np.all(np.isfinite(x)):
            raise ValueError(f"{x} is not finite")
        e = self.shaped(self.error(state.theta, x, y))
        if self.verbose:
            print(e)
        push = self.steps_of * x * SCALES[ORDER] * (e / energy(self, self.root @ x))
        state.velocity = self.momentum * state.velocity + self.rate * push * np.ones(3, float)
        if state.started:
            state.theta = TUNING["leak"] * state.theta + 0.1 * state.velocity
        state.started = True


class Loops(rlslab.Estimator):
    """Instruments, a ring buffer, and a history that grows."""

    accepts = frozenset({"instruments"})

    def start(self, n):
        return {"theta": np.zeros(n), "ring": np.zeros((4, n)), "at": 0, "past": np.zeros(0)}

    def step(self, state, x, y, instruments=None):
        e = y
        for i, value in enumerate(x):
            e -= value * state.theta[i]
        state.ring[state.at] = e * instruments
        state.at = (state.at + 1) % len(state.ring)
        state.past = np.concatenate([[e], state.past[:20]])
        direction = np.array([state.ring[:, j].mean() for j in range(x.size)])
        direction[np.abs(direction) < 1e-3] = 0
        if (size := np.linalg.norm(state.past)) < 10:
            size = 10.0
        state.theta += direction / size


class Projects(rlslab.Estimator):
    """Affine projection, with keyword-only parameters and a P that `start` does not name."""

    accepts = frozenset({"weights", "noise_cov"})

    def start(self, n):
        return {"theta": np.zeros(n), "X": np.zeros((2, n)), "d": np.zeros(2)}

    def step(self, state, x, y, *, weights=1.0, noise_cov=None, **unused):
        scale = weights if noise_cov is None else 1 / noise_cov
        state.X = np.vstack([np.array(x), np.roll(state.X, 1, axis=0)[1:]])
        state.d = np.r_[y, state.d[:-1]]
        errors = state.d - state.X @ state.theta
        state.theta += 0.1 * scale * (state.X * errors[:, None]).mean(axis=0) / (1 + abs(x).max())
        state.P = np.outer(x, x)


class SolvesProjection(rlslab.Estimator):
    """Affine projection by a linear solve, on column vectors, with a view as a field."""

    def start(self, n):
        return {"theta": np.zeros(n), "X": np.zeros((n, 2)), "d": np.zeros(2)}

    def step(self, state, x, y):
        state.X = np.roll(state.X, 1, axis=1)
        state.X[:, 0] = x
        state.d = np.append(y, state.d[:-1])
        errors = (state.d - state.X.T @ state.theta).reshape(-1, 1)
        push = state.X @ np.linalg.solve(state.X.T @ state.X + 1e-6 * np.eye(2), errors)
        state.gain = push[:, 0]
        push *= 0.5
        state.theta = state.theta + push.ravel()


COMPILED = [
    (SolvesProjection, {}, {}),
    (Projects, {}, {"weights": True}),
    (Textbook, {"lam": 0.98}, {}),
    (InPlace, {"lam": 0.98}, {"weights": True}),
    (Blocks, {"lam": 0.98, "p0": 10}, {"weights": True, "block": 2, "complex": True}),
    (Helped, {}, {}),
    (Helped, {"limit": 0.5, "loss": "plain"}, {}),
    (Loops, {}, {"instruments": True}),
]


class Lms(rlslab.Estimator):
    def step(self, state, x, y):
        state.theta += 0.05 * x * (y - x @ state.theta)
        self.aside(state, x)


class Prints(Lms):
    def aside(self, state, x):
        print(x[0])  # in the way


class CountsOnSelf(Lms):
    count = 0

    def aside(self, state, x):
        self.count += 1  # in the way


class AppendsToTheClass(Lms):
    history: ClassVar = []

    def aside(self, state, x):
        self.history.append(x[0])  # in the way


class ChangesAnArrayOnSelf(Lms):
    total = np.zeros(3)

    def aside(self, state, x):
        total = self.total
        total += x  # in the way


CALLS = np.zeros(1)
calls = 0


class CountsInAnArray(Lms):
    def aside(self, state, x):
        CALLS[0] += 1  # in the way


class CountsInAGlobal(Lms):
    def aside(self, state, x):
        global calls
        calls += 1  # in the way


def _with_a_closure():
    count = 0

    class CountsInAClosure(Lms):
        def start(self, n):
            nonlocal count
            count = 0
            return super().start(n)

        def aside(self, state, x):
            nonlocal count
            count += 1  # in the way
            state.theta += 1 / count**2

    return CountsInAClosure


class Dithers(Lms):
    def aside(self, state, x):
        state.theta += 0 * np.random.normal()  # in the way


class Tosses(Lms):
    def aside(self, state, x):
        state.theta += 0 * random.random()  # in the way


class Catches(Lms):
    def aside(self, state, x):
        try:
            state.theta *= 1 / (1 + 0 * x[0])  # in the way
        except ZeroDivisionError:
            state.theta *= 0


class CallsScipy(Lms):
    def aside(self, state, x):
        state.theta = scipy.linalg.solve(np.eye(3), state.theta)  # in the way


class BeyondNumba(Lms):
    def aside(self, state, x):
        state.theta = np.max(state.theta[None], axis=0, initial=-99)  # in the way


class Aliases(Lms):
    def aside(self, state, x):
        state.last = state.theta  # in the way


class AddsTruths(Lms):
    """NumPy's True + True is True, and Numba's is 2."""

    def aside(self, state, x):
        state.votes = 1.0 * ((x[0] > -9) + (x[1] > -9))  # in the way


class SumsInAList(Lms):
    """Numba would cut off the floats that are put into a list of integers."""

    def aside(self, state, x):
        g = [0] * len(x)
        g[0] += x[0]  # in the way
        state.theta[0] += 0.01 * g[0]


class FitsByLstsq(Lms):
    """Numba's keeps singular values that NumPy's cuts off."""

    def aside(self, state, x):
        state.fit = np.linalg.lstsq(np.outer(x, x), x)[0]  # in the way


REFUSED = [*Lms.__subclasses__(), _with_a_closure()]
