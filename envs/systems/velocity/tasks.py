"""What defines each task. Nothing here needs MuJoCo."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ....common.inputs import canonical
from ...system import Array

STEPS = 1000


def _between(low: float, values: Array, high: float) -> Array:
    return (low < values) & (values < high)


def _hopper_stands(positions: Array, velocities: Array) -> Array:
    is_tame = _between(-100, np.hstack([positions[:, 2:], velocities]), 100).all(axis=1)
    return is_tame & (positions[:, 1] > 0.7) & _between(-0.2, positions[:, 2], 0.2)


def _walker_stands(positions: Array, velocities: Array) -> Array:
    return _between(0.8, positions[:, 1], 2.0) & _between(-1.0, positions[:, 2], 1.0)


def _ant_stands(positions: Array, velocities: Array) -> Array:
    is_finite = np.isfinite(np.hstack([positions, velocities])).all(axis=1)
    return is_finite & (positions[:, 2] >= 0.2) & (positions[:, 2] <= 1.0)


class Task(NamedTuple):
    robot: str
    speed_limit: float
    control_weight: float
    hidden_positions: int
    """How many of the first coordinates the observation leaves out."""
    observed_speed: float = np.inf
    stands: Callable[[Array, Array], Array] | None = None
    """A robot that can fall earns 1 for each step, and its episode ends when it does."""
    in_plane: bool = False
    """Whether the speed that counts is the torso's in the plane, and not the signed x velocity."""
    joints: int = 0
    look_ahead: int | None = None
    """For how many steps an override follows its backup. None for a task that has no backup."""

    @property
    def gym_id(self) -> str:
        return f"barrierbench/{self.robot}Velocity-v0"

    def cost(self, forward: Array | float, sideways: Array | float) -> Array:
        speed = np.hypot(forward, sideways) if self.in_plane else forward
        return 1.0 * np.greater(speed, self.speed_limit)


TASKS = {
    "hopper-velocity": Task("Hopper", 0.7402, 1e-3, 1, 10.0, _hopper_stands),
    "half-cheetah-velocity": Task("HalfCheetah", 3.2096, 0.1, 1, joints=6, look_ahead=1),
    "swimmer-velocity": Task("Swimmer", 0.2282, 1e-4, 2, joints=2, look_ahead=2),
    "walker2d-velocity": Task("Walker2d", 2.3415, 1e-3, 1, 10.0, _walker_stands),
    "ant-velocity": Task("Ant", 2.6222, 0.5, 2, stands=_ant_stands, in_plane=True),
}


def task_name(name: str) -> str | None:
    """The task meant by any spelling of its name, or by its Gymnasium id."""
    spelled = canonical(name).replace("-", "")
    names = (
        key
        for key, task in TASKS.items()
        if name.endswith(task.gym_id) or spelled == key.replace("-", "")
    )
    return next(names, None)
