"""What an override needs of a velocity task."""

import functools
from typing import Any

import numpy as np

from ....common.inputs import InputError
from ...simulator import mujoco_state
from ...simulator.system import Rules
from ...system import Array
from .profiler import profiler_off
from .tasks import TASKS


def rules_of(name: str) -> Rules:
    """Returns the rules for looking ahead in the named task. Its backup lets every joint go limp.

    No state is known to be settled: a slow robot may be in mid-air, or have springs that are about
    to throw it forwards.
    """
    task = TASKS[name]
    if task.look_ahead is None:
        raise InputError(
            f"{name} has no backup policy: with no torque, a robot that stands topples over, and "
            "none is known to keep it upright. Give it one of your own with LookAhead"
        )
    margin = functools.partial(_spare_speed, task.speed_limit)
    backup = functools.partial(_limp, task.joints)
    return Rules(margin, backup, task.look_ahead, mujoco_state.save, mujoco_state.restore)


def _spare_speed(limit: float, observation: Any, info: dict[str, Any]) -> float:
    return limit - info["x_velocity"]


def _limp(joints: int, observation: Any) -> Array:
    return np.zeros(joints)


class BareRobot:
    """A twin that gives only the speed, in half the time of Gymnasium's own step."""

    def __init__(self, env: Any) -> None:
        import mujoco

        robot = env.unwrapped
        self.unwrapped = robot
        self.reset = robot.reset
        self._dt = robot.dt
        self._controls = robot.data.ctrl
        self._positions = robot.data.qpos
        self._move = functools.partial(mujoco.mj_step, robot.model, robot.data, robot.frame_skip)

    def step(self, action: Array) -> tuple[Any, ...]:
        before = self._positions[0]
        self._controls[:] = action
        with profiler_off():
            self._move()
        x_velocity = (self._positions[0] - before) / self._dt
        return None, 0.0, False, False, {"x_velocity": x_velocity}
