"""Every recursion against its naive twin, at every step, on seeded random problems."""

from types import SimpleNamespace

import numpy as np
import pytest
from core import twins
from hypothesis import given
from hypothesis import strategies as st

from rlslab import make_estimator

pytestmark = pytest.mark.filterwarnings("ignore::rlslab.WindupWarning")

STEPS = 40
SCALARS = (1, False)
KINDS = pytest.mark.parametrize(
    "kind", [SCALARS, (2, False), (3, True)], ids=["real scalars", "real blocks", "complex blocks"]
)
# Small n have kernels of their own, and those that 4 does not divide leave lanes empty.
PROBLEMS = given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([4, 7, 9, 14]),
    lam=st.sampled_from([1, 0.99, 0.9]),
)


def problem(seed, n, kind, steps=STEPS):
    rng, (m, is_complex) = np.random.default_rng(seed), kind

    def normal(*shape):
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    def definite(size):
        root = normal(size, size + 2)
        return root @ twins.H(root)

    x = normal(steps, m, n)
    y = x @ normal(n) + 0.3 * normal(steps, m)
    z = np.concatenate([x + 0.3 * normal(steps, m, n), normal(steps, m, 2)], axis=2)
    y[rng.random(y.shape) < 0.1] = np.nan
    x[steps // 2, 0, 0] = np.nan
    cov = np.array([definite(m) for _ in range(steps)])
    return SimpleNamespace(
        x=x, y=y, z=z, cov=cov, theta0=normal(n), p0=definite(n), q=0.01 * definite(n)
    )


def run(name, p, exact=False, offered=None, **settings):
    if name != "nlms":
        settings.setdefault("p0", np.inf if exact else p.p0)
    estimator = make_estimator(name, **{"theta0": p.theta0, **settings})
    x, y, offered = p.x, p.y, dict(offered or {})
    if x.shape[1] == 1:
        x, y = x[:, 0], y[:, 0]
        offered = {
            key: value[:, 0] if key == "instruments" else value for key, value in offered.items()
        }
    return estimator, estimator.run(x, y, details=True, **offered)


def assert_close(actual, expected):
    """To 1e−8 of the size of each step's own values."""
    size = abs(expected).reshape(len(expected), -1).max(axis=1)
    miss = abs(actual - expected).reshape(len(expected), -1).max(axis=1)
    assert (miss <= 1e-8 * size).all(), (miss / size).max()


def assert_follows(estimator, trace, thetas, Ps):
    known = ~np.isnan(thetas).any(axis=1)
    assert np.isinf(trace.trace_p[~known]).all()
    assert_close(trace.theta[known], thetas[known])
    diagonals = np.einsum("tii->ti", Ps[known]).real
    assert (abs(trace.trace_p[known] - diagonals.sum(1)) <= 1e-8 * abs(diagonals).sum(1)).all()
    assert_close(estimator.P[None], Ps[-1:])


@KINDS
@pytest.mark.parametrize("exact", [False, True], ids=["prior", "exact"])
@pytest.mark.parametrize(
    ("name", "settings"),
    [("rls", {"form": form}) for form in ("textbook", "ud", "qr")] + [("ls", {"refit_every": 1})],
    ids=["textbook", "ud", "qr", "ls"],
)
@PROBLEMS
def test_least_squares_equals_its_batch_problem(name, settings, exact, kind, seed, n, lam):
    p = problem(seed, n, kind)
    expected = twins.batch(p.x, p.y, lam, p.theta0, None if exact else p.p0)
    estimator, trace = run(name, p, exact, lam=lam, **settings)
    assert_follows(estimator, trace, *expected)
    before = np.einsum("tmn,tn->tm", p.x[1:], trace.theta[:-1])
    np.testing.assert_allclose(trace.innovation[1:].reshape(before.shape), p.y[1:] - before)


@KINDS
@pytest.mark.parametrize("exact", [False, True], ids=["prior", "exact"])
@pytest.mark.parametrize("form", ["information", "riccati"])
@PROBLEMS
def test_weighted_least_squares_equals_its_batch_problem(form, exact, kind, seed, n, lam):
    p = problem(seed, n, kind)
    expected = twins.batch(p.x, p.y, lam, p.theta0, None if exact else p.p0, p.cov)
    for offered in ({"weights": np.linalg.inv(p.cov)}, {"noise_cov": p.cov}):
        assert_follows(*run("wrls", p, exact, offered, lam=lam, form=form), *expected)


@KINDS
@pytest.mark.parametrize("drifts", [False, True])
@PROBLEMS
def test_kalman_equals_the_joseph_form(drifts, kind, seed, n, lam):
    p = problem(seed, n, kind)
    thetas, Ps, gains, variances = twins.kalman(p.x, p.y, lam, p.theta0, p.p0, p.cov, drifts * p.q)
    estimator, trace = run("kalman", p, offered={"noise_cov": p.cov}, lam=lam, q=drifts * p.q)
    assert_follows(estimator, trace, thetas, Ps)
    np.testing.assert_allclose(estimator.gain.reshape(n, -1), gains[-1], atol=1e-10)
    np.testing.assert_allclose(trace.gain_norm, np.linalg.norm(gains, axis=(1, 2)), atol=1e-9)
    np.testing.assert_allclose(trace.innovation_variance.reshape(STEPS, -1), variances, rtol=1e-8)


@KINDS
@PROBLEMS
def test_exact_kalman_equals_generalised_least_squares_on_the_random_walk(kind, seed, n, lam):
    p = problem(seed, n, kind, steps=25)
    q = p.q.copy()
    q[0], q[:, 0] = 0, 0
    estimator, _ = run("kalman", p, True, {"noise_cov": p.cov}, q=q)
    # Seen from the last θ, the walk since each row is further noise on that row.
    m = p.x.shape[1]
    seen, age = twins.present(p.x, p.y).ravel(), np.arange(25)[::-1].repeat(m)
    A, y = p.x.reshape(-1, n)[seen], p.y.ravel()[seen]
    R = np.einsum("st,sij->sitj", np.eye(25), p.cov).reshape(25 * m, -1)[np.ix_(seen, seen)]
    weight = np.linalg.inv(R + np.minimum.outer(age[seen], age[seen]) * (A @ q @ twins.H(A)))
    P = np.linalg.inv(twins.H(A) @ weight @ A)
    assert_close(estimator.P[None], P[None])
    assert_close(estimator.theta[None], (P @ twins.H(A) @ weight @ y)[None])


@KINDS
@pytest.mark.parametrize("exact", [False, True], ids=["prior", "exact"])
@pytest.mark.parametrize("more", [0, 2], ids=["square", "overidentified"])
@PROBLEMS
def test_instrumental_variables_solve_their_equations(more, exact, kind, seed, n, lam):
    p = problem(seed, n, kind)
    z = p.z[:, :, : n + more]
    expected = twins.instrumental(p.x, p.y, z, lam, p.theta0, None if exact else p.p0)
    assert_follows(*run("ivrls", p, exact, {"instruments": z}, lam=lam), *expected)


@KINDS
@pytest.mark.parametrize("name", ["directional", "resetting", "variable", "robust"])
@PROBLEMS
def test_estimators_for_long_operation_follow_their_definitions(name, kind, seed, n, lam):
    p = problem(seed, n, kind, steps=100)
    p.y[70:] += 3 * p.x[70:, :, 1]
    p.x[30:33] = p.y[30:33] = 0
    assert_follows(*run(name, p, lam=lam), *getattr(twins, name)(p.x, p.y, lam, p.theta0, p.p0))


@pytest.mark.parametrize("seed", range(4))
def test_robust_refits_again_when_a_regressor_starts_late(seed):
    p = problem(seed, 3, SCALARS, steps=400)
    p.x[: 50 * (1 + seed), :, 2], p.y[[0, 50 * (1 + seed)]] = 0, 500
    p.p0 = 1e6 * np.eye(3)
    assert_follows(*run("robust", p, lam=0.99), *twins.robust(p.x, p.y, 0.99, p.theta0, p.p0))


@KINDS
@pytest.mark.parametrize("exact", [False, True], ids=["prior", "exact"])
@given(seed=st.integers(0, 10**6), n=st.sampled_from([2, 5]), length=st.integers(9, 14))
def test_window_equals_a_batch_solve_on_its_window(exact, kind, seed, n, length):
    p = problem(seed, n, kind)
    expected = twins.window(p.x, p.y, length, p.theta0, None if exact else p.p0)
    assert_follows(*run("window", p, exact, window=length), *expected)
    expected = twins.window(p.x, p.y, length, p.theta0, None if exact else p.p0, p.cov)
    weights = {"weights": np.linalg.inv(p.cov)}
    assert_follows(*run("window", p, exact, weights, window=length), *expected)


@PROBLEMS
def test_els_follows_its_definition(seed, n, lam):
    p = problem(seed, n, SCALARS)
    ran = run("els", p, lam=lam, nc=3, p0=10, theta0=0)
    assert_follows(*ran, *twins.extended(p.x, p.y, lam, 3, 10))


@KINDS
@PROBLEMS
def test_nlms_follows_its_definition(kind, seed, n, lam):
    p = problem(seed, n, kind)
    assert_close(run("nlms", p, mu=lam, eps=0.1)[1].theta, twins.nlms(p.x, p.y, lam, 0.1, p.theta0))


@pytest.mark.parametrize("seed", range(3))
def test_the_first_revision_of_auto_follows_its_definition(seed):
    rng = np.random.default_rng(seed)
    x = 30 * rng.standard_normal((600, 2))
    y = x @ [1, -1] + np.where(np.arange(600) > 300, 0.1 * x[:, 0], 0) + rng.standard_normal(600)
    estimator = make_estimator("auto", p0=1e-3)
    estimator.revision = 1
    assert_close(estimator.run(x, y).theta, twins.first_auto(x, y, 1e-3))


@pytest.mark.parametrize("name", ["rls", "ivrls", "kalman"])
def test_unrolled_and_general_kernels_give_the_same_bits(name):
    """A block of one goes through the general kernel."""
    p = problem(1, 4, SCALARS)
    settings = {"lam": 0.95, **({"q": 0.01} if name == "kalman" else {})}
    block, scalar = (
        {"instruments": z} if name == "ivrls" else {} for z in (p.z[..., :4], p.z[:, 0, :4])
    )
    general = make_estimator(name, **settings).run(p.x, p.y, **block)
    unrolled = make_estimator(name, **settings).run(p.x[:, 0], p.y[:, 0], **scalar)
    np.testing.assert_array_equal(general.theta, unrolled.theta)
    np.testing.assert_array_equal(general.trace_p, unrolled.trace_p)


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        *(("rls", {"lam": lam}) for lam in (1, 0.95)),
        *((name, {"lam": 0.98}) for name in ("directional", "robust", "variable", "els")),
        *(("resetting", {"lam": lam}) for lam in (1, 0.98)),
    ],
)
def test_the_running_trace_of_a_large_regression_is_that_of_p(name, settings):
    """After a long singular phase. A saved state of a release has no running trace."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((600, 21)) * np.geomspace(0.01, 100, 21)
    x[:200, 10:20] = 2 * x[:200, :10]
    y = np.where(np.arange(600) % 50 == 7, np.nan, x.sum(axis=1) + rng.standard_normal(600))
    estimator = make_estimator(name, p0=np.inf, **settings)
    whole = estimator.replace().run(x, y)
    for start in range(0, 600, 5):
        found = estimator.run(x[start : start + 5], y[start : start + 5], every=5).trace_p
        assert found == whole.trace_p[start + 4]
        np.testing.assert_allclose(found, np.trace(estimator.P), 1e-9)
    header, state = estimator.__getstate__()
    del state["running_trace"]
    estimator.__setstate__((header, state))
    np.testing.assert_allclose(estimator.run(x[-1:], y[-1:]).trace_p, np.trace(estimator.P), 1e-9)
    if name == "rls" and settings["lam"] == 1:
        seen = ~np.isnan(y)
        np.testing.assert_allclose(whole.theta[-1], np.linalg.lstsq(x[seen], y[seen])[0], 1e-8)
