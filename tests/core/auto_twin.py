"""`auto` again, from its description: dense matrices, θ's own coordinates, no shared code."""

import itertools

import numpy as np
from core.twins import H, present


def joseph(P, K, x, r=1.0):
    rest = np.eye(len(P)) - np.outer(K, x)
    return rest @ P @ H(rest) + r * np.outer(K, K.conj())


def clipped(value, limit):
    return value * limit / np.maximum(abs(value), limit)


class Forgetting:
    """Least squares for each λ, weighed by three referees."""

    def __init__(self, n, m, members=18):
        self.lams = np.append(1 - 1 / np.geomspace(max(1 + n / (2 * m), 2), 3e4, members - 1), 1)
        first = np.array([*[1] * (members - 1), members / 2])
        self.votes, self.referees = np.tile(first / first.sum(), (3, 1)), np.full(3, 1 / 3)
        self.rows = self.noise = 0

    def restart(self, theta, P):
        count = len(self.lams)
        self.thetas, self.Ps = np.tile(theta, (count, 1)), np.tile(P, (count, 1, 1))
        self.arrears = np.zeros(count)
        self.lift_caps()

    def lift_caps(self):
        self.lowest = np.full(self.thetas.shape, np.inf)
        self.capped = np.zeros(len(self.lams), bool)

    @property
    def weights(self):
        return self.referees @ self.votes

    def spread(self, x, is_first):
        return 1 + self.weights @ ((self.Ps @ x.conj() @ x).real / self.lams**is_first)

    def update(self, x, y, is_first, exact_gain, varies):
        gains = []
        for k, (lam, P) in enumerate(zip(self.lams**is_first, self.Ps, strict=True)):
            M = P @ x.conj()
            is_directional = self.capped[k] and exact_gain is None
            P = P + (1 / lam - 1) * np.outer(M, M.conj()) / (x @ M) if is_directional else P / lam
            K = P @ x.conj() / (1 + x @ P @ x.conj()) if exact_gain is None else exact_gain
            self.thetas[k] += K * (y - x @ self.thetas[k])
            self.Ps[k] = joseph(P, K, x)
            gains.append(K)
        if exact_gain is not None:
            self.lift_caps()
        variances = np.einsum("kii->ki", self.Ps).real
        self.lowest = np.where(varies, np.minimum(self.lowest, variances), np.inf)
        self.capped = (variances > 1e3 * self.lowest).any(axis=1)
        return self.weights @ gains

    def reweigh(self, errors, spread):
        def likelihood(errors):
            squares = abs(errors) ** 2
            return np.exp(-np.minimum(4, 0.35 / (self.noise * spread) * (squares - squares.min())))

        def learn(weights, likely, share):
            return (1 - share) * weights * likely / (weights @ likely) + share / len(weights)

        weights, self.rows = self.weights, self.rows + 1
        self.noise += (abs(weights @ errors) ** 2 / spread - self.noise) / min(self.rows, 100)
        likely, leader = likelihood(errors), weights.argmax()
        share = 0.01 / (self.rows + 1)
        self.referees = learn(self.referees, likelihood(self.votes @ errors), share)
        shares = np.maximum([0, 1e-4, 3e-3], 1 / (self.rows + 1) ** 2)
        self.votes = np.array(
            [learn(v, likely, s) for v, s in zip(self.votes, shares, strict=True)]
        )
        self.arrears = np.maximum(0, self.arrears + np.log(weights @ likely / likely))
        stale = (self.arrears > 10) & (np.arange(len(weights)) > leader)
        self.thetas[stale], self.Ps[stale] = self.thetas[leader], self.Ps[leader]
        self.arrears[stale] = 0


class Walks:
    """Kalman filters for a grid of rates, and a last one that learns its rates."""

    def __init__(self, n):
        self.n, self.rows, self.constant = n, 0, None
        self.learnt, self.sizes = np.full(n, 1e-6), np.zeros(n)
        self.seen = self.mean = self.variance = 0
        self.spreads = np.zeros(n)

    def restart(self, forgetting):
        leader = forgetting.weights.argmax()
        self.thetas = np.tile(forgetting.thetas[leader], (27, 1))
        self.Ps = np.tile(forgetting.Ps[leader], (27, 1, 1))
        self.noises = np.full(27, float(forgetting.noise))
        self.Ds, self.hs = np.zeros_like(self.Ps[: self.n]), np.zeros_like(self.thetas[: self.n])

    def change_constant(self, constant):
        if self.constant is not None:
            self.learnt[self.constant], self.spreads[self.constant] = 1e-6, 0
        if constant is not None:
            self.learnt[constant] = 1e-4
        self.constant = constant

    def note(self, x):
        self.seen += 1
        gain, deviation = 1 / min(self.seen, 1000), x - self.mean
        self.mean = x if self.seen == 1 else self.mean + gain * deviation
        self.variance = (1 - gain) * (self.variance + gain * abs(deviation) ** 2)
        about_zero = True if self.constant is None else np.arange(self.n) == self.constant
        spreads = self.variance + about_zero * abs(self.mean) ** 2
        self.spreads = np.maximum(spreads, self.spreads * (self.seen > 100))

    def drift(self):
        c, directions = self.constant, np.eye(self.n, dtype=self.Ps.dtype)
        is_level = np.arange(self.n) == c
        if c is None:
            grid = np.outer([0, *2.2 ** np.arange(-20, 1)], np.ones(self.n))
        else:
            pairs = itertools.product([0, 0.003, 0.03, 0.3, 3], [0, 1e-4, 1e-3, 0.01, 0.1])
            left_out = [(0.3, 1e-4), (3, 1e-4), (3, 1e-3)]
            grid = [np.where(is_level, *pair) for pair in pairs if pair not in left_out]
            directions[~is_level, c] = -(self.mean / self.mean[c])[~is_level]
        slopes, groups = np.flatnonzero(~is_level), np.zeros((4, self.n))
        for k, group in enumerate(groups):
            group[slopes[k % max(len(slopes), 1) :: 4]] = 1e-4
        rates = np.vstack([grid, groups, self.learnt])
        rates[(np.einsum("kii->ki", self.Ps).real * self.spreads > 1e4) & ~is_level] = 0
        for j in np.flatnonzero(self.spreads):
            B = np.outer(directions[j], directions[j].conj()) / self.spreads[j]
            self.Ps += rates[:, j, None, None] * B
            self.Ds[j] += rates[-1, j] * B

    def update(self, x, y, exact_gain):
        gains, errors = [], y - self.thetas @ x
        variances = 1 + (self.Ps @ x.conj() @ x).real
        squares = abs(errors) ** 2 / variances
        excess = np.maximum(squares / (16 * self.noises), 1) if self.rows >= 5 else np.ones(27)
        for k, clipped_variance in enumerate(variances * excess):
            K = self.Ps[k] @ x.conj() / clipped_variance if exact_gain is None else exact_gain
            self.thetas[k] += K * errors[k]
            self.Ps[k] = joseph(self.Ps[k], K, x, 1 + clipped_variance - variances[k])
            gains.append(K)
        gradients = (errors[-1].conj() * (self.hs @ x)).real
        rest = np.eye(self.n) - np.outer(K, x)
        moved = self.Ds @ x.conj() * errors[-1] / clipped_variance * (exact_gain is None)
        self.hs, self.Ds = (self.hs + moved) @ rest.T, rest @ self.Ds @ H(rest)
        if exact_gain is None:
            self.rows += 1
            squares = np.minimum(squares, 16 * self.noises) if self.rows > 5 else squares
            self.noises += (squares - self.noises) / min(self.rows, 200)
            if self.rows > 5:
                self.learn(
                    9 * gradients / (8 * variances[-1] * self.noises[-1] + abs(errors[-1]) ** 2)
                )
        return np.array(gains), errors

    def learn(self, gradients):
        self.sizes += (gradients**2 - self.sizes) / min(self.rows - 5, 200)
        steps = (0.04 + 0.13 / (1 + self.rows / 30)) * gradients / np.sqrt(self.sizes + 1e-300)
        self.learnt = np.clip(self.learnt * np.exp(np.clip(steps, -1, 1)), 1e-9, 400)


class Blend:
    """Shares for the 27 walks and, last, the forgetting members' mixture."""

    def __init__(self):
        self.rows = self.usual = 0
        self.regrets, self.squares, self.shares = np.zeros(28), np.zeros(28), np.eye(28)[-1]

    def learn(self, e, errors):
        self.rows += 1
        square = abs(e) ** 2
        if self.rows > 10:
            limit, square = 4 * np.sqrt(self.usual), min(square, 16 * self.usual)
            regrets = (
                2 * (np.conj(clipped(e, limit)) * clipped(e - errors, limit)).real / self.usual
            )
            is_far_off = abs(errors) ** 2 > 100 * max(self.usual, abs(e) ** 2)
            regrets = np.where(is_far_off, -abs(regrets), regrets)
            self.squares += regrets**2
            self.regrets = np.maximum(self.regrets + regrets, -1.5 * np.sqrt(self.squares))
            head_start = np.array([*[0] * 26, 5 + np.sqrt(self.squares[26]), 5])
            shares = np.maximum(self.regrets + head_start, 0) / (1 + self.squares)
            self.shares = shares / shares.sum() if shares.any() else np.eye(28)[-1]
        self.usual += (square - self.usual) / min(self.rows, 100)


class Auto:
    """For noisy data. `p0=None` is the exact start."""

    def __init__(self, n, m, theta0, p0):
        self.forgetting, self.walks, self.blend = Forgetting(n, m), Walks(n), Blend()
        self.forgetting.restart(theta0, np.zeros((n, n), theta0.dtype) if p0 is None else p0)
        self.walks.restart(self.forgetting)
        self.undetermined = np.eye(n) * (p0 is None)
        self.first_row, self.varies = None, np.zeros(n, bool)
        self.chances, self.spike_rate, self.window = np.ones(n), 0, []
        self.spikes = self.restarts = 0

    def mixed(self, key):
        own, shares = getattr(self.forgetting, key), self.blend.shares
        members = np.concatenate([getattr(self.walks, key), own])
        return np.tensordot(
            np.append(shares[:-1], shares[-1] * self.forgetting.weights), members, 1
        )

    def run(self, x, y):
        """θ and P after each step, and each step's last gain."""
        steps = []
        for rows, values in zip(x, y, strict=True):
            for c, seen in enumerate(present(rows, values)):
                gain = 0 * self.walks.thetas[0]
                if seen:
                    gain = gain + self.take(rows[c], values[c], c == 0)
                elif c == 0:
                    self.walks.drift()
            known = np.nan if abs(self.undetermined).max() > 1e-9 else 1
            steps.append((known * self.mixed("thetas"), self.mixed("Ps"), gain))
        return (np.array(column) for column in zip(*steps, strict=True))

    def take(self, x, y, is_first):
        forgetting, walks, e = self.forgetting, self.walks, y - x @ self.mixed("thetas")
        self.find_constant(x)
        walks.note(x)
        if is_first:
            walks.drift()
        new, exact_gain = self.undetermined @ x.conj(), None
        if abs(x @ new) > 1e-9:
            exact_gain = new / (x @ new)
            self.undetermined = self.undetermined - np.outer(exact_gain, new.conj())
        spread, errors = forgetting.spread(x, is_first), y - forgetting.thetas @ x
        if self.is_spike(x, abs(e) ** 2 / spread * (exact_gain is None)):
            return 0
        mixture_error = forgetting.weights @ errors
        gain = forgetting.update(x, y, is_first, exact_gain, self.varies)
        gains, walk_errors = walks.update(x, y, exact_gain)
        gain = self.blend.shares @ np.vstack([gains, gain])
        if exact_gain is None:
            forgetting.reweigh(errors, spread)
            self.blend.learn(e, np.append(walk_errors, mixture_error))
        self.window.append([*x, y, mixture_error, e])
        if len(self.window) == 50 + 10 * len(x):
            self.challenge(x, np.array(self.window))
            self.window = []
        return gain

    def find_constant(self, x):
        self.first_row = x if self.first_row is None else self.first_row
        self.varies |= (x != self.first_row) | (x == 0)
        constant = None if self.varies.all() else np.lexsort([x != 1, self.varies])[0]
        if constant != self.walks.constant:
            self.walks.change_constant(constant)
            self.walks.restart(self.forgetting)

    def is_spike(self, x, square):
        is_suspect = self.forgetting.rows >= 10 and square > 100 * self.forgetting.noise
        chances = self.chances * max(self.spike_rate, 1e-3) if is_suspect else 1
        walks, acts = self.walks, x != 0
        if walks.constant is not None:
            acts = abs(x - walks.mean) ** 2 > 3 * walks.variance
            acts[walks.constant] = True
        self.chances = np.where(acts, chances, self.chances)
        result = is_suspect and self.chances[acts].min() >= 1e-5
        self.spike_rate += (result - self.spike_rate) / 1000
        self.spikes += result
        return result

    def challenge(self, last_x, window):
        x, y, rows = window[:, :-3], window[:, -3], len(window)
        later = range(rows // 2, rows)
        loss = sum(abs(y[t] - x[t] @ np.linalg.lstsq(x[:t], y[:t])[0]) ** 2 for t in later)
        theta, _, rank, _ = np.linalg.lstsq(x, y)
        noise = (abs(y - x @ theta) ** 2).sum() / (rows - rank)
        self.forgetting.noise = min(self.forgetting.noise, 4 * noise)
        beaten = (abs(window[later, -2:]) ** 2).sum(axis=0) > 2 * max(loss, noise * rows / 2)
        if beaten.any():
            self.forgetting.restart(theta, np.linalg.inv(H(x) @ x))
            self.blend.regrets[-1] = self.blend.squares[-1] = 0
            self.restarts += 1
        if beaten[1]:
            self.walks.seen = self.walks.rows = 0
            self.walks.note(last_x)
            self.walks.restart(self.forgetting)
            self.blend = Blend()


def moving(drift, seed=0, steps=4000, constant=True, block=None, is_complex=False):
    """x, y and θ, whose elements walk with these standard deviations in noise of size 1."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        values = rng.standard_normal((2, *shape))
        return (values[0] + 1j * values[1]) / np.sqrt(2) if is_complex else values[0]

    x = normal(steps, block or 1, len(drift))
    x[..., 0] = 1 if constant else x[..., 0]
    theta = 1 + np.cumsum(drift * normal(steps, len(drift)), axis=0)
    y = np.einsum("tmn,tn->tm", x, theta) + normal(steps, block or 1)
    return (x, y, theta) if block else (x[:, 0], y[:, 0], theta)
