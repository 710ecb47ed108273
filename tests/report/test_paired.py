import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from manual import figures
from scipy import signal, stats

from rlslab.ranking.paired import block_interval, trial_interval


def assert_covers_as_published(intervals, truth):
    least, most = figures("docs/performance.md", "covers the true ratio #% to #% of the time")
    share = np.mean([low <= truth <= high for low, high in intervals])
    assert least <= 100 * share < most + 0.5


def correlated_pair(rng, shape, ratio):
    """Two errors that share 80% of their variance; the first is `ratio` times the second."""
    shared, first, second = rng.standard_normal((3, *shape))
    return ratio * (2 * shared + first), 2 * shared + second


@pytest.mark.parametrize("trials", [3, 10, 100])
@pytest.mark.parametrize("parameters", [1, 4])
def test_trial_intervals_cover_the_true_ratio(trials, parameters):
    pair = correlated_pair(np.random.default_rng(trials), (2000, trials, parameters), 1.3)
    errors, reference = ((error**2).sum(axis=2) for error in pair)
    assert_covers_as_published(map(trial_interval, errors, reference), 1.3)


@pytest.mark.parametrize(("rows", "pole"), [(100, 0.0), (300, 0.5), (4000, 0.9)])
def test_block_intervals_cover_the_true_ratio_of_dependent_errors(rows, pole):
    pair = correlated_pair(np.random.default_rng(rows), (1500, rows + 100), 1.3)
    errors, reference = (signal.lfilter([1], [1, -pole], error)[:, 100:] ** 2 for error in pair)
    assert_covers_as_published(map(block_interval, errors, reference), 1.3)


def test_the_trial_interval_is_the_jackknife_done_by_hand():
    errors, reference = np.random.default_rng(0).chisquare(2, (2, 12))
    left_out = [
        np.log(np.delete(errors, i).sum() / np.delete(reference, i).sum()) for i in range(12)
    ]
    centre, spread = np.log(errors.sum() / reference.sum()), np.sqrt(11 * np.var(left_out))
    expected = np.exp(np.array(stats.t.interval(0.95, 11, centre, spread)) / 2)
    assert trial_interval(errors, reference) == pytest.approx(expected)


@pytest.mark.parametrize("interval", [trial_interval, block_interval])
@settings(derandomize=True, max_examples=25, deadline=None)
@given(seed=st.integers(0, 1000), power=st.integers(-250, 306))
def test_intervals_ignore_units_and_invert_with_the_pair(interval, seed, power):
    errors, reference = np.random.default_rng(seed).chisquare(2, (2, 400))
    low, high = interval(errors, reference)
    assert low < np.sqrt(errors.mean() / reference.mean()) < high
    swapped = interval(reference * 10.0**power, errors * 10.0**power)
    assert swapped == pytest.approx((1 / high, 1 / low))


def test_pairs_with_a_missing_side_are_left_out():
    errors, reference = np.random.default_rng(0).chisquare(2, (2, 30))
    expected = trial_interval(errors[2:], reference[2:])
    errors[0], reference[1] = np.nan, np.inf
    assert trial_interval(errors, reference) == expected


def test_too_little_to_go_by_gives_no_interval():
    assert trial_interval(np.array([2.0]), np.array([1.0])) is None
    assert trial_interval(np.ones(5), np.zeros(5)) is None
    assert block_interval(np.ones(15), np.ones(15)) is None


def test_one_huge_trial_makes_the_interval_wide_and_not_undefined():
    low, high = trial_interval(np.array([1e40, 1, 1, 1]), np.ones(4))
    assert low < 1 < high


def test_the_bootstrap_is_seeded_and_takes_a_million_rows():
    errors, reference = np.random.default_rng(0).chisquare(1, (2, 1_000_000))
    low, high = block_interval(errors, reference)
    assert (low, high) == block_interval(errors, reference) != block_interval(errors, reference, 1)
    # Each mean of χ² variables has a relative variance of 2/N, and the root halves the spread.
    assert np.log(high / low) == pytest.approx(2 * 1.96 * 1e-3, rel=0.15)
