"""Each estimator again, straight from its definition and sharing no code with rlslab.

A twin takes x (T, m, n) and y (T, m), with NaN for missing, and returns θ and P for every step.
"""

import numpy as np
from numpy.linalg import inv, solve


def H(a):
    return a.conj().T


def present(x, y):
    return ~(np.isnan(y) | np.isnan(x).any(axis=-1))


def collect(steps):
    return tuple(np.array(column) for column in zip(*steps, strict=True))


def batch(x, y, lam, theta0, p0, cov=None):
    """The weighted criterion, solved from scratch at every step. NaN while it has no unique θ."""
    n = x.shape[2]
    whitened = []
    for t in range(len(x)):
        seen = present(x[t], y[t])
        root = np.eye(seen.sum()) if cov is None else np.linalg.cholesky(cov[t][np.ix_(seen, seen)])
        whitened.append(solve(root, np.column_stack([x[t][seen], y[t][seen]])))
    prior = np.zeros((0, n)) if p0 is None else inv(np.linalg.cholesky(p0))
    prior = np.column_stack([prior, prior @ theta0])
    steps = []
    for t in range(len(x)):
        rows = [lam ** ((t - s) / 2) * whitened[s] for s in range(t + 1)]
        rows = np.vstack([*rows, lam ** ((t + 1) / 2) * prior])
        if len(rows) < n:
            steps.append((np.full(n, np.nan), np.full((n, n), np.nan)))
        else:
            inverse = np.linalg.pinv(rows[:, :n])
            steps.append((inverse @ rows[:, n], inverse @ H(inverse)))
    return collect(steps)


def kalman(x, y, lam, theta0, p0, cov, q):
    """Also returns the gain and the innovation's variance."""
    theta, P, steps = theta0, p0, []
    for t in range(len(x)):
        seen = present(x[t], y[t])
        A, R = x[t][seen], cov[t][np.ix_(seen, seen)]
        P = P / lam + q
        S = R + A @ P @ H(A)
        K = P @ H(A) @ inv(S)
        theta = theta + K @ (y[t][seen] - A @ theta)
        rest = np.eye(len(P)) - K @ A
        P = rest @ P @ H(rest) + K @ R @ H(K)
        gain, variance = np.zeros(x[t].T.shape, K.dtype), np.full(len(seen), np.nan)
        gain[:, seen], variance[seen] = K, S.diagonal().real
        steps.append((theta, P, gain, variance))
    return collect(steps)


def instrumental(x, y, z, lam, theta0, p0):
    n, k = x.shape[2], z.shape[2]
    prior = np.zeros((n, n)) if p0 is None else inv(p0)
    zx = zy = zz = 0
    steps, rows = [], 0
    for t in range(len(x)):
        seen = present(x[t], y[t])
        A, Z, rows, prior = x[t][seen], z[t][seen], rows + seen.sum(), lam * prior
        zx, zy, zz = lam * zx + H(Z) @ A, lam * zy + H(Z) @ y[t][seen], lam * zz + H(Z) @ Z
        if p0 is None and rows < n:
            steps.append((np.full(n, np.nan), np.full((n, n), np.nan)))
            continue
        left = np.eye(n) if k == n else H(zx) @ np.linalg.pinv(zz, 1e-12, hermitian=True)
        P = inv(left @ zx + prior)
        steps.append((P @ (left @ zy + prior @ theta0), P))
    return collect(steps)


def information_form(x, y, theta0, p0, forget):
    """Ω = forget(Ω, row, is_first, e) + x̄xᵀ/r, a component at a time. `forget` returns Ω and r."""
    theta, omega, steps = theta0, inv(p0), []
    for t in range(len(x)):
        for c, seen in enumerate(present(x[t], y[t])):
            row = x[t, c] if seen else np.zeros(len(theta))
            e = y[t, c] - row @ theta if seen else 0.0
            omega, r = forget(omega, row, c == 0, e)
            omega = omega + np.outer(row.conj(), row) / r
            theta = theta + solve(omega, row.conj()) * e / r
        steps.append((theta, inv(omega)))
    return collect(steps)


def directional(x, y, lam, theta0, p0):
    def forget(omega, row, is_first, e):
        along = omega @ row.conj()
        lost = (1 - lam) * np.outer(along, along.conj()) / (row @ along).real if row.any() else 0
        kept = omega - lost
        return (kept + H(kept)) / 2, 1

    return information_form(x, y, theta0, p0, forget)


def resetting(x, y, lam, theta0, p0):
    def forget(omega, row, is_first, e):
        return (lam * omega + (1 - lam) * inv(p0) if is_first else omega), 1

    return information_form(x, y, theta0, p0, forget)


def variable(x, y, lam, theta0, p0):
    rows = recent = usual = 0

    def forget(omega, row, is_first, e):
        nonlocal rows, recent, usual
        factor = lam
        if e != 0:
            square = abs(e) ** 2 / (1 + (row @ solve(omega, row.conj())).real)
            rows += 1
            recent += (square - recent) / min(rows, 10)
            usual += ((square if rows <= 10 else min(square, 9 * usual)) - usual) / min(rows, 300)
            factor = max(0.8, lam * min(1, 2.5 * usual / recent))
        return (factor * omega if is_first else omega), 1

    return information_form(x, y, theta0, p0, forget)


def robust(x, y, lam, theta0, p0):
    n = len(theta0)
    length = 60 + 8 * n
    theta, omega, sizes, steps = theta0, inv(p0), [], []
    held, end, before, fading = [], length, None, 1

    def limit(values):
        return 1.345 * np.quantile(values, 0.5, method="lower") / 0.6744897501960817

    def refit(theta):
        rows, values, factors, variances = map(np.array, zip(*held, strict=True))
        kept = np.append(np.cumprod(factors[::-1])[::-1], 1)
        settled = False
        while not settled:
            residuals = abs(values - rows @ theta) / np.sqrt(max(1 - n / len(held), 0.5))
            old, variances = variances, np.maximum(1, residuals / limit(residuals))
            settled = (abs(np.log(variances / old)) < np.log(1.1)).all()
            weighted = H(rows) * kept[1:] / variances
            omega = kept[0] * before[0] + weighted @ rows
            theta = solve(omega, kept[0] * before[0] @ before[1] + weighted @ values)
        held[:] = zip(rows, values, factors, variances, strict=True)
        return theta, omega, list(residuals)

    for t in range(len(x)):
        for c, seen in enumerate(present(x[t], y[t])):
            row, value = (x[t, c], y[t, c]) if seen else (np.zeros(n), 0)
            e, factor, r = value - row @ theta, lam if c == 0 else 1, 1
            spread = 1 + (row @ solve(omega, row.conj())).real
            if e != 0:
                sizes.append(abs(e) / np.sqrt(spread))
                r = 1 + spread * max(sizes[-1] / limit(sizes[-51:]) - 1, 0)
            if spread > 1000:
                held = [] if len(held) >= end else held
                end = min(len(held) + length, 2 * length)
            if not held:
                before, fading = (omega, theta), 1
            fading *= factor
            omega = factor * omega + np.outer(row.conj(), row) / r
            theta = theta + solve(omega, row.conj()) * e / r
            if len(held) < end and row.any():
                held.append((row, value, fading, r))
                fading = 1
                if end - len(held) in (0, length // 2, 3 * length // 4):
                    theta, omega, sizes = refit(theta)
        steps.append((theta, inv(omega)))
    return collect(steps)


def window(x, y, length, theta0, p0, cov=None):
    def last(t):
        part = slice(max(t + 1 - length, 0), t + 1)
        prior = p0 if t < length else None
        thetas, Ps = batch(x[part], y[part], 1, theta0, prior, None if cov is None else cov[part])
        return thetas[-1], Ps[-1]

    return collect(last(t) for t in range(len(x)))


def extended(x, y, lam, nc, p0):
    size = x.shape[2] + nc
    theta, omega, past, steps = np.zeros(size), np.eye(size) / p0, np.zeros(nc), []
    for t in range(len(x)):
        omega, residual = lam * omega, 0
        if present(x[t], y[t])[0]:
            row = np.concatenate([x[t, 0], past])
            omega = omega + np.outer(row, row)
            theta = theta + solve(omega, row) * (y[t, 0] - row @ theta)
            residual = y[t, 0] - row @ theta
        past = np.array([residual, *past[:-1]])
        steps.append((theta, inv(omega)))
    return collect(steps)


def nlms(x, y, mu, eps, theta0):
    theta, thetas = theta0, []
    for t in range(len(x)):
        seen = present(x[t], y[t])
        for row, value in zip(x[t][seen], y[t][seen], strict=True):
            theta = theta + mu * row.conj() * (value - row @ theta) / (eps + row @ row.conj())
        thetas.append(theta)
    return np.array(thetas)


def first_auto(x, y, p0, members=18):
    """For real scalars that are well excited, so that no member meets its cap on P."""
    n = x.shape[1]
    lams = np.append(1 - 1 / np.geomspace(max(1 + n / 2, 2), 3e4, members - 1), 1)
    omegas, thetas = np.tile(np.eye(n) / p0, (members, 1, 1)), np.zeros((members, n))
    first = np.array([*[1] * (members - 1), members / 2])
    votes, referees = np.tile(first / first.sum(), (3, 1)), np.full(3, 1 / 3)
    arrears, noise, mixed = np.zeros(members), 0, []

    def likelihood(errors, sharpness):
        return np.exp(-np.minimum(4, sharpness * (errors**2 - min(errors**2))))

    def learn(weights, likely, share):
        return (1 - share) * weights * likely / (weights @ likely) + share / len(weights)

    for t, (row, value) in enumerate(zip(x, y, strict=True), 1):
        weights, errors = referees @ votes, value - thetas @ row
        predicted = weights @ (1 + inv(omegas) @ row @ row / lams)
        omegas = lams[:, None, None] * omegas + np.outer(row, row)
        thetas = thetas + inv(omegas) @ row * errors[:, None]
        noise += ((weights @ errors) ** 2 / predicted - noise) / min(t, 100)
        sharpness = 0.35 / (noise * predicted)
        referees = learn(referees, likelihood(votes @ errors, sharpness), 0.01 / (t + 1))
        likely, leader = likelihood(errors, sharpness), weights.argmax()
        arrears = np.maximum(0, arrears + np.log(weights @ likely / likely))
        stale = (arrears > 10) & (np.arange(members) > leader)
        omegas[stale], thetas[stale], arrears[stale] = omegas[leader], thetas[leader], 0
        shares = np.maximum([0, 1e-4, 3e-3], 1 / (t + 1) ** 2)
        votes = np.array([learn(v, likely, s) for v, s in zip(votes, shares, strict=True)])
        mixed.append(referees @ votes @ thetas)
    return np.array(mixed)


def delay_line(u, taps):
    """The matrix of lags, with zeros before the start."""
    return np.column_stack([np.append(np.zeros(k), u)[: len(u)] for k in range(taps)])


def lattice(u, y, lam, theta0, p0):
    """On signals. It returns θ, P and the innovation, from the normal equations of every step."""
    n = len(theta0)
    x, is_missing = delay_line(np.nan_to_num(u), n), ~present(delay_line(u, n), y)
    information, theta = np.diag(1 / (p0 * lam ** np.arange(n))), theta0
    steps, weighted = [], information @ theta0
    for row, value, missing in zip(x, y, is_missing, strict=True):
        error = np.nan if missing else value - row @ theta
        information = lam * information + np.outer(row.conj(), row)
        weighted = lam * weighted + row.conj() * (row @ theta if missing else value)
        theta = solve(information, weighted)
        steps.append((theta, inv(information), error))
    return collect(steps)


def affine_projection(x, y, order, mu, eps):
    """On scalar rows, and only θ: the smallest change, damped by eps, that fits the last rows."""
    theta, steps = np.zeros(x.shape[1]), []
    for t in range(len(x)):
        rows, outputs = (a[max(0, t + 1 - order) : t + 1] for a in (x, y))
        normal = H(rows) @ rows + eps * np.eye(x.shape[1])
        theta = theta + mu * solve(normal, H(rows) @ (outputs - rows @ theta))
        steps.append(theta)
    return np.array(steps)
