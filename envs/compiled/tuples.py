"""Conversions between the arrays that loops hold and the tuples that a user's functions take.

Each works in plain Python and, through an overload, inside a kernel.
"""

import functools
from collections.abc import Callable
from typing import Any

from numba import types
from numba.extending import overload


@functools.cache
def floats(count: int | None, what: str) -> Callable[[Any], Any]:
    """Returns a function that makes `count` floats of a number, a tuple, a list or an array.

    Tuples cannot be changed or read past their end, and stay in registers.
    """
    wrong_size = f"{what} must give {count} numbers"

    def convert(values: Any) -> Any:
        converted = tuple(map(float, values if hasattr(values, "__len__") else [values]))
        if count not in (None, len(converted)):
            raise ValueError(wrong_size)
        return converted

    @overload(convert, strict=False, jit_options={"forceinline": True})
    def compiled(values: Any) -> Any:
        if isinstance(values, types.Number | types.Boolean):
            length = "1"
            items = ["values"]
        else:
            size = len(values) if isinstance(values, types.BaseTuple) else count
            if size is None:
                return lambda values: values
            length = "len(values)"
            items = [f"values[{index}]" for index in range(size)]
        # Numba has no loop that builds a tuple, so the source is spelled out.
        source = f"""def spelled(values):
            if {length} != {count or len(items)}:
                raise ValueError(wrong_size)
            return ({"".join(f"1.0 * {item}, " for item in items)})"""
        scope: dict[str, Any] = {"wrong_size": wrong_size, "__name__": __name__}
        exec(source, scope)
        return scope["spelled"]

    vars(convert)["makes_floats"] = True  # For the tracer.
    return convert


@functools.cache
def tuple_from_array(count: int) -> Callable[[Any], Any]:
    """Returns a function that makes a tuple of an array's first `count` numbers.

    It leaves anything but an array as it is.
    """
    as_floats = floats(count, "the slice for step")

    def convert(values: Any) -> Any:
        return as_floats(values[:count]) if hasattr(values, "ndim") else values

    @overload(convert, strict=False, jit_options={"forceinline": True})
    def compiled(values: Any) -> Any:
        if isinstance(values, types.Array):
            return lambda values: as_floats(values[:count])
        return lambda values: values

    vars(convert)["first_of_array"] = count  # For the tracer.
    return convert


def private(values: Any) -> Any:
    """Returns a copy of an array, which its taker may change. A tuple needs none."""
    return values.copy() if hasattr(values, "copy") else values


@overload(private, strict=False, jit_options={"forceinline": True})
def _private(values: Any) -> Any:
    if isinstance(values, types.Array):
        return lambda values: values.copy()
    return lambda values: values


vars(private)["copies_arrays"] = True  # For the tracer, whose states are tuples.
