import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from report.made import diverged, failed, measured, simulated

from rlslab.ranking.league import general_verdict, league
from rlslab.ranking.ranking import rank
from rlslab.result import RunSpec

NOISE = np.random.default_rng(0).chisquare(1, 900)


def labels(ranking):
    return [entry.label for entry in ranking.entries]


def test_a_clear_winner_is_named_with_its_margin_and_interval():
    (ranking,) = rank([simulated(0.4, lam=0.9), simulated(0.2, lam=0.99, noise_seed=1)])
    best, second = ranking.entries
    assert (ranking.metric, ranking.winner) == ("param_error", best)
    assert labels(ranking) == ["rls lambda=0.99", "rls lambda=0.9"]
    assert second.ratio == second.score / best.score
    assert 1 < second.interval[0] < 2 < second.interval[1]
    assert ranking.verdict.startswith("rls lambda=0.99 wins")
    assert f"95% interval {second.interval[0]:.2f} to {second.interval[1]:.2f}" in ranking.verdict


def test_an_interval_around_one_is_no_clear_winner():
    (ranking,) = rank([simulated(0.2, "rls"), simulated(0.2, "kalman", noise_seed=1)])
    assert ranking.entries[1].interval[0] < 1
    assert ranking.winner is None
    assert ranking.verdict.startswith("No clear winner")


def test_the_winner_must_also_beat_an_erratic_run_further_down():
    erratic = simulated(0.2, "nlms")
    erratic.result.errors[0] *= 30
    erratic.result.metrics["param_error"] = np.sqrt(erratic.result.errors.mean())
    (ranking,) = rank([simulated(0.2, "rls"), simulated(0.202, "kalman"), erratic])
    assert [entry.tied for entry in ranking.entries] == [False, False, True]
    assert ranking.winner is None


@pytest.mark.parametrize("errors", [(0.2, 0.2 * (1 + 1e-11)), (1e-16, 5e-16), (0.0, 0.0)])
def test_a_steady_difference_in_rounding_is_no_win(errors):
    (ranking,) = rank([simulated(errors[0], "ls"), simulated(errors[1], "rls")])
    assert ranking.verdict.startswith("No clear winner: ls and rls have the same")


def test_a_burst_at_the_start_does_not_pass_real_differences_off_as_rounding():
    best = measured(NOISE, "rls")
    best.result.curves["prediction_error"] = np.array([3.0, 2.0, 1e15, 1.0])
    assert rank([best, measured(2 * NOISE, "nlms")])[0].verdict.startswith("rls wins")


def test_cost_is_mentioned_only_between_runs_of_equal_error():
    records = [simulated(0.2, "ls"), simulated(0.2, "rls"), simulated(0.9, "nlms")]
    for record, seconds in zip(records, (4e-5, 2e-8, 1e-9), strict=True):
        record.result.seconds_per_sample = seconds
    assert rank(records)[0].tiebreak == "rls is about 2,000 times as fast as ls."
    assert rank(records[1:])[0].tiebreak == ""


def test_a_single_trial_gives_no_interval_and_says_so():
    (ranking,) = rank([simulated(0.2, "rls", trials=1), simulated(0.9, "nlms", trials=1)])
    assert ranking.entries[1].interval is None
    assert ranking.winner is None
    assert "a single trial gives no interval" in ranking.verdict


def test_without_a_truth_simulations_are_ranked_by_prediction():
    records = [simulated(0.5, "rls"), simulated(0.2, "kalman")]
    for record in records:
        record.result.truth = record.result.metrics["param_error"] = None
    (ranking,) = rank(records)
    assert (ranking.metric, ranking.entries[0].score) == ("prediction_error", 1.2)


def test_diverged_and_failed_runs_stay_and_never_beat_a_clean_one():
    broken = failed(RunSpec("ivrls", "static", trials=40))
    (ranking,) = rank([broken, diverged(simulated(0.01, "nlms"), 3), simulated(5.0, "rls")])
    assert labels(ranking) == ["rls", "nlms", "ivrls"]
    statuses = [entry.status for entry in ranking.entries]
    assert statuses == ["finished", "diverged in 3 of 40 trials", "failed"]
    assert "1 run diverged and 1 run failed" in ranking.verdict


def test_without_a_clean_run_nothing_wins():
    (ranking,) = rank([diverged(simulated(0.1))])
    assert (ranking.winner, ranking.verdict) == (None, "No winner: 1 run diverged.")


@pytest.mark.parametrize(
    ("change", "name"),
    [
        ({"seed": 1}, "static seed=1"),
        ({"steps": 500}, "static steps=500"),
        ({"trials": 7}, "static trials=7"),
        ({"data_settings": {"noise": 2.0}}, "static data.noise=2"),
        ({"data": "drifting"}, "drifting"),
    ],
)
def test_runs_on_different_simulations_are_never_compared(change, name):
    other = simulated(0.1)
    other.result.spec = replace(other.result.spec, **change)
    rankings = rank([simulated(0.2), other])
    assert [len(ranking.entries) for ranking in rankings] == [1, 1]
    assert rankings[1].scenario == name


def test_labels_name_only_what_differs():
    records = [
        simulated(0.1, "rls", lam=0.99, p0=1e4, form="ud"),
        simulated(0.2, "rls", lam=0.99, p0=1e4, form="qr"),
        simulated(0.3, "wrls", lam=0.1 + 0.2, p0=10000, form="riccati"),
        simulated(0.4, "auto", p0=1e4),
        simulated(0.5, "auto", p0=1e4),
        simulated(0.6, "kalman", lam=1.0, p0=1e4, label="Tuned"),
    ]
    assert labels(rank(records)[0]) == [
        "rls lambda=0.99 form=ud",
        "rls lambda=0.99 form=qr",
        "wrls lambda=0.3",
        "auto",
        "auto #2",
        "Tuned",
    ]


def test_models_of_one_column_are_ranked_on_the_rows_that_all_scored():
    short, long = NOISE.copy(), 1.5 * NOISE
    short[:50], short[50:100] = np.nan, 1e6
    long[:100] = long[400] = np.nan
    records = [measured(long, na=9), measured(short[:800], na=1, file="copy.csv")]
    (ranking,) = rank(records)
    assert ranking.scenario == "y in log.csv"
    assert labels(ranking) == ["rls data.na=1", "rls data.na=9"]
    common = np.delete(NOISE[100:800], 300)
    assert ranking.entries[0].score == pytest.approx(np.sqrt(common.mean()))
    assert ranking.entries[1].interval == pytest.approx((1.5**0.5, 1.5**0.5))
    assert "699 rows" in ranking.basis


@pytest.mark.parametrize("other", [{"output": "z"}, {"content": "0b"}, {"sheet": "Second"}])
def test_another_column_content_or_sheet_is_another_scenario(other):
    rankings = rank(
        [measured(NOISE, sheet="First"), measured(NOISE, **{"sheet": "First", **other})]
    )
    assert len({ranking.scenario for ranking in rankings}) == 2


def test_a_run_that_diverged_on_a_file_takes_no_rows_from_the_others():
    broken = failed(RunSpec("els", "file", {}, {"path": "log.csv", "y": "y", "na": 0}))
    (ranking,) = rank([broken, diverged(measured(NOISE / 9, "nlms"), 800), measured(NOISE)])
    assert [entry.score for entry in ranking.entries] == [np.sqrt(NOISE.mean()), None, None]


def test_runs_with_no_row_in_common_have_no_winner():
    early, late = NOISE.copy(), 4 * NOISE
    early[450:] = late[:450] = np.nan
    (ranking,) = rank([measured(early, x=["a"]), measured(late, x=["b"])])
    assert ranking.winner is None
    assert "no row in common" in ranking.basis


def in_scenarios(**errors):
    return [
        simulated(error, name, {"noise": noise})
        for name, each in errors.items()
        for noise, error in enumerate(each)
    ]


def test_one_huge_error_does_not_decide_the_league():
    rankings = rank(in_scenarios(ivrls=(1, 5, 5, 5), auto=(1e9, 1, 1, 1)))
    auto, ivrls = league(rankings)
    assert (auto.typical_ratio, ivrls.typical_ratio) == pytest.approx((10**0.25, 5**0.75))
    assert general_verdict(rankings) == (
        "auto is the best all-round choice: it is within 10% of the lowest error in 3 of the 4 "
        "scenarios. It is weakest in “static data.noise=0”, with 1.00e9 times the error of ivrls."
    )


@pytest.mark.parametrize(
    ("errors", "verdict"),
    [
        ({"rls": (1, 1), "auto": (2, 2)}, "rls has the lowest error in both scenarios."),
        ({"rls": (1, 1), "ls": (1, 1)}, "rls and ls share the lowest error in both scenarios."),
        ({"rls": (1, 2, 3)}, "Each run saw other data, so there is no winner."),
    ],
)
def test_the_general_verdict(errors, verdict):
    assert general_verdict(rank(in_scenarios(**errors))) == verdict


def test_priors_at_their_differing_defaults_stay_out_of_labels():
    def labels(prior):
        (ranking,) = rank([simulated(1, "rls", p0=prior), simulated(2, "auto", p0=np.inf)])
        return [entry.label for entry in ranking.entries]

    assert labels(1e4) == ["rls", "auto"]
    assert labels(1.0) == ["rls p0=1", "auto p0=inf"]


def test_the_league_puts_divergence_last():
    records = in_scenarios(rls=(1, 6), auto=(1.5, 2), nlms=(1, 1))
    diverged(records[-1])
    standings = league(rank(records))
    assert [one.label for one in standings] == ["auto", "rls", "nlms"]
    assert [one.typical_ratio**2 for one in standings] == pytest.approx([1.5, 3, 10])
    assert [max(one.ratios.values()) for one in standings] == pytest.approx([1.5, 3, np.inf])


def test_ranking_loads_no_plotting_library():
    code = "import sys, rlslab.ranking.ranking; print({'plotly', 'matplotlib'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
