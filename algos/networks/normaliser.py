"""Observations in standard deviations from their running mean."""

import numpy as np
import torch

from ...compiler.kernels.jit import kernel
from ...envs.system import Array

CLIP = 5.0
"""In standard deviations. A number that has hardly varied so far would otherwise be huge."""
_COUNT, _MEAN, _SQUARES = range(3)


class Normaliser(torch.nn.Module):
    """Its statistics are a buffer, so they go wherever the weights go."""

    statistics: torch.Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.register_buffer("statistics", torch.zeros((3, size), dtype=torch.float64))

    def forward(self, observations: Array, learn: bool = False) -> Array:
        statistics = self.statistics.numpy()
        rows = np.ascontiguousarray(observations, np.float64)
        if rows.ndim != 2 or rows.shape[1] != statistics.shape[1]:
            raise ValueError(f"need rows of {statistics.shape[1]} numbers, got {rows.shape}")
        if learn:
            _learn(statistics, rows)
        return _standardise(statistics, rows)

    def standardise(self, rows: Array) -> Array:
        """Returns float64 rows of the right width as the networks take them."""
        return _standardise(self.statistics.numpy(), rows)

    def mean_and_std(self) -> tuple[Array, Array]:
        statistics = self.statistics.numpy()
        return statistics[_MEAN], np.array([_spread(of_column) for of_column in statistics.T])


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
def _learn(statistics: Array, rows: Array) -> None:
    """Welford's update."""
    for row, column in np.ndindex(rows.shape):
        of_column, value = statistics[:, column], rows[row, column]
        of_column[_COUNT] += 1
        offset = value - of_column[_MEAN]
        of_column[_MEAN] += offset / of_column[_COUNT]
        of_column[_SQUARES] += offset * (value - of_column[_MEAN])


@kernel
def _spread(of_column: Array) -> float:
    return np.sqrt(of_column[_SQUARES] / of_column[_COUNT]) if of_column[_SQUARES] > 0 else 1.0


@kernel
def _standardise(statistics: Array, rows: Array) -> Array:
    standard = np.empty(rows.shape, np.float32)
    for column in range(rows.shape[1]):
        of_column = statistics[:, column]
        spread = _spread(of_column)
        for row in range(len(rows)):
            value = (rows[row, column] - of_column[_MEAN]) / spread
            # Not min and max, which could drop a NaN.
            standard[row, column] = -CLIP if value < -CLIP else CLIP if value > CLIP else value
    return standard
