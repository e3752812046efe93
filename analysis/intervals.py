"""Confidence intervals over seeds, which are right for few seeds."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.special
from numpy.typing import NDArray

Array = NDArray[Any]
CONFIDENCE = 0.95
_NUDGE = 1e-6
FEWEST_FOR_IQM = 6
"""With fewer seeds, so few are left after trimming that the interval covers too seldom."""


def interval(
    samples: Sequence[Array],
    statistic: Callable[..., Array] = lambda mean: mean,
    confidence: float = CONFIDENCE,
) -> tuple[float, float]:
    """The interval of a smooth function of the samples' means, such as a difference or a ratio.

    Samples of equal length are paired by position, as the runs of one seed are. For normal data and
    a linear function the interval is then exact, whatever the variances. Others get Welch's
    approximation. It is NaN unless every sample has two values or more, all finite.
    """
    samples = [np.asarray(sample, np.float64) for sample in samples]
    if not all(len(sample) >= 2 and np.isfinite(sample).all() for sample in samples):
        return np.nan, np.nan
    means = np.array([sample.mean() for sample in samples])
    value = float(statistic(*means))

    # What each seed adds to the statistic, to first order.
    gradient = _gradient(statistic, means, np.array([np.abs(sample).max() for sample in samples]))
    effects = [
        slope * (sample - sample.mean()) for slope, sample in zip(gradient, samples, strict=True)
    ]
    if len({len(sample) for sample in samples}) == 1:
        effects = [np.sum(effects, axis=0)]
    variances = np.array([effect.var(ddof=1) / len(effect) for effect in effects])
    if variances.sum() == 0:
        return value, value
    shares = variances / variances.sum()
    freedom = 1 / np.sum(shares**2 / [len(effect) - 1 for effect in effects])
    quantile = scipy.special.stdtrit(freedom, (1 + confidence) / 2)
    half_width = float(quantile * np.sqrt(variances.sum()))
    return value - half_width, value + half_width


def _gradient(statistic: Callable[..., Array], means: Array, sizes: Array) -> list[float]:
    steps = np.diag(_NUDGE * np.where(sizes > 0, sizes, 1.0))
    rises = [statistic(*(means + step)) - statistic(*(means - step)) for step in steps]
    return [float(rise) / (2 * step.sum()) for rise, step in zip(rises, steps, strict=True)]


def interquartile_mean(sample: Array) -> tuple[float, float, float]:
    """The mean of the middle half, with the interval of Tukey and McLaughlin (1963)."""
    ordered = np.sort(np.asarray(sample, np.float64))
    count = len(ordered)
    middle = ordered[count // 4 : count - count // 4]
    value = float(middle.mean()) if count else np.nan
    if count < FEWEST_FOR_IQM or not np.isfinite(middle).all():
        return value, np.nan, np.nan
    winsorised = ordered.clip(middle[0], middle[-1])
    variance = winsorised.var() * count / (len(middle) * (len(middle) - 1))
    half_width = scipy.special.stdtrit(len(middle) - 1, (1 + CONFIDENCE) / 2) * np.sqrt(variance)
    return value, float(value - half_width), float(value + half_width)


def share_of_wins(pairs: Sequence[tuple[Array, Array]]) -> tuple[float, float, float]:
    """How often a value of the first sample exceeds one of the second, as a mean over the pairs.

    A tie counts half. The interval has all shares from which the one found is within 1.96 standard
    errors, with Newcombe's (2006) variance. A bootstrap would have no width where every run wins.
    """
    shares = [np.mean(np.sign(first[:, None] - second) + 1) / 2 for first, second in pairs]
    value = float(np.mean(shares))
    if any(len(sample) < 2 for pair in pairs for sample in pair):
        return value, np.nan, np.nan
    share = np.linspace(0, 1, 2001)
    variance = np.zeros_like(share)
    for first, second in pairs:
        others = (len(first) + len(second)) / 2 - 1
        dependence = 1 + others * ((1 - share) / (2 - share) + share / (1 + share))
        variance += share * (1 - share) * dependence / (len(first) * len(second) * len(pairs) ** 2)
    reach = scipy.special.ndtri((1 + CONFIDENCE) / 2) * np.sqrt(variance)
    # With few seeds the share takes few values, so the interval reaches half a step farther.
    reach += np.mean([0.5 / (len(first) * len(second)) for first, second in pairs]) / len(pairs)
    held = [value, *share[np.abs(share - value) <= reach]]
    return value, float(min(held)), float(max(held))
