"""A clock that kernels can read."""

import ctypes
from time import perf_counter_ns

import llvmlite.binding
import numba

from .jit import kernel

# Linked by name, since a kernel that held its address could not be cached. A call back into
# Python is slower than the C function, which newer Pythons no longer export.
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64)(perf_counter_ns)
_CLOCK = getattr(ctypes.pythonapi, "_PyTime_GetPerfCounter", _CALLBACK)
llvmlite.binding.add_symbol("barrierbench_ns", ctypes.cast(_CLOCK, ctypes.c_void_p).value)
_nanoseconds = numba.types.ExternalFunction("barrierbench_ns", numba.int64())


@kernel
def now() -> float:
    """`perf_counter`, for kernels."""
    return 1e-9 * _nanoseconds()
