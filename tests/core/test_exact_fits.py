"""The rounding errors of an exact fit are no evidence of a break or of autocorrelation."""

import numpy as np
import pytest

import rlslab

TESTS = [rlslab.cusum, rlslab.cusum_squares, rlslab.whiteness]


def line(rows, start=0.0):
    t = start + np.arange(rows)
    return np.column_stack([np.ones(rows), t]), 0.3 + 0.1 * (t - start)


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
@pytest.mark.parametrize(("rows", "start"), [(20, 0), (200, 0), (50_000, 0), (200, 1e6)])
def test_the_tests_refuse_an_exact_fit(test, unit, rows, start):
    x, y = line(rows, start)
    weighted = rlslab.WRLS(p0=np.inf, lam=0.99).run(x, unit * y, weights=1e8, details=True)
    for residuals in (rlslab.recursive_residuals(x, unit * y), weighted.recursive_residual):
        with pytest.raises(rlslab.InputError, match="exact fit"):
            test(residuals)


def test_tiny_noise_and_a_tiny_break_are_still_seen():
    x, y = line(200)
    noise = np.random.default_rng(0).normal(size=200)
    residuals = rlslab.recursive_residuals(x, y + 1e-12 * noise)
    assert np.nanstd(residuals) == pytest.approx(1e-12, rel=0.1, abs=0)
    assert rlslab.cusum(rlslab.recursive_residuals(x, y + 1e-9 * (x[:, 1] > 150))).crossed


@pytest.mark.parametrize("p0", [np.inf, 1e4])
@pytest.mark.parametrize("noise", [0, 1e-9])
def test_a_run_has_diagnostics_only_if_there_is_noise(p0, noise, tmp_path):
    x, y = line(200)
    y = y + noise * np.random.default_rng(0).normal(size=200)
    np.savetxt(tmp_path / "line.txt", np.column_stack([x[:, 1], y]))
    data = {"path": tmp_path / "line.txt", "y": "c2", "x": "c1"}
    result = rlslab.run(rlslab.RunSpec("rls", "file", {"p0": p0}, data))
    assert ("cusum" in result.diagnostics) == ("whiteness" in result.facts) == (noise > 0)
