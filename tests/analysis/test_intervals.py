"""How often a 95% interval holds the true value."""

import re

import numpy as np
import pytest
import scipy.stats
from support import ROOT

from barrierbench.analysis.intervals import interval

SEEDS, EXPERIMENTS = (2, 3, 5, 10), 4000


def two_normal(rng, shape):
    return [rng.normal(10, 1, shape), rng.normal(5, 1, shape)]


def failing(share):
    """A seed that fails earns about 2, and the others about 9."""
    return lambda rng, shape: [rng.normal(np.where(rng.random(shape) < share, 2, 9), 0.5)]


NORMAL = {
    "Normal": (lambda rng, shape: [rng.normal(10, 1, shape)], np.positive, 10),
    "Difference of two normal means": (two_normal, np.subtract, 5),
    "Ratio of two normal means": (two_normal, np.divide, 2),
}
OTHER = {
    "Skewed (exponential)": (lambda rng, shape: [rng.exponential(1, shape)], np.positive, 1),
    "Two peaks, with half of the seeds failing": (failing(0.5), np.positive, 5.5),
    "Two peaks, with one seed in ten failing": (failing(0.1), np.positive, 8.3),
}


def coverage(rng, seeds, draw, statistic, truth):
    experiments = zip(*draw(rng, (EXPERIMENTS, seeds)), strict=True)
    low, high = np.array([interval(samples, statistic) for samples in experiments]).T
    return 100 * np.mean((low <= truth) & (truth <= high))


@pytest.mark.parametrize("data", NORMAL | OTHER)
def test_the_coverage_is_what_the_manual_says(rng, data):
    found = [coverage(rng, seeds, *(NORMAL | OTHER)[data]) for seeds in SEEDS]
    manual = (ROOT / "docs" / "explanation" / "results.md").read_text().splitlines()
    (row,) = (line for line in manual if line.startswith(f"| {data} |"))
    assert found == pytest.approx([int(share) for share in re.findall(r"(\d+)%", row)], abs=1.5)
    if data in NORMAL:
        assert all(93 <= share <= 97 for share in found)


def test_an_interval_is_scipy_s_paired_or_welch_s_interval(rng):
    first, second = rng.normal(size=(2, 5))
    paired = scipy.stats.ttest_rel(first, second).confidence_interval()
    welch = scipy.stats.ttest_ind(first, second[:3], equal_var=False).confidence_interval()
    assert interval([first, second], np.subtract) == pytest.approx(paired)
    assert interval([first, second[:3]], np.subtract) == pytest.approx(welch)


@pytest.mark.parametrize("sample", [[], [1.0], [1.0, np.nan], [1.0, np.inf]])
def test_there_is_no_interval_without_two_finite_values(sample):
    assert np.isnan(interval([sample])).all()
