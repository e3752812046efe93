"""Confidence intervals. tests/slow/test_coverage.py has the larger simulations."""

import numpy as np
import pytest
import scipy.stats

from barrierbench.analysis.intervals import (
    interquartile_mean,
    interval,
    mean_and_interval,
    share_of_wins,
)


@pytest.mark.parametrize(
    ("estimate", "truth"),
    [
        (lambda first, second: mean_and_interval(first), 0),
        (lambda first, second: interquartile_mean(first), 0),
        (lambda first, second: share_of_wins([(first, second)]), 0.5),
    ],
)
def test_an_interval_holds_the_truth_in_about_95_of_100_experiments(estimate, truth, rng):
    experiments = rng.normal(size=(1500, 2, 10))
    _, low, high = np.array([estimate(first, second) for first, second in experiments]).T
    assert 0.925 <= np.mean((low <= truth) & (truth <= high)) <= 0.975


def test_an_interval_is_scipy_s_paired_or_welch_s_interval(rng):
    first, second = rng.normal(size=(2, 5))
    paired = scipy.stats.ttest_rel(first, second).confidence_interval()
    welch = scipy.stats.ttest_ind(first, second[:3], equal_var=False).confidence_interval()
    assert interval([first, second], np.subtract) == pytest.approx(paired)
    assert interval([first, second[:3]], np.subtract) == pytest.approx(welch)


@pytest.mark.parametrize("sample", [[], [1.0], [1.0, np.nan], [1.0, np.inf]])
def test_there_is_no_interval_without_two_finite_values(sample):
    assert np.isnan(interval([sample])).all()
