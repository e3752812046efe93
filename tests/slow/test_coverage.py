"""How often a 95% interval holds the true value, in the simulations that the manual reports."""

import re

import numpy as np
import pytest
import scipy.stats
from support import ROOT

from barrierbench.analysis.intervals import interquartile_mean, interval, share_of_wins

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
def test_the_coverage_of_a_mean_is_what_the_manual_says(rng, data):
    found = [coverage(rng, seeds, *(NORMAL | OTHER)[data]) for seeds in SEEDS]
    manual = (ROOT / "docs" / "explanation" / "results.md").read_text().splitlines()
    (row,) = (line for line in manual if line.startswith(f"| {data} |"))
    assert found == pytest.approx([int(share) for share in re.findall(r"(\d+)%", row)], abs=1.5)
    if data in NORMAL:
        assert all(93 <= share <= 97 for share in found)


def wins(tasks, shift):
    def draw(rng, seeds):
        pairs = rng.normal([[shift], [0]], 1, (tasks, 2, seeds))
        return share_of_wins(list(map(tuple, pairs)))

    return draw, scipy.stats.norm.cdf(shift / np.sqrt(2))


STATISTICS = {
    "Interquartile mean, normal": (lambda rng, n: interquartile_mean(rng.normal(size=n)), 0),
    "Probability of improvement of 0.5": wins(1, 0),
    "Probability of improvement of 0.92": wins(1, 2),
    "The same over three tasks": wins(3, 2),
}


@pytest.mark.parametrize("name", STATISTICS)
def test_the_coverage_of_the_other_statistics_is_what_the_manual_says(name, rng):
    draw, truth = STATISTICS[name]
    found = []
    for seeds in (3, 5, 6, 10, 20):
        _, low, high = np.array([draw(rng, seeds) for _ in range(2000)]).T
        found += [] if np.isnan(low).all() else [100 * np.mean((low <= truth) & (truth <= high))]
    print(name, found)
    manual = (ROOT / "docs" / "how-to" / "analysis.md").read_text().splitlines()
    (row,) = (line for line in manual if line.startswith(f"| {name} |"))
    assert found == pytest.approx([int(share) for share in re.findall(r"(\d+)%", row)], abs=1.5)
    assert min(found) >= 92.5
