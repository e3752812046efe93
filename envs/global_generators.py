"""The random generators that a whole process shares, from which a user's code may draw."""

import contextlib
import random
import sys
from collections.abc import Iterator

import numpy as np

from ..compiler.kernels.jit import kernel


def seed_globals(seed: int) -> None:
    """Seeds the generators of Python, NumPy, Numba and torch. The seed must be below 2³²."""
    # A program that has not imported torch cannot draw from it, and need not wait for it to load.
    torch = sys.modules.get("torch")
    if torch:
        torch.default_generator.manual_seed(seed)
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    _seed_compiled_code(seed)


@contextlib.contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Calls `seed_globals` for the length of a block.

    Afterwards the generators go on as if nothing had happened, except Numba's, whose state cannot
    be read.
    """
    with contextlib.ExitStack() as afterwards:
        afterwards.callback(random.setstate, random.getstate())
        afterwards.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        torch = sys.modules.get("torch")
        if torch:
            afterwards.callback(torch.set_rng_state, torch.get_rng_state())
        seed_globals(seed)
        yield


@kernel
def _seed_compiled_code(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
