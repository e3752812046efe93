"""The `kernel` decorator: Numba compilation with a cache that follows the code."""

import itertools
import secrets
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.bytecode import FunctionIdentity

from .cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Numba numbers its symbols from 1 in every process. Machine code that two processes cached could
# then share a name, and one system's search would be linked to another's barrier.
FunctionIdentity._unique_ids = itertools.count(secrets.randbits(60))


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, with IEEE arithmetic: no fastmath, and x / 0 does not raise."""
    compiled = numba.njit(error_model="numpy", forceinline=True, **options)(function)
    if not numba.config.DISABLE_JIT:
        compiled._cache = KernelCache(compiled)
    return cast(Function, compiled)
