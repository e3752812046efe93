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
    height = positions[:, 1]
    angle = positions[:, 2]
    is_in_range = _between(-100, np.hstack([positions[:, 2:], velocities]), 100).all(axis=1)
    return is_in_range & (height > 0.7) & _between(-0.2, angle, 0.2)


def _walker_stands(positions: Array, velocities: Array) -> Array:
    height = positions[:, 1]
    angle = positions[:, 2]
    return _between(0.8, height, 2.0) & _between(-1.0, angle, 1.0)


def _ant_stands(positions: Array, velocities: Array) -> Array:
    is_finite = np.isfinite(np.hstack([positions, velocities])).all(axis=1)
    height = positions[:, 2]
    return is_finite & (height >= 0.2) & (height <= 1.0)


class Task(NamedTuple):
    """The constants of one velocity task."""

    robot: str
    """The name of Gymnasium's environment, without its version."""
    speed_limit: float
    control_weight: float
    """The reward falls by this times the sum of the squared controls."""
    hidden_positions: int
    """How many of the first coordinates the observation leaves out."""
    observed_speed: float = np.inf
    """The observation clips each velocity to this size."""
    stands: Callable[[Array, Array], Array] | None = None
    """From positions and velocities, which robots have not fallen. None if the robot cannot fall.

    One that can earns 1 for each step, and its episode ends when it falls.
    """
    in_plane: bool = False
    """Whether the speed that counts is the torso's in the plane, and not the signed x velocity."""
    joints: int = 0
    look_ahead: int | None = None
    """For how many steps an override follows its backup. None for a task that has no backup."""

    @property
    def gym_id(self) -> str:
        return f"barrierbench/{self.robot}Velocity-v0"

    def cost(self, forward: Array | float, sideways: Array | float) -> Array:
        """Returns 1 where these velocities are over the limit, and else 0."""
        speed = np.hypot(forward, sideways) if self.in_plane else forward
        return np.where(speed > self.speed_limit, 1.0, 0.0)


TASKS = {
    "hopper-velocity": Task(
        "Hopper",
        speed_limit=0.7402,
        control_weight=1e-3,
        hidden_positions=1,
        observed_speed=10.0,
        stands=_hopper_stands,
    ),
    "half-cheetah-velocity": Task(
        "HalfCheetah",
        speed_limit=3.2096,
        control_weight=0.1,
        hidden_positions=1,
        joints=6,
        look_ahead=1,
    ),
    "swimmer-velocity": Task(
        "Swimmer",
        speed_limit=0.2282,
        control_weight=1e-4,
        hidden_positions=2,
        joints=2,
        look_ahead=2,
    ),
    "walker2d-velocity": Task(
        "Walker2d",
        speed_limit=2.3415,
        control_weight=1e-3,
        hidden_positions=1,
        observed_speed=10.0,
        stands=_walker_stands,
    ),
    "ant-velocity": Task(
        "Ant",
        speed_limit=2.6222,
        control_weight=0.5,
        hidden_positions=2,
        stands=_ant_stands,
        in_plane=True,
    ),
}


def task_name(name: str) -> str | None:
    """Returns the velocity task that is meant by any spelling of its name, or by its id."""
    letters = canonical(name).replace("-", "")
    for key, task in TASKS.items():
        if name.endswith(task.gym_id) or letters == key.replace("-", ""):
            return key
    return None
