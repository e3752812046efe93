"""The double integrator as a `System`."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..compiled.system import CompiledSystem, Kernels
from ..inputs import InputError
from ..system import Array, Trace
from .barrier import barrier, barrier_parts, evasive, margin
from .dynamics import step
from .parameters import DoubleIntegratorParameters
from .task import advance, features, observe

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_START_TRIES = 10_000


class DoubleIntegrator(CompiledSystem):
    parameter_model = DoubleIntegratorParameters
    parameters: DoubleIntegratorParameters
    kernels = Kernels(
        step, margin, barrier, margin, evasive, advance, observe, features, barrier_parts
    )
    state_size = world_size = observation_size = feature_size = part_count = 2

    def __init__(self, **parameters: Any) -> None:
        p = DoubleIntegratorParameters.parse(parameters)
        if p.low_wall >= p.high_wall:
            raise InputError(f"low_wall = {p.low_wall} must be below high_wall = {p.high_wall}")
        super().__init__(p, [-p.max_acceleration], [p.max_acceleration])

    def broken_assumptions(self) -> list[str]:
        p = self.parameters
        if p.evasive_acceleration <= p.max_acceleration:
            return []
        return [
            f"the evasive manoeuvre must be within the actuator limit: evasive_acceleration = "
            f"{p.evasive_acceleration} exceeds max_acceleration = {p.max_acceleration}"
        ]

    def start(self, rng: np.random.Generator) -> Array:
        for _ in range(_START_TRIES):
            states = self._uniform(rng, 1, 0.0, self.parameters.max_start_speed)
            if self.barrier(states)[0] >= 0:
                return states[0]
        raise InputError(f"no safe start in {_START_TRIES} draws: lower max_start_speed")

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        p = self.parameters
        span = p.high_wall - p.low_wall
        return self._uniform(rng, count, 0.05 * span, np.sqrt(2.5 * p.max_acceleration * span))

    def traces(self, states: Array) -> list[Trace]:
        walls = self.parameters.low_wall, self.parameters.high_wall
        return [Trace("position (m)", states[:, 0], walls), Trace("speed (m/s)", states[:, 1])]

    def draw(self, axes: "Axes", world: Array) -> None:
        from .drawing import draw

        draw(self.parameters, axes, world)

    def _uniform(self, rng: np.random.Generator, count: int, beyond: float, speed: float) -> Array:
        low, high = self.parameters.low_wall - beyond, self.parameters.high_wall + beyond
        return rng.uniform((low, -speed), (high, speed), (count, 2))
