"""Observations in standard deviations from their running mean."""

import numpy as np
import torch

from ...compiler.kernels.jit import kernel
from ...envs.system import Array

CLIP = 5.0
"""In standard deviations. A number that has hardly varied so far would otherwise be huge."""
_COUNT, _MEAN, _SQUARES = range(3)


class Normaliser(torch.nn.Module):
    """Scales each number of an observation by the mean and the standard deviation seen so far.

    `statistics` has a column for each number, with the count, the mean and the sum of squared
    deviations. It is a buffer, so it is saved and copied with the weights.
    """

    statistics: torch.Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("statistics", torch.zeros((3, size), dtype=torch.float64))

    def forward(self, observations: Array, learn: bool = False) -> Array:
        """Returns the scaled rows as float32. With `learn`, they first enter the statistics."""
        statistics = self.statistics.numpy()
        rows = np.ascontiguousarray(observations, np.float64)
        if rows.ndim != 2 or rows.shape[1] != statistics.shape[1]:
            raise ValueError(f"need rows of {statistics.shape[1]} numbers, got {rows.shape}")
        if learn:
            _update_statistics(statistics, rows)
        return _standardise(statistics, rows)

    def standardise(self, rows: Array) -> Array:
        """Returns float64 rows of the right width as the networks take them."""
        return _standardise(self.statistics.numpy(), rows)

    def mean_and_std(self) -> tuple[Array, Array]:
        statistics = self.statistics.numpy()
        std = np.array([_std(column) for column in statistics.T])
        return statistics[_MEAN], std


class RecordingNormaliser(Normaliser):
    """Also keeps the latest step's raw observations, for a replay buffer.

    In each step a runner calls it twice: with `learn` for the observations on which the policy
    acts, and without for those that the step led to.
    """

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self._latest: dict[str, Array] = {}

    def forward(self, observations: Array, learn: bool = False) -> Array:
        # A copy, since an environment may write its next observations into the same array.
        self._latest["before" if learn else "after"] = np.array(observations, np.float64)
        return super().forward(observations, learn)

    def latest_step(self) -> tuple[Array, Array]:
        """Returns the raw observations before and after the latest step."""
        return self._latest["before"], self._latest["after"]


@kernel
def _update_statistics(statistics: Array, rows: Array) -> None:
    """Adds the rows by Welford's method, which stays accurate for a large mean."""
    for row, column in np.ndindex(rows.shape):
        running = statistics[:, column]
        value = rows[row, column]
        running[_COUNT] += 1
        deviation = value - running[_MEAN]
        running[_MEAN] += deviation / running[_COUNT]
        running[_SQUARES] += deviation * (value - running[_MEAN])


@kernel
def _std(running: Array) -> float:
    """Returns the standard deviation from one column of statistics, or 1 if nothing has varied."""
    if running[_SQUARES] > 0:
        return np.sqrt(running[_SQUARES] / running[_COUNT])
    return 1.0


@kernel
def _standardise(statistics: Array, rows: Array) -> Array:
    standard = np.empty(rows.shape, np.float32)
    for column in range(rows.shape[1]):
        mean = statistics[_MEAN, column]
        std = _std(statistics[:, column])
        for row in range(len(rows)):
            value = (rows[row, column] - mean) / std
            # Not min and max, which could drop a NaN.
            if value < -CLIP:
                value = -CLIP
            elif value > CLIP:
                value = CLIP
            standard[row, column] = value
    return standard
