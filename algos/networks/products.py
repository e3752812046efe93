"""Matrix products for a few rows.

BLAS repacks the right matrix at every call, which takes about as long as multiplying 30 rows by it.
Here 64 sums of one row stay in vector registers while the matrix is read as it lies.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from ...envs.compiled.jit import kernel
from ...envs.system import Array

_WIDTH = 64
_VECTOR, _LANE = ir.VectorType(ir.FloatType(), _WIDTH), ir.IntType(32)
_FUSED = ("contract",)


@kernel
def multiply_few(left: Array, right: Array, result: Array) -> None:
    """`np.dot(left, right, result)` for contiguous float32, up to rounding."""
    if right.shape[1] % _WIDTH:
        np.dot(left, right, result)
        return
    if left.shape[1] != len(right) or result.shape != (len(left), right.shape[1]):
        raise ValueError("the matrices' shapes do not match")
    for column in range(0, right.shape[1], _WIDTH):
        for row in range(len(left)):
            _strip(left, right, result, row, column)


@intrinsic
def _strip(typing: Any, left: Any, right: Any, result: Any, row: Any, column: Any) -> Any:
    """result[row, strip] = Σₖ left[row, k] · right[k, strip], for the strip from `column` on.

    It is written for LLVM directly, since Numba would keep the sums in memory.
    """
    if any(a.dtype != types.float32 or a.layout != "C" for a in (left, right, result)):
        return None
    kinds = left, right, result

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arrays = [context.make_array(kinds[i])(context, builder, values[i]) for i in range(3)]
        row, column = values[3:]

        def address(which: int, *indices: Any) -> Any:
            return cgutils.get_item_pointer(context, builder, kinds[which], arrays[which], indices)

        def strip(which: int, index: Any) -> Any:
            return builder.bitcast(address(which, index, column), _VECTOR.as_pointer())

        total = cgutils.alloca_once_value(builder, _VECTOR(None))
        with cgutils.for_range(builder, builder.extract_value(arrays[0].shape, 1)) as k:
            factor = _in_every_lane(builder, builder.load(address(0, row, k.index)))
            term = builder.fmul(factor, builder.load(strip(1, k.index), align=4), flags=_FUSED)
            builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
        builder.store(builder.load(total), strip(2, row), align=4)

    return types.void(*kinds, row, column), generate


def _in_every_lane(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_VECTOR(None), value, _LANE(0))
    return builder.shuffle_vector(first, first, ir.VectorType(_LANE, _WIDTH)(None))
