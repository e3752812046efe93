"""A clock that kernels can read too, and that stands still while Numba compiles or loads code."""

import ctypes
from time import perf_counter, perf_counter_ns
from typing import Any

import llvmlite.binding
import numba
from numba.core import event
from numba.extending import overload

from .jit import CALLEE

# Linked by name, since a kernel that held its address could not be cached. A call back into
# Python is slower than the C function, which newer Pythons no longer export.
_CALLBACK = ctypes.CFUNCTYPE(ctypes.c_int64)(perf_counter_ns)
_CLOCK = getattr(ctypes.pythonapi, "_PyTime_GetPerfCounter", _CALLBACK)
llvmlite.binding.add_symbol("barrierbench_ns", ctypes.cast(_CLOCK, ctypes.c_void_p).value)
_nanoseconds = numba.types.ExternalFunction("barrierbench_ns", numba.int64())


class _Compiling(event.Listener):
    """Adds up the time for which Numba's compiler is locked. It locks again for each callee."""

    seconds = _started = 0.0
    _depth = 0

    def on_start(self, event: Any) -> None:
        if self._depth == 0:
            self._started = perf_counter()
        self._depth += 1

    def on_end(self, event: Any) -> None:
        self._depth -= 1
        if self._depth == 0:
            self.seconds += perf_counter() - self._started


_compiling = _Compiling()
event.register("numba:compiler_lock", _compiling)


def compiling_seconds() -> float:
    """Returns the time that this process has spent compiling or loading kernels."""
    return _compiling.seconds


def now() -> float:
    """Seconds since some moment. Compare a kernel's readings only with those of the same call."""
    return perf_counter() - _compiling.seconds


@overload(now, strict=False, jit_options=CALLEE | {"forceinline": True})
def _now_in_kernels() -> Any:
    """Nothing compiles while a kernel runs."""
    return lambda: 1e-9 * _nanoseconds()
