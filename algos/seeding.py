"""Random streams. Our own code never draws from a global one, but a user's may."""

import contextlib

import numpy as np

from ..envs.global_generators import seeded_globals


def stream(seed: int | None, purpose: str) -> np.random.Generator:
    """Returns a generator that is independent of those for other seeds and other purposes.

    Args:
        seed: The trial's, or None for numbers that do not repeat.
        purpose: Any text, such as "actions". Rewording it changes the numbers.
    """
    sequence = np.random.SeedSequence(seed, spawn_key=tuple(purpose.encode()))
    return np.random.default_rng(sequence)


def seed_for(seed: int | None, purpose: str) -> int:
    """Returns a seed below 2³² for code that takes no generator. The arguments are `stream`'s."""
    return int(stream(seed, purpose).integers(2**32))


def globals_for(seed: int | None, purpose: str) -> contextlib.AbstractContextManager[None]:
    """Returns a block in which the global generators depend on the seed and the purpose alone.

    They therefore need no place in a checkpoint. The arguments are `stream`'s.
    """
    return seeded_globals(seed_for(seed, f"global generators for {purpose}"))
