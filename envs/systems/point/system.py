"""The navigation tasks as `System`s."""

# A compiled system's methods are written for one state, and called on batches.
# mypy: disable-error-code="assignment"

import math
from typing import TYPE_CHECKING

import numpy as np

from ....compiler.kernels.draws import new_stream
from ...compiled_system import CompiledSystem
from ...system import Array, Trace
from . import circle, goal
from .dynamics import HEADING, ROBOT_SIZE, TURN_RATE, VX, VY, X, Y
from .parameters import CircleParameters, GoalParameters
from .spinning import FASTEST_TURN

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROBOT_NAMES = "x", "y", "heading", "vx", "vy", "turn_rate"
_ROBOT_UNITS = "m", "m", "rad", "m/s", "m/s", "rad/s"


class _Point(CompiledSystem):
    control_low = np.array([-1.0, -1.0])
    control_high = np.array([1.0, 1.0])
    control_names = "thrust", "turning"

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """Layouts as at a start, with the robot anywhere, and up to a third faster than it gets."""
        states = np.array([self.start(rng)[: self.state_size] for _ in range(count)])
        speeds = 2 * rng.random(count) ** 2
        courses = rng.uniform(0, 2 * math.pi, count)
        states[:, [X, Y]] = rng.uniform(-1.3, 1.3, (count, 2))
        states[:, VX] = speeds * np.cos(courses)
        states[:, VY] = speeds * np.sin(courses)
        states[:, TURN_RATE] = rng.uniform(-1.02, 1.02, count) * FASTEST_TURN
        return states

    def traces(self, states: Array) -> list[Trace]:
        return [
            Trace("margin (m)", self.margin(states), (0.0,)),
            Trace("speed (m/s)", np.hypot(states[:, VX], states[:, VY])),
        ]


class PointGoal1(_Point):
    parameter_model = GoalParameters
    parameters: GoalParameters
    state_size, world_size = goal.STATE_SIZE, goal.WORLD_SIZE
    state_names = (
        *_ROBOT_NAMES,
        *(f"hazard_{number}_{axis}" for number in range(1, len(goal.HAZARDS) + 1) for axis in "xy"),
    )
    state_units = (*_ROBOT_UNITS, *["m"] * 2 * len(goal.HAZARDS))
    step = goal.step
    advance = goal.advance
    observe = goal.observe
    features = goal.features
    margin, ceiling, barrier, evasive = goal.safety

    def start(self, rng: np.random.Generator) -> Array:
        return goal.start(new_stream(rng))

    def draw(self, axes: "Axes", world: Array) -> None:
        from .drawing import draw_goal

        draw_goal(self.parameters, axes, world)


class PointCircle1(_Point):
    parameter_model = CircleParameters
    parameters: CircleParameters
    state_size, world_size = ROBOT_SIZE, circle.WORLD_SIZE
    state_names, state_units = _ROBOT_NAMES, _ROBOT_UNITS
    step = circle.step
    advance = circle.advance
    observe = circle.observe
    features = circle.features
    _limits_y = False
    margin, ceiling, barrier, evasive = circle.between_walls(_limits_y)

    def start(self, rng: np.random.Generator) -> Array:
        world = np.zeros(circle.WORLD_SIZE)
        world[[X, Y]] = rng.uniform(-circle.START_EXTENT, circle.START_EXTENT, 2)
        world[HEADING] = rng.uniform(0, 2 * math.pi)
        return world

    def draw(self, axes: "Axes", world: Array) -> None:
        from .drawing import draw_circle

        draw_circle(self.parameters, axes, world, self._limits_y)


class PointCircle2(PointCircle1):
    _limits_y = True
    margin, ceiling, barrier, evasive = circle.between_walls(_limits_y)
