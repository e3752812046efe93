"""The random generators that a whole process shares, from which a user's code may draw."""

import contextlib
import random
import sys
from collections.abc import Iterator

import numpy as np

from ..compiler.kernels.jit import kernel


@contextlib.contextmanager
def seeded_globals(seed: int) -> Iterator[None]:
    """Within the block, those of Python, NumPy, Numba and torch start from this seed, below 2³².

    Afterwards the caller's go on as if nothing had happened, except Numba's, which cannot be read.
    """
    with contextlib.ExitStack() as afterwards:
        afterwards.callback(random.setstate, random.getstate())
        afterwards.callback(np.random.set_state, np.random.get_state())  # noqa: NPY002
        if torch := sys.modules.get("torch"):
            afterwards.callback(torch.set_rng_state, torch.get_rng_state())
            torch.default_generator.manual_seed(seed)
        random.seed(seed)
        np.random.seed(seed)  # noqa: NPY002
        _seed_compiled_code(seed)
        yield


@kernel
def _seed_compiled_code(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
