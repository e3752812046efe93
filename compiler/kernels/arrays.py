"""Operations on rows of numbers, for which Numba's own are slow to compile or to run."""

from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic, overload
from numpy.typing import NDArray

from .jit import CALLEE, kernel

Array = NDArray[Any]
"""A NumPy array, for type annotations."""
Row = Any
"""One state, control or world inside a kernel: a tuple or a 1-D array of float64."""
Record = Any
"""A system's parameters inside a kernel, always called `p`. Its fields differ for each system."""


@intrinsic
def borrowed(typing: Any, argument: Any) -> Any:
    """Returns the same array inside a kernel, but neither it nor its views count references.

    Counting is atomic, and took a fifth of a step of PPO. Use this only on an argument of the
    function at hand, whose caller keeps the memory alive, and return no view of the result.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        view = context.make_array(argument)(context, builder, values[0])
        view.meminfo = view.meminfo.type(None)
        return view._getvalue()

    return argument(argument), generate


@kernel
def take(values: Array, rows: Array) -> Array:
    """`values[rows]`, as a copy."""
    taken = np.empty((len(rows), values.shape[1]), values.dtype)
    for slot in range(len(rows)):
        # Unsigned, so that Numba adds no test for a negative index, and the copy vectorises.
        row = np.uint64(rows[slot])
        for column in range(np.uint64(values.shape[1])):
            taken[slot, column] = values[row, column]
    return taken


@kernel
def put(target: Array, rows: Array, values: Array) -> None:
    """`target[rows] = values`."""
    if values.shape != (len(rows), target.shape[1]):
        raise ValueError("the values do not fit the rows")
    for slot in range(len(rows)):
        for axis in range(target.shape[1]):
            target[rows[slot], axis] = values[slot, axis]


@kernel
def choose(condition: Array, if_true: Array, if_false: Array) -> Array:
    """`np.where` for whole rows."""
    chosen = np.empty_like(if_true)
    for row in range(len(chosen)):
        for axis in range(chosen.shape[1]):
            chosen[row, axis] = if_true[row, axis] if condition[row] else if_false[row, axis]
    return chosen


@kernel
def clip(values: Array, low: Array, high: Array) -> Array:
    """Clips the values to the limits. One that is not finite goes to the middle."""
    clipped = np.empty_like(values)
    for axis in range(values.shape[1]):
        least, most = low[axis], high[axis]
        for row in range(len(values)):
            value = values[row, axis] if np.isfinite(values[row, axis]) else (least + most) / 2
            clipped[row, axis] = min(max(value, least), most)
    return clipped


@kernel
def store(target: Array, values: Row, offset: int = 0) -> None:
    for index in range(len(values)):
        target[offset + index] = values[index]


def is_finite(values: Row) -> bool:
    """Whether all are finite. Times 0, any other is NaN, so this needs no branch."""
    total = 0.0
    for index in range(len(values)):
        total += 0.0 * values[index]
    return total == 0.0


@overload(is_finite, strict=False, jit_options=CALLEE | {"forceinline": True})
def _is_finite(values: Any) -> Any:
    """Spelled out for a tuple, since a loop over one makes the car's override a sixth slower."""
    if not isinstance(values, types.BaseTuple):
        return is_finite
    terms = " + ".join(f"0.0 * values[{index}]" for index in range(len(values)))
    return eval(f"lambda values: {terms} == 0.0", {"__name__": __name__})


@kernel
def finite_rows(values: Array) -> Array:
    finite = np.empty(len(values), np.bool_)
    for row in range(len(values)):
        finite[row] = is_finite(values[row])
    return finite
