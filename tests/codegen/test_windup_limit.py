"""`windup_limit` of `rls`, against a naive twin on the information matrix."""

import numpy as np
import pandas as pd
import pytest

import rlslab

pytestmark = pytest.mark.filterwarnings("error::rlslab.WindupWarning")
THETA = np.array([2.0, -1.0, 0.5])


def rows(idle, seed=0):
    """Excited, then idle, then excited with another θ. The constant is last."""
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.normal([3, -1], 1, (idle + 1200, 2)), np.ones(idle + 1200)])
    x[400 : 400 + idle] = x[400]
    y = x @ THETA + 0.1 * rng.standard_normal(len(x))
    y[400 + idle :] += x[400 + idle :, 0]
    return x, y


def twin(x, y, lam, limit, p0):
    def pivots(information):
        lower = np.linalg.cholesky(information)
        return lower / lower.diagonal(), 1 / lower.diagonal() ** 2

    n = x.shape[1]
    information, theta, path = np.eye(n) / p0, np.zeros(n), []
    ceilings, falls = np.full(n, limit * p0), np.zeros(n)
    for row, output in zip(x, y, strict=True):
        lower, v = pivots(information)
        grown = np.minimum(v / lam, np.maximum(ceilings, v))
        information = lower / grown @ lower.T
        if not np.isnan(output):
            information += np.outer(row, row)
            theta = theta + np.linalg.solve(information, row) * (output - row @ theta)
            v = pivots(information)[1]
            fell = (v < lam * grown) & (limit * v < ceilings)
            ceilings[fell] = np.maximum(limit * v, falls * ceilings)[fell]
            falls[fell] = 0.5
        path.append(theta)
    return np.array(path), np.linalg.inv(information)


@pytest.mark.parametrize("order", [[0, 1, 2], [2, 0, 1]], ids=["arrays", "a named constant"])
def test_it_equals_its_twin(order):
    x, y = rows(idle=600)
    y[[50, 700, 701]] = np.nan
    estimator = rlslab.RLS(lam=0.97, p0=100, windup_limit=30)
    given = pd.DataFrame(x, columns=["a", "b", "const"]) if order[0] else x
    path, P = twin(x[:, order], y, 0.97, 30, 100.0)
    np.testing.assert_allclose(estimator.run(given, y).theta[:, order], path, atol=1e-8)
    np.testing.assert_allclose(estimator.P[np.ix_(order, order)], P, rtol=1e-8)


def test_it_changes_nothing_while_the_rows_vary():
    x, y = rows(idle=0)
    plain, limited = (
        rlslab.RLS(lam=0.99, p0=np.inf, **own).run(x, y, stderr=True)
        for own in ({}, {"windup_limit": 100})
    )
    np.testing.assert_allclose(limited.theta, plain.theta, rtol=1e-12)
    np.testing.assert_allclose(limited.stderr, plain.stderr, rtol=1e-12)
    assert "windup_limit" not in rlslab.RLS().settings


@pytest.mark.parametrize("p0", [1e4, np.inf])
def test_it_stays_near_the_truth_on_an_idle_plant_and_recovers(p0):
    x, y = rows(idle=100_000)
    trace = rlslab.RLS(lam=0.99, p0=p0, windup_limit=100).run(x, y, every=100, stderr=True)
    assert trace.trace_p[4:].max() < 200 * trace.trace_p[3]
    assert abs(trace.theta[4:1004] - THETA).max() < 0.2
    assert (3 * trace.stderr[3] < trace.stderr[1000]).all()
    np.testing.assert_allclose(trace.theta[-1], [3, -1, 0.5], atol=0.1)


def test_it_is_free_of_the_columns_units_and_offsets():
    x, y = rows(idle=2000)
    units, names = np.array([1e6, 1e-5, 1]), ["a", "b", "const"]
    plain, moved = (
        rlslab.RLS(lam=0.98, p0=np.inf, windup_limit=100).run(pd.DataFrame(own, columns=names), y)
        for own in (x, np.add(x, [40, -7, 0]) * units)
    )
    np.testing.assert_allclose((moved.theta * units)[5:, :2], plain.theta[5:, :2], atol=1e-8)


def test_a_wild_reading_is_forgotten():
    x, y = rows(idle=0)
    x, y = np.tile(x[400:], (4, 1)), np.tile(y[400:], 4)
    x[300, 0] = 1e6
    theta = rlslab.RLS(lam=0.98, windup_limit=100).run(x, y).theta[-1]
    np.testing.assert_allclose(theta, [3, -1, 0.5], atol=0.1)


def test_it_survives_saving(tmp_path):
    x, y = rows(idle=1500)
    x, estimator = pd.DataFrame(x, columns=["a", "b", "const"]), rlslab.RLS(lam=0.98)
    estimator = estimator.replace(windup_limit=50)
    estimator.run(x[:1000], y[:1000])
    estimator.save(tmp_path / "limited.npz")
    later = rlslab.load(tmp_path / "limited.npz").run(x[1000:], y[1000:])
    np.testing.assert_array_equal(later.theta, estimator.run(x[1000:], y[1000:]).theta)


def test_what_cannot_honour_it_is_refused():
    with pytest.raises(rlslab.InputError, match=r"windup_limit.*form=textbook"):
        rlslab.RLS(windup_limit=100, form="textbook")
    with pytest.raises(rlslab.InputError, match=r"windup_limit.*above 1"):
        rlslab.RLS(windup_limit=0.5)
    with pytest.raises(rlslab.InputError, match=r"no setting 'windup_limit'.*: rls"):
        rlslab.Kalman(windup_limit=100)
    with pytest.raises(rlslab.InputError, match="smooth with windup_limit"):
        rlslab.RLS(lam=0.99, windup_limit=100).smooth(*rows(idle=0))
