"""The double integrator as a `System`."""

from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from ....common.inputs import InputError
from ...compiled_system import CompiledSystem
from ...safe_sets.robust import RobustModel
from ...system import Array, Trace
from ...uncertainty import Uncertainty
from . import barrier as safety
from . import dynamics, task
from .parameters import DoubleIntegratorParameters
from .robust import robust_model

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_START_TRIES = 10_000


class DoubleIntegrator(CompiledSystem):
    parameter_model = DoubleIntegratorParameters
    parameters: DoubleIntegratorParameters
    state_size, state_names = 2, ("position", "speed")
    state_units = "m", "m/s"
    control_names, control_units = ("acceleration",), ("m/s^2",)
    step = dynamics.step
    reward = task.reward
    features = observe = task.features
    margin = ceiling = safety.margin
    evasive = safety.evasive
    barrier: Any = safety.barrier
    barrier_parts = safety.barrier_parts
    uncertain_parameters = ("mass",)
    standard_uncertainty: ClassVar[dict[str, Any]] = {
        "parameters": {"mass": 0.05},
        "disturbance": {"position": 0.002, "speed": 0.01},
        "noise": {"position": 0.02, "speed": 0.02},
        "delay": 1,
    }

    def __init__(self, **parameters: Any) -> None:
        super().__init__(**parameters)
        p = self.parameters
        if p.low_wall >= p.high_wall:
            raise InputError(f"low_wall = {p.low_wall} must be below high_wall = {p.high_wall}")
        self.control_high = np.array([p.max_acceleration])
        self.control_low = -self.control_high

    def broken_assumptions(self) -> list[str]:
        p = self.parameters
        if p.mass * p.evasive_acceleration <= p.max_acceleration:
            return []
        return [
            f"the evasive manoeuvre must be within the actuator limit: evasive_acceleration = "
            f"{p.evasive_acceleration} exceeds max_acceleration / mass = "
            f"{p.max_acceleration / p.mass}"
        ]

    def robust_model(self, bounds: Uncertainty) -> RobustModel | None:
        return robust_model(self, bounds) if self.keeps_functions_of(DoubleIntegrator) else None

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
