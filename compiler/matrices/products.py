"""Matrix products of a small network's size.

BLAS repacks both matrices at every call, which takes about as long as multiplying 30 rows. Here a
tile of the result stays in vector registers while the matrices are read as they lie. Each number is
summed in the same order whatever the tile's shape.
"""

from collections.abc import Callable
from typing import NamedTuple

import llvmlite.binding
import numba
import numpy as np

from ..kernels.arrays import Array
from ..kernels.jit import kernel, subroutine
from .tiles import HIGH, LOW, SQUARE, STRIP, dot_strip, product_tile, transpose_square

_CACHE_LINE = 16
"""The numbers in a line of the cache."""


class Registers(NamedTuple):
    """How a tile's rows lie in a CPU's vector registers."""

    lanes: int
    """The numbers in one register."""
    across: int
    """The registers side by side in a row. A high tile then fills three quarters of them all."""


AVX512 = Registers(lanes=16, across=4)
AVX2 = Registers(lanes=8, across=2)
NEON = Registers(lanes=4, across=4)


def _registers_here() -> Registers:
    features = numba.config.CPU_FEATURES or llvmlite.binding.get_host_cpu_features().flatten()
    enabled = features.split(",")
    if "+avx512f" in enabled:
        return AVX512
    if "+neon" in enabled:
        return NEON
    return AVX2


def _band(registers: Registers, is_last: bool) -> Callable[..., None]:
    """Returns a kernel that does `multiply_add` for a *band*: the columns of one tile's width."""
    high_tile = product_tile(HIGH, *registers, is_last)
    low_tile = product_tile(LOW, *registers, is_last)

    @kernel
    def band(left: Array, right: Array, addend: Array, result: Array, column: int) -> None:
        rows = len(result)
        in_high_tiles = rows - rows % HIGH
        for row in range(0, in_high_tiles, HIGH):
            high_tile(left, right, addend, result, row, column)
        for row in range(in_high_tiles, rows, LOW):
            low_tile(left, right, addend, result, row, column)

    return band


def _last_band(registers: Registers) -> Callable[..., None]:
    """Returns the kernel for the columns that whole bands leave over, in the fewest registers."""
    lanes, across = registers
    widest = _band(registers, is_last=True)
    if across == 1:
        return widest
    narrower = _last_band(Registers(lanes, across - 1))

    @kernel
    def last_band(left: Array, right: Array, addend: Array, result: Array, column: int) -> None:
        if result.shape[1] - column > lanes * (across - 1):
            widest(left, right, addend, result, column)
        else:
            narrower(left, right, addend, result, column)

    return last_band


def multiply_add_in(registers: Registers) -> Callable[..., None]:
    """Returns the kernel `multiply_add` for a CPU with these registers."""
    width = registers.lanes * registers.across
    band = _band(registers, is_last=False)
    last_band = _last_band(registers)

    @subroutine
    def multiply_add(left: Array, right: Array, addend: Array, result: Array) -> None:
        """Sets result = addend + left @ right, in float32. Only `left` may be a transposed view.

        `addend` is one row for all, or has a row for each. It may be `result` itself.
        """
        rows, columns = result.shape
        fits = left.shape == (rows, len(right)) and right.shape[1] == columns == addend.shape[1]
        if not fits or (len(addend) != 1 and len(addend) != rows):
            raise ValueError("the matrices' shapes do not match")
        in_whole_bands = columns - columns % width
        for column in range(0, in_whole_bands, width):
            band(left, right, addend, result, column)
        if in_whole_bands < columns:
            last_band(left, right, addend, result, in_whole_bands)

    return multiply_add


REGISTERS = _registers_here()
multiply_add = multiply_add_in(REGISTERS)
_whole_dot = dot_strip(is_last=False)
_last_dot = dot_strip(is_last=True)


@subroutine
def add_dots(left: Array, right: Array, result: Array) -> None:
    """Adds left @ right.T to a result of a few columns, such as a network's outputs."""
    terms = left.shape[1]
    in_whole_strips = terms - terms % STRIP
    for column in range(len(right)):
        for row in range(len(left)):
            total = result[row, column]
            for start in range(0, in_whole_strips, STRIP):
                total += _whole_dot(left, right, row, column, start)
            if in_whole_strips < terms:
                total += _last_dot(left, right, row, column, in_whole_strips)
            result[row, column] = total


@kernel
def aligned(count: int) -> Array:
    """Returns an empty float32 array of `count` numbers, which starts at a line of the cache.

    A vector that lies across two lines takes twice as long to read or write.
    """
    room = np.empty(count + _CACHE_LINE, np.float32)
    address = np.int64(room.ctypes.data) // room.itemsize
    start = -address % _CACHE_LINE
    return room[start : start + count]


@subroutine
def transposed(matrix: Array) -> Array:
    """Returns a packed copy of the matrix's transpose.

    It moves whole squares where they fit. Copying number by number would take a tenth of the time
    of a gradient step on 64 samples.
    """
    rows, columns = matrix.shape
    flipped = aligned(matrix.size).reshape((columns, rows))
    if min(rows, columns) < SQUARE:
        for column in range(columns):
            for row in range(rows):
                flipped[column, row] = matrix[row, column]
        return flipped
    # The last squares overlap those before them.
    for row in range(0, rows, SQUARE):
        for column in range(0, columns, SQUARE):
            top = min(row, rows - SQUARE)
            left = min(column, columns - SQUARE)
            transpose_square(matrix, flipped, top, left)
    return flipped
