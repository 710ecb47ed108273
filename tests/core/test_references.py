"""Published values, other software's results, and extended precision."""

import re

import mpmath
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from manual import figures, table
from numpy.testing import assert_allclose

import rlslab
from rlslab import make_estimator


@pytest.fixture(scope="module")
def macro():
    table = sm.datasets.macrodata.load_pandas().data
    return np.column_stack([np.ones(len(table)), table.m1]), table.cpi.to_numpy()


def digits(estimate, exact):
    return -np.log10(max(abs(estimate / exact - 1).max(), 1e-16))


@pytest.mark.parametrize(
    ("name", "by_batch_qr"),
    [("Norris", 12.0), ("Longley", 10.9), ("Wampler1", 9.4), ("Filip", 7.4)],
)
def test_nist_within_one_digit_of_batch_qr(shared_data, name, by_batch_qr):
    path = shared_data / "nist" / f"{name}.dat"
    certified = np.array(re.findall(r"^ +B\d+ +(\S+) +(\S+)", path.read_text(), re.M), float)
    data = np.loadtxt(path, skiprows=60)
    x = data[:, 1:] ** (1 if name == "Longley" else np.arange(1, len(certified)))
    estimator = make_estimator("rls", p0=np.inf)
    estimator.run(np.column_stack([np.ones(len(x)), x]), data[:, 0])
    assert digits(estimator.theta, certified[:, 0]) >= by_batch_qr - 1
    rows = table("docs/performance.md", "Problem", "Batch QR", "`rls`")
    (published,) = (float(row[2]) for row in rows if row[0] == f"NIST {name}")
    assert round(digits(estimator.theta, certified[:, 0]), 1) >= published
    assert name != "Filip" or figures("README.md", "keeps # digits on NIST's") == [published]
    assert_allclose(estimator.stderr, certified[:, 1], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("lam", [1, 0.99])
@pytest.mark.parametrize("kind", ["time stamps", "powers"])
def test_time_stamps_and_high_powers_against_extended_precision(kind, lam):
    rng, t = np.random.default_rng(1), np.arange(300.0)
    x = np.vander(1.7e9 + t, 2) if kind == "time stamps" else np.vander(1 + t, 8)
    y = 20 + np.sin(t / 100) + 0.1 * rng.standard_normal(300)
    with mpmath.workdps(80):
        A, W = mpmath.matrix(x.tolist()), mpmath.diag([mpmath.mpf(lam) ** k for k in t[::-1]])
        P = (A.T * W * A) ** -1
        exact = np.array((P * A.T * W * mpmath.matrix(y.tolist())).tolist(), float)[:, 0]
        sandwich = np.array((P * (A.T * W * W * A) * P).tolist(), float).diagonal()
    estimator = make_estimator("rls", p0=np.inf, lam=lam)
    estimator.run(x, y)
    assert digits(estimator.theta, exact) > 7
    assert_allclose(
        estimator.stderr / estimator.stderr[0], np.sqrt(sandwich / sandwich[0]), rtol=1e-6
    )


def test_the_nile():
    flow = sm.datasets.nile.load_pandas().data.volume
    estimator = make_estimator("kalman", r=15099, q=1469.1, p0=np.inf)
    estimator.run(np.ones((100, 1)), flow)
    assert_allclose([estimator.theta[0], estimator.P[0, 0]], [798.370293, 4032.157942], atol=1e-6)


def test_r_recursive_regression(shared_data, macro):
    r = pd.read_csv(shared_data / "macro_rls_R.csv")
    trace = make_estimator("rls", p0=np.inf).run(*macro)
    assert_allclose(trace.theta[2:], r[["beta1", "beta2"]], rtol=1e-8)
    w = rlslab.recursive_residuals(*macro)
    assert_allclose(w[2:], r.rec_resid, rtol=1e-7)
    assert_allclose(rlslab.cusum(w).statistic / np.sqrt(201), r.cusum, rtol=1e-7)


def test_stata_recursive_residuals_and_bands(shared_data, macro):
    """Stata starts a row later, and works in single precision."""
    stata = pd.read_csv(shared_data / "macro_rls_stata.csv").dropna()
    w = rlslab.recursive_residuals(*macro)[3:]
    plain, squares = rlslab.cusum(w), rlslab.cusum_squares(w)
    assert_allclose(w, stata.rr, atol=2e-5)
    assert_allclose(plain.statistic, stata.cusum, atol=1e-4)
    assert_allclose([plain.low, plain.high], [stata.lw, stata.uw], atol=1e-4)
    assert_allclose(squares.statistic, stata.cusum2, atol=1e-6)
    assert plain.crossed and squares.crossed


def test_cusum_of_squares_band_and_ljung_box_equal_statsmodels(macro):
    peer = sm.RecursiveLS(macro[1], macro[0]).fit()
    w = rlslab.recursive_residuals(*macro)
    squares = rlslab.cusum_squares(w)
    bounds = peer._cusum_squares_significance_bounds(0.05, points=squares.rows + 1)
    assert_allclose([squares.low, squares.high], bounds, atol=1e-9)
    noise = np.random.default_rng(0).standard_normal(300)
    ours, theirs = rlslab.whiteness(noise, 12), sm.stats.acorr_ljungbox(noise, [12])
    assert_allclose([ours.statistic, ours.p_value], theirs.iloc[0])


def test_mroz_wages():
    from linearmodels.datasets import mroz

    wages = mroz.load().dropna(subset="lwage").assign(const=1.0)
    exogenous = ["const", "exper", "expersq"]
    estimator = make_estimator("ivrls", p0=np.inf)
    instruments = wages[[*exogenous, "motheduc", "fatheduc", "huseduc"]]
    estimator.run(wages[[*exogenous, "educ"]], wages.lwage, instruments=instruments)
    assert_allclose(estimator.theta, [-0.1868572, 0.0430973, -0.0008628, 0.0803918], atol=2e-7)
    assert estimator.stderr[3] == pytest.approx(0.0217740, abs=1e-7)
