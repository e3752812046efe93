"""Random streams. Our own code never draws from a global one, but a user's may."""

import contextlib

import numpy as np

from ..envs.global_generators import seeded_globals


def stream(seed: int | None, purpose: str) -> np.random.Generator:
    """A generator that is independent of those for other seeds and other purposes."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode())))


def seed_for(seed: int | None, purpose: str) -> int:
    return int(stream(seed, purpose).integers(2**32))


def globals_for(seed: int | None, purpose: str) -> contextlib.AbstractContextManager[None]:
    """Within the block, the global generators depend on the seed and the purpose alone. So they
    need no place in a checkpoint."""
    return seeded_globals(seed_for(seed, f"global generators for {purpose}"))
