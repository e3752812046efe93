"""The `kernel` decorator: Numba compilation with a cache that follows the code."""

import warnings
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

from ...common.inputs import InputError
from .cache import KernelFiles
from .fingerprint import internals

if numba.config.DISABLE_JIT:
    raise InputError(
        "NUMBA_DISABLE_JIT is set, and barrierbench's networks exist only as compiled code: unset "
        "it. To step through your own system in a debugger, set BARRIERBENCH_PYTHON=1"
    )
if internals is None:
    warnings.warn(
        f"barrierbench was not tested with Numba {numba.__version__}, so it keeps no compiled "
        "code, and every process takes a minute or more to start",
        stacklevel=1,
    )

Function = TypeVar("Function", bound=Callable[..., Any])
CALLEE: dict[str, Any] = internals.CALLEE if internals else {}
"""Numba's options for a function that only kernels call, such as the body of an overload."""
_OPTIONS: dict[str, Any] = {"nopython": True, "forceinline": True, "error_model": "numpy"}


def kernel(function: Function, **options: Any) -> Function:
    """Compiles on first use, with IEEE arithmetic: no fastmath, and x / 0 does not raise."""
    if internals is None:
        return cast(Function, numba.jit(function, **_OPTIONS | options))
    return cast(Function, internals.Kernel(function, _OPTIONS | options, KernelFiles))


def subroutine(function: Function) -> Function:
    """Makes a kernel with so much work for each call that inlining would only slow compiling."""
    return kernel(function, forceinline=False)


def fused(function: Function) -> Function:
    """Makes a kernel in which a·b + c may be rounded once. For networks, never for barriers."""
    return kernel(function, fastmath={"contract"})


def jitable(function: Function) -> Function:
    """Lets kernels call a function, which stays plain Python where Python calls it."""
    return cast(Function, register_jitable(**CALLEE, forceinline=True)(function))


def as_python(compiled: Function) -> Function:
    """Returns the function from which a kernel was made."""
    return cast(Any, compiled).py_func
