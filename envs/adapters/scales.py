"""Whether observations have a scale that float32 can hold, and that a network can learn from."""

import numpy as np

from ..system import Array

_LARGE, _SMALL = 30.0, 0.003
FLOAT32_RANGE = 1e5
"""A float32 that is this many times larger than its spread has only two digits left to vary in."""


def is_too_coarse(observations: Array) -> bool:
    """Whether an observation is so far from 0 that float32 may have rounded its changes away."""
    size = np.abs(observations).max(axis=0)
    spread = observations.std(axis=0, dtype=np.float64)
    return bool((size > FLOAT32_RANGE * np.where(spread > 0, spread, 1.0)).any())


def odd_scale(observations: Array) -> str | None:
    """Advice, if rows of observations would saturate a tanh network or hardly move it."""
    observations = observations.astype(np.float64)
    size = np.sqrt(np.mean(observations**2, axis=0)).max()
    spread = observations.std(axis=0).max()
    if size > _LARGE:
        found = f"are as large as {size:.2g}"
    elif 0 < spread < _SMALL:
        found = f"vary by only {spread:.1g}"
    else:
        return None
    return (
        f"observations {found}, and the networks learn best from order 1: "
        "set normalise_observations: true"
    )


def wrapper_normaliser_warning(name: str) -> str:
    return (
        f"{name} normalises its observations with a wrapper such as NormalizeObservation. A new "
        "copy of the environment lacks its statistics, so a loaded policy would misread it: "
        "leave the wrapper out, and set normalise_observations: true"
    )
