"""A single velocity task: Gymnasium's own robot, with the cost added."""

import importlib.util
from typing import Any

import gymnasium
from gymnasium.envs.registration import load_env_creator

from ....common.inputs import InputError
from .tasks import TASKS, Task


class SpeedCost(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    """Adds a cost of 1 to each step on which the robot is over the task's speed limit."""

    def __init__(self, env: gymnasium.Env, task: Task) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, task=task)
        super().__init__(env)
        self._task = task

    @property
    def name(self) -> str:
        """The task's key in `TASKS`."""
        names_by_robot = {task.robot: name for name, task in TASKS.items()}
        return names_by_robot[self._task.robot]

    def step(self, action: Any) -> Any:
        *outcome, info = self.env.step(action)
        cost = self._task.cost(info["x_velocity"], info.get("y_velocity", 0.0))
        return *outcome, info | {"cost": float(cost)}

    def __reduce__(self) -> tuple[Any, ...]:
        """Keeps the robot's state, without which Gymnasium would copy and pickle it."""
        robot: Any = self.unwrapped
        state = robot.data, robot.spec, robot._np_random, robot._np_random_seed
        return make_robot, (self.name, robot.render_mode), state

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        import mujoco

        robot: Any = self.unwrapped
        data, robot.spec, robot._np_random, robot._np_random_seed = state
        mujoco.mj_copyData(robot.data, robot.model, data)


def make_robot(name: str, render_mode: str | None = None) -> SpeedCost:
    """Returns the named task's environment. It has no time limit, which the Gymnasium id adds."""
    if not all(map(importlib.util.find_spec, ("mujoco", "imageio"))):
        raise InputError(f"{name} needs MuJoCo: pip install 'barrierbench[mujoco]'")
    # Not `gymnasium.make`, which would urge every user to move on from v4.
    spec = gymnasium.registry[f"{TASKS[name].robot}-v4"]
    robot_class: Any = load_env_creator(str(spec.entry_point))
    import mujoco

    # Gymnasium's models use deprecated syntax, which MuJoCo would note in a file for each copy.
    usual_handler = mujoco.get_mju_user_warning()
    mujoco.set_mju_user_warning(lambda _: None)
    try:
        return SpeedCost(robot_class(render_mode=render_mode), TASKS[name])
    finally:
        mujoco.set_mju_user_warning(usual_handler)
