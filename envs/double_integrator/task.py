"""Get close to the lower wall. The best safe policy parks at it."""

from ..compiled.jit import kernel
from ..compiled.system import Row, store
from ..system import Array
from .dynamics import step
from .parameters import DoubleIntegratorParameters


@kernel
def _share_of_span(p: DoubleIntegratorParameters, position: float) -> float:
    return (position - p.low_wall) / (p.high_wall - p.low_wall)


@kernel
def advance(p: DoubleIntegratorParameters, world: Array, control: Row) -> tuple[float, bool]:
    store(world, step(p, world, control))
    return 1 - _share_of_span(p, world[0]), False


@kernel
def features(p: DoubleIntegratorParameters, state: Row) -> Row:
    return 2 * _share_of_span(p, state[0]) - 1, state[1] / p.max_start_speed


@kernel
def observe(p: DoubleIntegratorParameters, world: Array, observation: Array) -> None:
    store(observation, features(p, world))
