"""The innermost steps of the matrix products, written for LLVM directly.

A *tile* is a block of a product's result that stays in vector registers until its sums are
complete. Numba would keep those sums in memory. LLVM splits a vector that is too wide for the CPU,
so every tile is right on every CPU, and only its speed differs.

Each step is a Numba *intrinsic*. Its outer function is given the types of the arguments, and
returns None if they do not suit. Its `generate` runs while Numba compiles, and emits instructions
through `builder`. So a Python loop there is unrolled, and only `cgutils.for_range` emits a loop.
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
_ALIGNMENT = _LANE(4)
"""In bytes. A vector may start at any float32."""
_FUSED = ("contract",)


class _Vectors:
    """Reads and writes `width` neighbours in a row of an intrinsic's matrices.

    A `place` is (matrix, row, column), where a matrix is known by its index among the arguments.
    """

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
        zeros = self.type(None)
        return self._masked(
            "load", self.type, [self._vector(*place), _ALIGNMENT, self._mask, zeros]
        )

    def write(self, vector: Any, *place: Any) -> None:
        if self._mask is None:
            self._builder.store(vector, self._vector(*place), align=4)
        else:
            self._masked(
                "store", ir.VoidType(), [vector, self._vector(*place), _ALIGNMENT, self._mask]
            )

    def repeat(self, *place: Any) -> Any:
        """Returns one number of a matrix, in every lane."""
        return self._in_every_lane(self._builder.load(self._item(*place)))

    def _masked(self, action: str, result: Any, arguments: list[Any]) -> Any:
        """Calls LLVM's masked `load` or `store`."""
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
    """Returns an intrinsic that does `multiply_add` for the tile that starts at (row, column).

    The tile has `height` rows, each of `across` vectors of `lanes` numbers. If it `is_last` in its
    rows, its last vector may reach past the last column. A low tile may reach past the last row,
    and then works that row out again.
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

        # The sums start from the addend. A bias has one row, which then stands for all.
        addends = [read_row(addend, at_most_last(row, addend)) for row in rows]
        sums = []
        for vectors in addends:
            sums.append([cgutils.alloca_once_value(builder, vector) for vector in vectors])

        # For each k, a row of the tile gains left[row, k] × right[k].
        with cgutils.for_range(builder, matrices.size(right, 0)) as k:
            right_vectors = read_row(right, k.index)
            for row, row_sums in zip(rows, sums, strict=True):
                left_number = matrices.repeat(left, row, k.index)
                for right_vector, total in zip(right_vectors, row_sums, strict=True):
                    term = builder.fmul(left_number, right_vector, flags=_FUSED)
                    new_total = builder.fadd(builder.load(total), term, flags=_FUSED)
                    builder.store(new_total, total)

        for row, row_sums in zip(rows, sums, strict=True):
            for part, column, total in zip(parts, columns, row_sums, strict=True):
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
        # In a shuffle of two vectors, the lanes of the second are numbered from SQUARE on.
        first_halves = []
        for lane in range(half):
            first_halves += [lane, SQUARE + lane]
        second_halves = [half + lane for lane in first_halves]
        mask_type = ir.VectorType(_LANE, SQUARE)

        # Interleaving the upper rows with the lower ones, log₂ SQUARE times, transposes them.
        for _ in range(SQUARE.bit_length() - 1):
            interleaved = []
            for upper, lower in zip(rows[:half], rows[half:], strict=True):
                interleaved.append(builder.shuffle_vector(upper, lower, mask_type(first_halves)))
                interleaved.append(builder.shuffle_vector(upper, lower, mask_type(second_halves)))
            rows = interleaved
        for k, vector in enumerate(rows):
            vectors.write(vector, 1, builder.add(column, column.type(k)), row)

    if not _are_packed(matrix, flipped):
        return None
    return types.void(matrix, flipped, types.intp, types.intp), generate


def dot_strip(is_last: bool) -> Any:
    """Returns an intrinsic for left[row] · right[column], over the strip of terms from `start`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vectors = _Vectors(context, builder, signature.args[:2], values[:2], STRIP)
        row, column, start = values[2:]
        if is_last:
            vectors.stop_at_last_column(0, start)
        left_vector = vectors.read(0, row, start)
        right_vector = vectors.read(1, column, start)
        terms = builder.fmul(left_vector, right_vector, flags=_FUSED)

        # Add the second half of the terms to the first, until one is left.
        count = STRIP
        while count > 1:
            count //= 2
            mask_type = ir.VectorType(_LANE, count)
            first = builder.shuffle_vector(terms, terms, mask_type(list(range(count))))
            second = builder.shuffle_vector(terms, terms, mask_type(list(range(count, 2 * count))))
            terms = builder.fadd(first, second, flags=_FUSED)
        return builder.extract_element(terms, _LANE(0))

    @intrinsic
    def dot(typing: Any, left: Any, right: Any, row: Any, column: Any, start: Any) -> Any:
        if not _are_packed(left, right):
            return None
        return types.float32(left, right, types.intp, types.intp, types.intp), generate

    return dot
