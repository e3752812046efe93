"""The `kernel` decorator: Numba compilation with a cache that follows the code."""

import itertools
import secrets
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.bytecode import FunctionIdentity

from .cache import KernelCache
from .callees import Kernel

Function = TypeVar("Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "nopython": True,
    "forceinline": True,
    "no_cfunc_wrapper": True,
    "error_model": "numpy",
}

# Numba numbers its symbols from 1 in every process. Machine code that two processes cached could
# then share a name, and one system's search would be linked to another's barrier.
FunctionIdentity._unique_ids = itertools.count(secrets.randbits(60))


def kernel(function: Function, **options: Any) -> Function:
    """Compile on first use, with IEEE arithmetic: no fastmath, and x / 0 does not raise."""
    if numba.config.DISABLE_JIT:
        return function
    compiled = Kernel(function, targetoptions=_OPTIONS | options)
    compiled._cache = KernelCache(compiled)
    return cast(Function, compiled)


def subroutine(function: Function) -> Function:
    """A kernel with so much work for each call that inlining it would only slow compilation."""
    return kernel(function, forceinline=False)


def fused(function: Function) -> Function:
    """A kernel in which a·b + c may be rounded once. For networks, never for barriers."""
    return kernel(function, fastmath={"contract"})
