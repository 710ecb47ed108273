"""The manual's measured figures, other than times, are what `make bench` measures today."""

import numpy as np
import pytest
from manual import figures, table

from benchmarks import forecasting, tuning

pytestmark = pytest.mark.filterwarnings("ignore::rlslab.WindupWarning")


def test_the_coverage_of_intervals_in_simulation():
    published = table("docs/performance.md", "Noise", "Mean coverage")
    assert [row[1:] for row in forecasting.coverage()] == [row[1:] for row in published]


def test_the_coverage_of_intervals_on_measured_series(shared_data):
    published = table("docs/performance.md", "Series", "Rows")
    assert [row[1:] for row in forecasting.measured_coverage()] == [row[1:] for row in published]


def test_what_smoothing_gains():
    ratios = [float(row[2]) for row in forecasting.smoothing()]
    published = figures("docs/performance.md", "# to # times that of its filter")
    assert [min(ratios), max(ratios)] == published


@pytest.mark.parametrize("line", range(len(tuning.WALKS)), ids=list(tuning.WALKS))
def test_auto_against_the_kalman_filter_that_knows_q(line):
    drift, spikes = list(tuning.WALKS.values())[line]
    error, _, *others = tuning.against_kalman(np.array(drift), spikes)
    _, *published = table("docs/performance.md", "What changes, and its step size")[line]
    assert [error, *others] == ["0.0%" if cell == "0%" else cell for cell in published]


@pytest.mark.parametrize("are_included", [True, False], ids=["data=published", "other series"])
def test_auto_against_the_best_lambda_on_measured_series(are_included, request):
    rows = table("docs/performance.md", "Series", "Source")
    means = figures("docs/performance.md", "is # over the first five series, and # over the other")
    if are_included:
        series, rows, mean = tuning.published_series(), rows[:5], means[0]
    else:
        folder = request.getfixturevalue("shared_data") / "drift"
        series, rows, mean = tuning.series_in(folder), rows[5:], means[1]
        assert figures("README.md", "is on average # times that of") == [mean]
    published = [*(float(row[-1]) for row in rows), mean]
    assert [float(row[-1]) for row in tuning.on_measured(series)] == pytest.approx(
        published, abs=0.0055
    )


@pytest.mark.parametrize("line", range(len(tuning.SCENARIOS)), ids=list(tuning.SCENARIOS))
def test_auto_against_the_best_lambda_with_five_parameters(line):
    published = table("docs/performance.md", "How the parameters change")[line][2]
    assert tuning.regret(5, list(tuning.SCENARIOS.values())[line]) == published
