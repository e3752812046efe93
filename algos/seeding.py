"""Random streams. Training never draws from a global one."""

import numpy as np


def stream(seed: int | None, purpose: str) -> np.random.Generator:
    """A generator that is independent of those for other seeds and other purposes."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode())))
