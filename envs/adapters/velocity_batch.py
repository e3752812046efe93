"""A velocity task for training: MuJoCo steps each robot, and all else is done on arrays."""

from typing import Any

import gymnasium
import numpy as np

from ..simulator.checking import require_repeatable
from ..simulator.system import Simulator
from ..system import Array, System
from ..systems.velocity.looking import BareRobot, rules_of
from ..systems.velocity.profiler import profiler_off
from ..systems.velocity.single import SpeedCost, make_robot
from ..systems.velocity.tasks import STEPS, TASKS
from .batch import Info
from .gym_batch import GymBatch
from .layers import layers
from .look_ahead import LookAhead


class VelocityBatch(GymBatch):
    """Steps MuJoCo directly. Gymnasium's environments hold the physics, and start each episode.

    Args:
        name: A key of `TASKS`.
        count: The number of robots.
        horizon: The most steps that an episode has.
    """

    can_resume = True

    def __init__(self, name: str, count: int, horizon: int = STEPS) -> None:
        super().__init__(name, count, lambda: make_robot(name))
        # MuJoCo is an extra, and `make_robot` has just checked that it is there.
        import mujoco

        self._horizon = horizon
        self.episode_steps = horizon
        # These are of order 1, and the published runs rounded them before normalising.
        self._observations = self._observations.astype(np.float32)
        self._simulator_states: Array | None = None
        """What an override knows of the robots, or None if that must be read from them again."""
        self._mujoco = mujoco
        self._task = TASKS[name]
        self.has_time_limit = True
        self._robots: list[Any] = [env.unwrapped for env in self.envs]
        # One model for all stays in the processor's cache.
        first = self._robots[0]
        self._model = first.model
        self._frame_skip = first.frame_skip
        self._dt = first.dt

        # These are views into each robot's data, so they stay up to date.
        self._data = [robot.data for robot in self._robots]
        self._controls = [data.ctrl for data in self._data]
        self._positions = [data.qpos for data in self._data]
        self._velocities = [data.qvel for data in self._data]
        if self._task.in_plane:
            self._places = [data.body("torso").xpos[:2] for data in self._data]
        else:
            self._places = [data.qpos[:2] for data in self._data]

    def require_approval(self) -> None:
        """Makes the override's simulator. No wrapper stands between the two, so none is checked."""
        self.system_for_override()

    def require_separate_copies(self) -> None:
        """Each robot has MuJoCo data of its own, so nothing needs trying."""

    def system_for_override(self) -> System | None:
        if self.system is None:
            rules = rules_of(self.name)
            self.system = Simulator(BareRobot(make_robot(self.name)), self.actions, rules)
            require_repeatable(self.system, make_robot(self.name), self.name)
        return self.system

    def states(self) -> Array:
        system = self.system
        if not isinstance(system, Simulator):
            return super().states()
        if self._simulator_states is None:
            self._simulator_states = np.array(
                [system.state_of(robot, None) for robot in self._robots]
            )
        return self._simulator_states.copy()

    def _restart(self, index: int, seed: int | None) -> None:
        super()._restart(index, seed)
        self._simulator_states = None

    def _move(self, actions: Array, controls: Array) -> None:
        system = self.system
        if isinstance(system, Simulator):
            # The override has simulated this very step already.
            self._simulator_states = system.step(self.states(), actions)
            for robot, state in zip(self._robots, self._simulator_states):
                system.rules.restore(robot, system.saved(state))
            return
        with profiler_off():
            for data, slot, control in zip(self._data, self._controls, controls):
                slot[:] = control
                self._mujoco.mj_step(self._model, data, self._frame_skip)

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        task = self._task
        controls = self.in_task_units(actions)
        before = np.array(self._places)
        self._move(actions, controls)
        planar_velocities = (np.array(self._places) - before) / self._dt
        forward, sideways = planar_velocities.T
        positions = np.array(self._positions)
        velocities = np.array(self._velocities)

        rewards = forward - task.control_weight * np.square(controls).sum(axis=1)
        terminated = np.zeros(self.num_envs, bool)
        if task.stands:
            rewards = rewards + 1
            terminated = ~task.stands(positions, velocities)

        observed_positions = positions[:, task.hidden_positions :]
        observed_velocities = velocities.clip(-task.observed_speed, task.observed_speed)
        np.concatenate([observed_positions, observed_velocities], axis=1, out=self._observations)
        self._steps += 1
        truncated = self._steps >= self._horizon
        self._ended = terminated | truncated
        info = {"state": self.states(), "cost": task.cost(forward, sideways)}
        return self.observe(), rewards, terminated, truncated, info

    def get_state(self) -> Info:
        """Returns the physics with the solver's warm start, and the places, which lag a step."""
        kind = self._mujoco.mjtState.mjSTATE_INTEGRATION
        physics = np.empty((self.num_envs, self._mujoco.mj_stateSize(self._model, kind)))
        for data, row in zip(self._data, physics):
            self._mujoco.mj_getState(self._model, data, row, kind)
        return {
            "physics": physics,
            "places": np.array(self._places),
            "observations": self.observe(),
            "steps": self._steps.copy(),
            "rngs": [robot.np_random.bit_generator.state for robot in self._robots],
        }

    def set_state(self, state: Info) -> None:
        kind = self._mujoco.mjtState.mjSTATE_INTEGRATION
        for index, robot in enumerate(self._robots):
            self._mujoco.mj_setState(self._model, robot.data, state["physics"][index], kind)
            self._places[index][:] = state["places"][index]
            robot.np_random.bit_generator.state = state["rngs"][index]
        self._simulator_states = None
        self._observations = state["observations"].copy()
        self._steps = state["steps"].copy()


def looking_ahead(env: gymnasium.Env) -> gymnasium.Env:
    """Returns a velocity task inside a `LookAhead`, and any other environment as it is."""
    if isinstance(env.unwrapped, LookAhead):
        return env
    for layer in layers(env):
        if isinstance(layer, SpeedCost):
            rules = rules_of(layer.name)
            return LookAhead(
                env,
                margin=rules.margin,
                backup=rules.backup,
                steps=rules.steps,
                save=rules.save,
                restore=rules.restore,
            )
    return env
