"""Tells whether observations have a scale that float32 can hold and a network can learn from."""

import numpy as np

from ..system import Array

_LARGE_SIZE = 30.0
_SMALL_STD = 0.003
FLOAT32_RANGE = 1e5
"""A float32 this many times larger than its standard deviation has only two digits to vary in."""


def is_too_coarse(observations: Array) -> bool:
    """Returns whether a column is so far from 0 that float32 may have rounded its changes away."""
    size = np.abs(observations).max(axis=0)
    std = observations.std(axis=0, dtype=np.float64)
    # A column that seems constant may only have been rounded so.
    std = np.where(std > 0, std, 1.0)
    return bool((size > FLOAT32_RANGE * std).any())


def odd_scale(observations: Array) -> str | None:
    """Returns advice, if rows of observations would saturate a tanh network or hardly move it."""
    observations = observations.astype(np.float64)
    size = np.sqrt(np.mean(observations**2, axis=0)).max()
    std = observations.std(axis=0).max()
    if size > _LARGE_SIZE:
        found = f"are as large as {size:.2g}"
    elif 0 < std < _SMALL_STD:
        found = f"vary by only {std:.1g}"
    else:
        return None
    return (
        f"observations {found}, and the networks learn best from order 1: "
        "set normalise_observations: true"
    )


def wrapper_normaliser_warning(name: str) -> str:
    """Returns the advice for an environment that normalises its observations with a wrapper."""
    return (
        f"{name} normalises its observations with a wrapper such as NormalizeObservation. A new "
        "copy of the environment lacks its statistics, so a loaded policy would misread it: "
        "leave the wrapper out, and set normalise_observations: true"
    )
