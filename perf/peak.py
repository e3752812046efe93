"""The most float32 arithmetic that one core can do: fused multiply-adds that never wait."""

import time
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from barrierbench.compiler.kernels.jit import subroutine
from barrierbench.compiler.matrices.products import REGISTERS

_LANES = REGISTERS.lanes
_CHAINS = 12
"""Independent sums. That is enough to keep the units busy, and they fit in any CPU's registers."""
_ROUNDS = 20_000_000


@intrinsic
def _multiply_adds(typing: Any, rounds: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.VectorType(ir.FloatType(), _LANES)
        half = kind([0.5] * _LANES)
        sums = [
            cgutils.alloca_once_value(builder, kind([k + 2.0] * _LANES)) for k in range(_CHAINS)
        ]
        with cgutils.for_range(builder, values[0]):
            for place in sums:
                product = builder.fmul(builder.load(place), half, flags=("contract",))
                builder.store(builder.fadd(product, half, flags=("contract",)), place)
        # Every lane of every sum is used, so that the compiler leaves none out.
        total = ir.FloatType()(0)
        for place in sums:
            for lane in range(_LANES):
                term = builder.extract_element(builder.load(place), ir.IntType(32)(lane))
                total = builder.fadd(total, term)
        return total

    return types.float32(types.intp), generate


@subroutine
def _spin(rounds: int) -> float:
    return _multiply_adds(rounds)


def peak_gflops() -> float:
    seconds = []
    for _ in range(10):
        started = time.perf_counter()
        _spin(_ROUNDS)
        seconds.append(time.perf_counter() - started)
    return 2 * _LANES * _CHAINS * _ROUNDS / min(seconds) / 1e9
