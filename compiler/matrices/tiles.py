"""The innermost steps of the matrix products, written for LLVM directly.

A *tile* is a block of a product's result that stays in vector registers until its sums are
complete. Numba would keep those sums in memory. LLVM splits a vector that is too wide for the CPU,
so every tile is right on every CPU, and only its speed differs.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

HIGH, LOW = 6, 2
"""The heights of tiles. The rows that high tiles leave over go in low ones."""
SQUARE = 8
"""The side of the squares in which a matrix is transposed."""
STRIP = 64
"""How many terms of a dot product are taken at once."""
_LANE = ir.IntType(32)
_FUSED = ("contract",)


class _Vectors:
    """Reads and writes `width` neighbours in a row of an intrinsic's matrices."""

    def __init__(self, context: Any, builder: Any, kinds: Any, values: Any, width: int) -> None:
        self._context = context
        self._builder = builder
        self._kinds = kinds
        self._arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(kinds, values, strict=True)
        ]
        self.type = ir.VectorType(ir.FloatType(), width)
        self._mask: Any = None

    def size(self, matrix: int, axis: int) -> Any:
        return self._builder.extract_value(self._arrays[matrix].shape, axis)

    def stop_at_last_column(self, matrix: int, column: Any) -> None:
        """From now on, the lanes past that matrix's last column read as 0 and are not written."""
        builder = self._builder
        remaining = builder.trunc(builder.sub(self.size(matrix, 1), column), _LANE)
        lanes = ir.VectorType(_LANE, self.type.count)(list(range(self.type.count)))
        self._mask = builder.icmp_signed("<", lanes, self._in_every_lane(remaining))

    def read(self, *place: Any) -> Any:
        if self._mask is None:
            return self._builder.load(self._vector(*place), align=4)
        return self._masked("load", self.type, self._vector(*place), self.type(None))

    def write(self, vector: Any, *place: Any) -> None:
        if self._mask is None:
            self._builder.store(vector, self._vector(*place), align=4)
        else:
            self._masked("store", ir.VoidType(), vector, self._vector(*place))

    def repeat(self, *place: Any) -> Any:
        """One number of a matrix, in every lane."""
        return self._in_every_lane(self._builder.load(self._item(*place)))

    def _masked(self, action: str, result: Any, *operands: Any) -> Any:
        pointers = 1 if action == "load" else 2
        alignment = _LANE(4)
        arguments = [*operands[:pointers], alignment, self._mask, *operands[pointers:]]
        signature = ir.FunctionType(result, [argument.type for argument in arguments])
        name = f"llvm.masked.{action}.v{self.type.count}f32.p0"
        function = cgutils.get_or_insert_function(self._builder.module, signature, name)
        return self._builder.call(function, arguments)

    def _in_every_lane(self, number: Any) -> Any:
        builder = self._builder
        empty = ir.VectorType(number.type, self.type.count)(None)
        first = builder.insert_element(empty, number, _LANE(0))
        return builder.shuffle_vector(first, first, ir.VectorType(_LANE, self.type.count)(None))

    def _vector(self, *place: Any) -> Any:
        return self._builder.bitcast(self._item(*place), self.type.as_pointer())

    def _item(self, matrix: int, *indices: Any) -> Any:
        kind = self._kinds[matrix]
        array = self._arrays[matrix]
        return cgutils.get_item_pointer(self._context, self._builder, kind, array, indices)


def _are_packed(*matrices: Any) -> bool:
    return all(matrix.dtype == types.float32 and matrix.layout == "C" for matrix in matrices)


def product_tile(height: int, lanes: int, across: int, is_last: bool) -> Any:
    """`multiply_add` for the tile that starts at (row, column), and is `across` vectors wide.

    If it `is_last` in its rows, its last vector may reach past the last column. A low tile may
    reach past the last row, and then works that row out again.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        left, right, addend, result = range(4)
        first_row, first_column = values[4:]
        columns = [builder.add(first_column, first_column.type(lanes * k)) for k in range(across)]
        parts = [_Vectors(context, builder, signature.args[:4], values[:4], lanes) for _ in columns]
        matrices = parts[0]
        if is_last:
            parts[-1].stop_at_last_column(result, columns[-1])

        def at_most_last(row: Any, matrix: int) -> Any:
            last = builder.sub(matrices.size(matrix, 0), row.type(1))
            return builder.select(builder.icmp_signed("<", row, last), row, last)

        def read_row(matrix: int, row: Any) -> list[Any]:
            return [part.read(matrix, row, at) for part, at in zip(parts, columns, strict=True)]

        rows = [builder.add(first_row, first_row.type(offset)) for offset in range(height)]
        if height == LOW:
            rows = [at_most_last(row, result) for row in rows]
        addends = [read_row(addend, at_most_last(row, addend)) for row in rows]
        totals = [[cgutils.alloca_once_value(builder, part) for part in row] for row in addends]
        with cgutils.for_range(builder, matrices.size(right, 0)) as k:
            of_right = read_row(right, k.index)
            for row, of_row in zip(rows, totals, strict=True):
                of_left = matrices.repeat(left, row, k.index)
                for factors, total in zip(of_right, of_row, strict=True):
                    term = builder.fmul(of_left, factors, flags=_FUSED)
                    builder.store(builder.fadd(builder.load(total), term, flags=_FUSED), total)
        for row, of_row in zip(rows, totals, strict=True):
            for part, column, total in zip(parts, columns, of_row, strict=True):
                part.write(builder.load(total), result, row, column)

    @intrinsic
    def tile(
        typing: Any, left: Any, right: Any, addend: Any, result: Any, row: Any, column: Any
    ) -> Any:
        if left.dtype != types.float32 or not _are_packed(right, addend, result):
            return None
        return types.void(left, right, addend, result, types.intp, types.intp), generate

    return tile


@intrinsic
def transpose_square(typing: Any, matrix: Any, flipped: Any, row: Any, column: Any) -> Any:
    """Transposes the square that starts at (row, column), by interleaving its halves."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        vectors = _Vectors(context, builder, signature.args[:2], values[:2], SQUARE)
        row, column = values[2:]
        rows = [vectors.read(0, builder.add(row, row.type(k)), column) for k in range(SQUARE)]
        half = SQUARE // 2
        lanes = ir.VectorType(_LANE, SQUARE)
        masks = [
            lanes([first + k // 2 + SQUARE * (k % 2) for k in range(SQUARE)]) for first in (0, half)
        ]
        for _ in range(SQUARE.bit_length() - 1):
            pairs = zip(rows[:half], rows[half:], strict=True)
            rows = [builder.shuffle_vector(*pair, mask) for pair in pairs for mask in masks]
        for k, vector in enumerate(rows):
            vectors.write(vector, 1, builder.add(column, column.type(k)), row)

    if not _are_packed(matrix, flipped):
        return None
    return types.void(matrix, flipped, types.intp, types.intp), generate


def dot_strip(is_last: bool) -> Any:
    """left[row] · right[column], over the strip of terms from `start` on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _Vectors(context, builder, signature.args[:2], values[:2], STRIP)
        row, column, start = values[2:]
        if is_last:
            vectors.stop_at_last_column(0, start)
        factors = vectors.read(0, row, start), vectors.read(1, column, start)
        terms = builder.fmul(*factors, flags=_FUSED)
        count = STRIP
        while count := count // 2:
            lanes = ir.VectorType(_LANE, count)
            halves = (lanes(list(range(first, first + count))) for first in (0, count))
            parts = (builder.shuffle_vector(terms, terms, half) for half in halves)
            terms = builder.fadd(*parts, flags=_FUSED)
        return builder.extract_element(terms, _LANE(0))

    @intrinsic
    def dot(typing: Any, left: Any, right: Any, row: Any, column: Any, start: Any) -> Any:
        if not _are_packed(left, right):
            return None
        return types.float32(left, right, types.intp, types.intp, types.intp), generate

    return dot
