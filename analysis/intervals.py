"""Confidence intervals over seeds, which are right for few seeds."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import NDArray

Array = NDArray[Any]
CONFIDENCE = 0.95
FEWEST_FOR_IQM = 6
"""With fewer seeds, so few are left after trimming that the interval covers too seldom."""
_RELATIVE_STEP = 1e-6
"""The step of a central difference, as a share of a sample's largest value."""


def mean_and_interval(sample: Array) -> tuple[float, float, float]:
    """Returns a sample's mean, and the ends of its t-interval."""
    mean = float(sample.mean()) if len(sample) else np.nan
    low, high = interval([sample])
    return mean, low, high


def interval(
    samples: Sequence[Array],
    statistic: Callable[..., Array] = lambda mean: mean,
    confidence: float = CONFIDENCE,
) -> tuple[float, float]:
    """Returns the t-interval of a smooth function of the samples' means, by the delta method.

    Args:
        samples: Those of equal length are paired by position, as the runs of one seed are. For
            normal data and a linear function the interval is then exact, whatever the variances.
            Others get Welch's approximation.
        statistic: Takes each sample's mean, and gives their difference or ratio, for example.
        confidence: The share of experiments in which the interval is to hold the true value.

    Returns:
        Its two ends. They are NaN unless every sample has two values or more, all finite.
    """
    samples = [np.asarray(sample, np.float64) for sample in samples]
    if not all(len(sample) >= 2 and np.isfinite(sample).all() for sample in samples):
        return np.nan, np.nan
    means = np.array([sample.mean() for sample in samples])
    value = float(statistic(*means))

    # What each seed adds to the statistic, to first order.
    magnitudes = np.array([np.abs(sample).max() for sample in samples])
    gradient = _gradient(statistic, means, magnitudes)
    effects = [
        derivative * (sample - sample.mean())
        for derivative, sample in zip(gradient, samples, strict=True)
    ]
    are_paired = len({len(sample) for sample in samples}) == 1
    if are_paired:
        effects = [np.sum(effects, axis=0)]
    variances = np.array([effect.var(ddof=1) / len(effect) for effect in effects])
    if variances.sum() == 0:
        return value, value

    # The Welch–Satterthwaite equation. For one sample of n values it gives n − 1.
    shares = variances / variances.sum()
    degrees_of_freedom = 1 / np.sum(shares**2 / [len(effect) - 1 for effect in effects])
    half_width = _half_width(variances.sum(), degrees_of_freedom, confidence)
    return value - half_width, value + half_width


def _gradient(statistic: Callable[..., Array], means: Array, magnitudes: Array) -> list[float]:
    """Returns the statistic's derivative by each mean, from central differences."""
    step_sizes = _RELATIVE_STEP * np.where(magnitudes > 0, magnitudes, 1.0)
    gradient = []
    for size, step in zip(step_sizes, np.diag(step_sizes), strict=True):
        difference = statistic(*(means + step)) - statistic(*(means - step))
        gradient.append(float(difference) / (2 * size))
    return gradient


def _half_width(variance: float, degrees_of_freedom: float, confidence: float) -> float:
    """Returns half the width of Student's interval, for an estimate that has this variance."""
    quantile = scipy.special.stdtrit(degrees_of_freedom, (1 + confidence) / 2)
    return float(quantile * np.sqrt(variance))


def interquartile_mean(sample: Array) -> tuple[float, float, float]:
    """Returns the mean of the middle half, and its interval by Tukey and McLaughlin (1963)."""
    ordered = np.sort(np.asarray(sample, np.float64))
    count = len(ordered)
    middle = ordered[count // 4 : count - count // 4]
    value = float(middle.mean()) if count else np.nan
    if count < FEWEST_FOR_IQM or not np.isfinite(middle).all():
        return value, np.nan, np.nan
    # For the variance, each value that was trimmed counts as the nearest one that was kept.
    winsorised = ordered.clip(middle[0], middle[-1])
    variance = winsorised.var() * count / (len(middle) * (len(middle) - 1))
    half_width = _half_width(variance, len(middle) - 1, CONFIDENCE)
    return value, value - half_width, value + half_width


def share_of_wins(pairs: Sequence[tuple[Array, Array]]) -> tuple[float, float, float]:
    """Returns how often a value of one sample exceeds a value of another, and the interval's ends.

    A tie counts half. The interval is a score interval: it holds each true share from which the
    one found is within 1.96 standard errors. A bootstrap would have no width where every run wins.

    Args:
        pairs: The two samples of each task. The share is a mean over the tasks.
    """
    shares = []
    for first, second in pairs:
        # 2 for a win, 1 for a tie and 0 for a loss, for each run against each run.
        points = np.sign(first[:, None] - second) + 1
        shares.append(np.mean(points) / 2)
    value = float(np.mean(shares))
    if any(len(sample) < 2 for pair in pairs for sample in pair):
        return value, np.nan, np.nan

    true_shares = np.linspace(0, 1, 2001)
    standard_errors = np.sqrt(_variance_of_share(true_shares, pairs))
    half_widths = scipy.special.ndtri((1 + CONFIDENCE) / 2) * standard_errors
    # With few seeds the share takes few values, so the interval reaches half a step farther.
    half_steps = [0.5 / (len(first) * len(second)) for first, second in pairs]
    half_widths += np.mean(half_steps) / len(pairs)
    plausible = [value, *true_shares[np.abs(true_shares - value) <= half_widths]]
    return value, float(min(plausible)), float(max(plausible))


def _variance_of_share(share: Array, pairs: Sequence[tuple[Array, Array]]) -> Array:
    """Returns the variance of the share that is found, for each true `share` (Newcombe, 2006)."""
    variance = np.zeros_like(share)
    for first, second in pairs:
        # Comparisons that have a run in common are correlated, which inflates a binomial variance.
        other_runs = (len(first) + len(second)) / 2 - 1
        inflation = 1 + other_runs * ((1 - share) / (2 - share) + share / (1 + share))
        comparisons = len(first) * len(second)
        variance += share * (1 - share) * inflation / (comparisons * len(pairs) ** 2)
    return variance
