"""Uncertainty over seeds."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
import scipy.stats

from ..envs.system import Array

RESAMPLES = 10_000


def interval(
    samples: Sequence[Array], statistic: Callable[..., Array] = lambda mean: mean
) -> tuple[float, float]:
    """The 95% percentile bootstrap interval of a function of the samples' means.

    NaN unless every sample has two seeds or more.
    """
    if min(map(len, samples)) < 2:
        return np.nan, np.nan
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", scipy.stats.DegenerateDataWarning)
        bounds = scipy.stats.bootstrap(
            samples,
            lambda *drawn, axis: statistic(*(sample.mean(axis=axis) for sample in drawn)),
            n_resamples=RESAMPLES,
            method="percentile",
            rng=np.random.default_rng(0),
        ).confidence_interval
    return float(bounds.low), float(bounds.high)
