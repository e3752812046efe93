"""Matrix products of a small network's size.

BLAS repacks both matrices at every call, which takes about as long as multiplying 30 rows. Here a
tile of the result stays in vector registers while the matrices are read as they lie.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ...envs.kernels.jit import subroutine
from ...envs.system import Array

_STRIP, _TILE_ROWS, _LOW_TILE_ROWS, _TILE_COLUMNS, _SQUARE = 64, 6, 4, 16, 8
"""A tile fills twelve of AVX2's sixteen registers. A row that is left over goes in strips."""
_LARGE = 256
"""Beyond this width, the repacking pays."""
_LANE, _FUSED = ir.IntType(32), ("contract",)


@subroutine
def multiply_add(left: Array, right: Array, addend: Array, result: Array) -> None:
    """result = addend + left @ right, in float32. Only `left` may be a transposed view.

    `addend` is one row for all, or has a row for each. It may be `result` itself.
    """
    rows, columns = result.shape
    fits = left.shape == (rows, len(right)) and right.shape[1] == columns == addend.shape[1]
    if not fits or (len(addend) != 1 and len(addend) != rows):
        raise ValueError("the matrices' shapes do not match")
    if columns % _STRIP or columns > _LARGE:
        product = np.dot(left, right)
        for row in range(rows):
            source = min(row, len(addend) - 1)
            for column in range(columns):
                result[row, column] = addend[source, column] + product[row, column]
        return
    tiled = rows - rows % _TILE_ROWS
    whole = tiled + _LOW_TILE_ROWS * (rows - tiled >= _LOW_TILE_ROWS)
    for column in range(0, columns, _TILE_COLUMNS):
        for row in range(0, tiled, _TILE_ROWS):
            _tile(left, right, addend, result, row, column)
        if whole > tiled:
            _low_tile(left, right, addend, result, tiled, column)
    for column in range(0, columns, _STRIP):
        for row in range(whole, rows):
            _strip(left, right, addend, result, row, column)


@subroutine
def add_dots(left: Array, right: Array, result: Array) -> None:
    """result += left @ right.T, for a result of a few columns, such as a network's outputs."""
    if left.shape[1] % _STRIP:
        multiply_add(left, np.ascontiguousarray(right.T), result, result)
        return
    for column in range(len(right)):
        for row in range(len(left)):
            total = result[row, column]
            for start in range(0, left.shape[1], _STRIP):
                total += _dot(left, right, row, column, start)
            result[row, column] = total


@subroutine
def transposed(matrix: Array) -> Array:
    """In squares where they fit. Number by number, it is a tenth of a step on 64 samples."""
    (rows, columns), flipped = matrix.shape, np.empty(matrix.shape[::-1], np.float32)
    if rows % _SQUARE or columns % _SQUARE:
        for row in range(rows):
            for column in range(columns):
                flipped[column, row] = matrix[row, column]
        return flipped
    for row in range(0, rows, _SQUARE):
        for column in range(0, columns, _SQUARE):
            _flip(matrix, flipped, row, column)
    return flipped


# The rest is written for LLVM directly, since Numba would keep the sums in memory.


class _Vectors:
    """Reads and writes `width` neighbours in a row of the intrinsic's matrices."""

    def __init__(self, context: Any, builder: Any, kinds: Any, values: Any, width: int) -> None:
        self._context, self._builder, self._kinds = context, builder, kinds
        self._arrays = [
            context.make_array(k)(context, builder, v) for k, v in zip(kinds, values, strict=True)
        ]
        self.type = ir.VectorType(ir.FloatType(), width)

    def length(self, matrix: int) -> Any:
        return self._builder.extract_value(self._arrays[matrix].shape, 0)

    def read(self, *place: Any) -> Any:
        return self._builder.load(self._vector(*place), align=4)

    def write(self, vector: Any, *place: Any) -> None:
        self._builder.store(vector, self._vector(*place), align=4)

    def repeat(self, *place: Any) -> Any:
        builder, lanes = self._builder, ir.VectorType(_LANE, self.type.count)
        first = builder.insert_element(self.type(None), builder.load(self._item(*place)), _LANE(0))
        return builder.shuffle_vector(first, first, lanes(None))

    def _vector(self, *place: Any) -> Any:
        return self._builder.bitcast(self._item(*place), self.type.as_pointer())

    def _item(self, matrix: int, *indices: Any) -> Any:
        kind, array = self._kinds[matrix], self._arrays[matrix]
        return cgutils.get_item_pointer(self._context, self._builder, kind, array, indices)


def _are_packed(*matrices: Any) -> bool:
    return all(matrix.dtype == types.float32 and matrix.layout == "C" for matrix in matrices)


def _block(height: int, width: int) -> Any:
    """`multiply_add` for the block of this shape that starts at (row, column)."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vectors = _Vectors(context, builder, signature.args[:4], values[:4], width)
        (left, right, addend, result), (first, column) = range(4), values[4:]
        rows = [builder.add(first, first.type(offset)) for offset in range(height)]
        has_each = builder.icmp_signed(">", vectors.length(addend), first.type(1))
        sources = [builder.select(has_each, row, first.type(0)) for row in rows]
        totals = [
            cgutils.alloca_once_value(builder, vectors.read(addend, source, column))
            for source in sources
        ]
        with cgutils.for_range(builder, vectors.length(right)) as k:
            factors = vectors.read(right, k.index, column)
            for row, total in zip(rows, totals, strict=True):
                term = builder.fmul(vectors.repeat(left, row, k.index), factors, flags=_FUSED)
                builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
        for row, total in zip(rows, totals, strict=True):
            vectors.write(builder.load(total), result, row, column)

    @intrinsic
    def block(
        typing: Any, left: Any, right: Any, addend: Any, result: Any, row: Any, column: Any
    ) -> Any:
        if left.dtype != types.float32 or not _are_packed(right, addend, result):
            return None
        return types.void(left, right, addend, result, types.intp, types.intp), generate

    return block


_tile, _low_tile = (_block(height, _TILE_COLUMNS) for height in (_TILE_ROWS, _LOW_TILE_ROWS))
_strip = _block(1, _STRIP)


@intrinsic
def _flip(typing: Any, matrix: Any, flipped: Any, row: Any, column: Any) -> Any:
    """`transposed` for the square that starts at (row, column), by interleaving its halves."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vectors, (row, column) = (
            _Vectors(context, builder, signature.args[:2], values[:2], _SQUARE),
            values[2:],
        )
        rows = [vectors.read(0, builder.add(row, row.type(k)), column) for k in range(_SQUARE)]
        half, lanes = _SQUARE // 2, ir.VectorType(_LANE, _SQUARE)
        masks = [
            lanes([first + k // 2 + _SQUARE * (k % 2) for k in range(_SQUARE)])
            for first in (0, half)
        ]
        for _ in range(_SQUARE.bit_length() - 1):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(*pair, mask) for pair in pairs for mask in masks]
        for k, vector in enumerate(rows):
            vectors.write(vector, 1, builder.add(column, column.type(k)), row)

    if not _are_packed(matrix, flipped):
        return None
    return types.void(matrix, flipped, types.intp, types.intp), generate


@intrinsic
def _dot(typing: Any, left: Any, right: Any, row: Any, column: Any, start: Any) -> Any:
    """left[row] · right[column], over the strip from `start` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _Vectors(context, builder, signature.args[:2], values[:2], _STRIP)
        factors = (vectors.read(matrix, values[2 + matrix], values[4]) for matrix in range(2))
        terms, count = builder.fmul(*factors, flags=_FUSED), _STRIP
        while count := count // 2:
            lanes = ir.VectorType(_LANE, count)
            halves = (lanes(list(range(first, first + count))) for first in (0, count))
            parts = (builder.shuffle_vector(terms, terms, half) for half in halves)
            terms = builder.fadd(*parts, flags=_FUSED)
        return builder.extract_element(terms, _LANE(0))

    if not _are_packed(left, right):
        return None
    return types.float32(left, right, types.intp, types.intp, types.intp), generate
