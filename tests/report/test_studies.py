"""Each study is run as a user runs it, and its finding is read from its report."""

import html
import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import yaml

from rlslab.cli.main import main
from rlslab.lab.study import packaged_studies

CONF = Path(__file__).parents[2] / "conf"


@pytest.fixture
def study(tmp_path):
    def run(name, *overrides):
        assert (
            main([f"experiment={name}", "tracking=none", f"output_dir={tmp_path}", *overrides]) == 0
        )
        (page,) = tmp_path.rglob("index.html")
        text = html.unescape(page.read_text("utf-8").partition("</main>")[0])
        assert (
            yaml.safe_load(packaged_studies()[name].read_text("utf-8"))["question"].strip() in text
        )
        opening = yaml.safe_load(packaged_studies()[name].read_text("utf-8"))["finding"]["figure"]
        assert "finding does not apply" not in text
        assert re.search("<figure>.*?<code.*?>(.*?)<", text, re.S)[1].startswith(opening)
        results, curves = (pd.read_csv(page.with_name(f)) for f in ("results.csv", "curves.csv"))
        assert set(results.status) == {"finished"}
        return SimpleNamespace(folder=page.parent, page=text, results=results, curves=curves)

    return run


def test_the_recursion_gives_the_batch_estimate(study):
    found = study("ls_vs_rls", "trials=2")
    runs = found.results.set_index(["estimator", "steps"])
    estimates = runs.filter(regex="^theta|^param_error")
    np.testing.assert_allclose(estimates.loc["ls"], estimates.loc["rls"], rtol=1e-8)
    assert found.page.count("have the same parameter error to rounding") >= 3
    assert "Cost per sample" in found.page


def test_prediction_error_methods_come_nearest_to_the_bound(study):
    found = study("efficiency")
    best = found.results.loc[found.results.groupby("scenario").param_error.idxmin()]
    assert set(best.estimator) == {"rpem"}
    assert "squared error over the bound" in found.page


def test_a_fitting_prior_helps_on_few_samples_and_forgetting_makes_any_vanish(study):
    errors = study("prior").results.set_index(["steps", "lambda", "p0"]).param_error.sort_index()
    few = errors[40, 1]
    # The best ridge has P0 = mean θ²/σ² = 3.375/36.
    assert few.idxmin() == 0.1
    assert few[0.1] < 0.85 * few[100] < few[0.001]
    assert errors[1000, 1, 0.001] > 4 * errors[1000, 1, 100]
    np.testing.assert_allclose(errors[1000, 0.98], errors[1000, 0.98, 100], rtol=1e-4)


def test_the_best_lambda_is_that_of_theory_and_without_forgetting_the_gain_dies(study):
    found = study("forgetting")
    runs = found.results.set_index("lambda")
    assert runs.param_error.idxmin() == pytest.approx(1 - np.sqrt(4e-4 / 4))
    lam = runs.index[runs.index <= 0.998].to_numpy()
    theory = 4 * (1 - lam) / (1 + lam) + 4e-4 * lam**2 / (1 - lam**2)
    np.testing.assert_allclose(runs.param_error[lam] ** 2, theory, rtol=0.15)
    gain = found.curves.set_index(["run", "step"]).gain_norm
    asleep, awake = gain[runs.run[1]], gain[runs.run[0.99]]
    assert asleep[4000] / asleep[1000] == pytest.approx(1 / 4, rel=0.15)
    assert awake[4000] / awake[1000] == pytest.approx(1, rel=0.15)
    assert "rls lambda=0.99 wins" in found.page
    assert "the best λ in theory" in found.page


def test_weights_gain_more_as_the_noise_grows_unequal_and_correlated(study):
    found = study("weighting")
    errors = found.results.pivot(index="scenario", columns="label", values="param_error")
    gain = errors.Unweighted / errors.Weighted
    assert gain["Equal noise"] == pytest.approx(1)
    # √(E σ² · E σ⁻²) for a σ that is log-uniform over a factor of 10.
    assert gain["Unequal noise"] == pytest.approx(9.9 / np.log(100), rel=0.1)
    assert gain["Unequal, correlated noise"] > 5
    assert "theta1, imaginary part" in found.page


def test_trace_p_is_the_squared_error_just_when_nis_is_one(study):
    found = study("kalman_gain")
    runs = found.results.set_index("label")
    honesty = runs.trace_p / runs.param_error**2
    assert runs.param_error.idxmin() == "R and Q right"
    assert honesty["R and Q right"] == pytest.approx(1, abs=0.05)
    assert runs.nis["R and Q right"] == pytest.approx(1, abs=0.02)
    timid, rash = ["R × 4", "Q × 25"], ["R ÷ 4", "Q ÷ 25"]
    assert runs.nis[timid].max() < 0.8 < 1.25 < runs.nis[rash].min()
    assert honesty[rash].max() < 0.7 < 1.5 < honesty[timid].min()
    assert "With R and Q right, tr(P) is the mean squared error" in found.page


def test_least_squares_stays_biased_while_instruments_converge(study):
    found = study("iv_bias")
    errors = found.results.pivot(index="steps", columns="label", values="param_error")
    shrinkage = errors.loc[8000] / errors.loc[500]
    assert shrinkage.pop("Least squares") > 0.95
    assert shrinkage.max() < 0.3
    plain = errors["Least squares"]
    assert f"is {plain[500]:.3f} after 500 steps, and still {plain[8000]:.3f} after" in found.page
    final = found.results.query("steps == 8000").set_index("label")["theta.a1"]
    assert final.pop("Least squares") > -1.1
    np.testing.assert_allclose(final, -1.5, atol=0.01)


def test_tracking_the_nile_beats_its_mean_and_the_report_reproduces(study):
    pytest.importorskip("statsmodels")
    found = study("nile")
    kalman = found.results.set_index("estimator").loc["kalman"]
    assert kalman["theta.level"] == pytest.approx(798.370293)
    assert kalman["stderr.level"] ** 2 == pytest.approx(4032.157942)
    assert "Random walk in noise wins" in found.page
    assert main(["reproduce", str(found.folder)]) == 0


def test_auto_keeps_up_with_the_best_lambda_on_measured_series(study):
    pytest.importorskip("statsmodels")
    found = study("tracking")
    errors = found.results.pivot(index="scenario", columns="estimator", values="prediction_error")
    assert (errors.auto < 1.05 * errors.rls).all()
    assert found.results.interval_coverage.between(0.92, 0.98).all()
    assert "Repeating the last value" in found.page and "Smoothed estimates" in found.page


def test_only_plain_forgetting_winds_up(study):
    found = study("windup")
    runs = found.results.set_index(["scenario", "estimator"])
    constant = runs.param_error["Constant regressors while idle"]
    assert constant.pop("rls") > 1e6
    assert constant.max() < 0.15
    largest = found.curves.query("step > 100").groupby("run").trace_p.max()[runs.run].to_numpy()
    is_plain = runs.index.get_level_values("estimator") == "rls"
    assert largest[~is_plain].max() <= 4e4 < 1e20 < largest[is_plain].min()
    assert "Covariance windup in rls" in found.page


def test_huber_weights_cost_little_and_win_much(study):
    errors = study("outliers").results.set_index(["estimator", "scenario"]).param_error
    plain, robust = errors["rls"], errors["robust"]
    assert robust["Clean"] < 1.1 * plain["Clean"]
    assert robust["5% spikes of 100 σ"] < 1.5 * plain["Clean"] < plain["5% spikes of 100 σ"] / 10
    assert robust["Heavy tails"] < 0.75 * plain["Heavy tails"]
    assert robust["Spikes and jumps, λ = 0.99"] < plain["Spikes and jumps, λ = 0.99"] / 3


def test_factored_forms_lose_half_as_many_digits_as_the_condition_number_has(study):
    results = study("numerics").results
    errors = results.pivot(index="data.condition", columns="estimator.form", values="param_error")
    for form in ("ud", "qr"):
        assert (errors[form] < 1e-14 * np.sqrt(errors.index)).all()
    assert errors.textbook[1e20] > 100 * errors.qr[1e20]


def test_rls_repays_its_cost_on_speech_and_not_on_white_input(study):
    runs = study("adaptive_filters").results
    best = runs.pivot_table("misalignment_db", "label", "scenario", "min")
    behind = best - best.loc["RLS"]
    assert (behind.loc["NLMS", ["White", "White, new path"]].abs() < 2).all()
    assert behind.loc["NLMS", "Speech-like"] > behind.loc["APA", "Speech-like"] > 10
    assert abs(behind.loc["Lattice", "White"]) < 0.01
    # On white input, n taps settle at n(1 − λ)/(1 + λ) or μ/(2 − μ) times the noise of −30 dB.
    white = runs[runs.scenario == "White"].set_index("label")
    lam, mu = white.loc["RLS", "lambda"], white.loc["NLMS", "estimator.mu"]
    for label, excess in (("RLS", 64 * (1 - lam) / (1 + lam)), ("NLMS", mu / (2 - mu))):
        expected = 10 * np.log10(excess) - 30
        np.testing.assert_allclose(white.loc[label, "misalignment_db"], expected, atol=1)


def test_the_league_supports_the_advice_on_which_estimator_to_use(study):
    found = study("league")
    errors = found.results.pivot(index="label", columns="scenario", values="param_error")
    regret = errors / errors.min()
    entered = {*found.results.estimator, "lattice", "lms", "apa"}  # Those three are for filters.
    assert entered == {path.stem for path in CONF.glob("estimator/*.yaml")}
    for scenario, advised in [
        ("Static", "rls, λ = 1"),
        ("Unequal noise", "wrls"),
        ("Noisy regressors", "ivrls"),
        ("Outliers", "robust"),
        ("Random walk", "kalman"),
        ("Random walk", "auto"),
        ("Slow walk", "auto"),
        ("One parameter moves", "auto"),
        ("Jumps", "auto"),
        ("Alternating drift", "auto"),
        ("Idle plant", "auto"),
        ("Idle plant", "directional"),
        ("ARX, output noise", "rpem"),
        ("ARMAX", "rpem, ARMAX"),
    ]:
        assert regret.loc[advised, scenario] < 1.15
    assert "auto is the best all-round choice" in found.page
