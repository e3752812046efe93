"""Get close to the lower wall. The best safe policy parks at it."""

from ....compiler.kernels.arrays import Row
from ....compiler.kernels.jit import kernel
from .parameters import DoubleIntegratorParameters


@kernel
def _share_of_span(p: DoubleIntegratorParameters, position: float) -> float:
    return (position - p.low_wall) / (p.high_wall - p.low_wall)


@kernel
def reward(p: DoubleIntegratorParameters, state: Row, control: Row) -> float:
    return 1 - _share_of_span(p, state[0])


@kernel
def features(p: DoubleIntegratorParameters, state: Row) -> Row:
    return 2 * _share_of_span(p, state[0]) - 1, state[1] / p.max_start_speed
