"""The `kernel` decorator: Numba compilation with a cache that follows the code."""

import itertools
import secrets
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.bytecode import FunctionIdentity

from .cache import KernelCache

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "forceinline": True, "no_cfunc_wrapper": True}

# Numba numbers its symbols from 1 in every process. Machine code that two processes cached could
# then share a name, and one system's search would be linked to another's barrier.
FunctionIdentity._unique_ids = itertools.count(secrets.randbits(60))


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, with IEEE arithmetic: no fastmath, and x / 0 does not raise."""
    compiled = numba.njit(**_OPTIONS | options)(function)
    if not numba.config.DISABLE_JIT:
        compiled._cache = KernelCache(compiled)
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """A kernel with so much work for each call that inlining it would only slow compilation."""
    return kernel(function, forceinline=False)


def fused(function: Function) -> Function:
    """A kernel in which a·b + c may be rounded once. For networks, never for barriers."""
    return kernel(function, fastmath={"contract"})
