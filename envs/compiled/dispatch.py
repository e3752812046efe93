"""How code that is written once for all systems finds the kernels of one.

A kernel takes the parameter record `p` first, and the record's type stands for its system's code.
Numba compiles a function anew for each type of its arguments. So a loop that calls
`by_system("step")` gets machine code for each system, with that system's `step` inlined.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import numba
import numpy as np
from numba.extending import overload

from ...compiler.kernels.arrays import Record
from ...compiler.kernels.fingerprint import fingerprint
from ...compiler.kernels.jit import CALLEE
from ..system import Array

Kernels = Mapping[str, Callable[..., Any]]

_KERNELS_BY_RECORD: dict[Any, Kernels] = {}


def make_record(numbers: Mapping[str, float], kernels: Kernels) -> Array:
    """Returns a one-row structured array. Kernels take it, so a new value compiles nothing."""
    fields: Any = tuple((name, type(value)) for name, value in numbers.items())
    return np.array([(*numbers.values(), 0.0)], _record_type(fields, tuple(kernels.items())))


@functools.cache
def _record_type(fields: tuple[Any, ...], kernels: tuple[Any, ...]) -> np.dtype:
    """Returns the record's type, with one more field that is named after the kernels' code.

    So the type stands for this very code, in this process and in the cache, even where two systems
    have the same parameters.
    """
    dtype = np.dtype([*fields, (f"kernels_{fingerprint(kernels)}", float)], align=True)
    _KERNELS_BY_RECORD[numba.from_dtype(dtype)] = dict(kernels)
    return dtype


def numbers_of(record: Any) -> dict[str, Any]:
    """Returns the parameters in a record, without the last field, which names its kernels."""
    return dict(zip(record.dtype.names[:-1], record[0].item()))


def kernels_of(p: Record) -> Kernels:
    return _KERNELS_BY_RECORD[numba.from_dtype(p.dtype)]


def by_system(name: str) -> Callable[..., Any]:
    """Returns a function for use in kernels, which calls the kernel `name` of p's system."""

    def call(p: Record, *arguments: Any) -> Any:
        return kernels_of(p)[name](p, *arguments)

    @overload(call, strict=False, jit_options=CALLEE | {"forceinline": True})
    def choose(p: Record, *arguments: Any) -> Callable[..., Any]:
        chosen = _KERNELS_BY_RECORD[p][name]
        return lambda p, *arguments: chosen(p, *arguments)

    vars(call)["kernel_name"] = name  # For the tracer.
    return call
