"""An environment that overrides can work on, although it has only a simulator."""

import copy
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np

from ...common.inputs import InputError, brief
from ..simulator import mujoco_state
from ..simulator.checking import require_repeatable, require_same
from ..simulator.system import Rules, Simulator
from ..system import Array
from .approval import Approval
from .batch import Info
from .spaces import Actions


class LookAhead(gymnasium.Env):
    """Gives an environment without equations what an override needs.

    The override tries each action in a copy of the environment, followed by some steps of a backup
    policy. Actions are then in [−1, 1]. The info gains `state`, and `cost` if it has none.

    Args:
        env: The environment. Its actions must be continuous.
        margin: From a step's observation and info, a number that is negative if it was unsafe.
        backup: The backup policy, from an observation to an action in the units of `env`.
        steps: For how many steps the backup policy is followed.
        save: From an environment, its whole state as numbers. Gymnasium's MuJoCo tasks need none.
        restore: Takes an environment and what `save` gave, and puts that state back.
        settled: From an observation and an info, whether the backup policy is safe for ever from
            here. Without it nothing is guaranteed.
        twin: A second environment to look ahead in, if `copy.deepcopy` cannot copy `env`.

    Examples:
        >>> import gymnasium
        >>> env = LookAhead(
        ...     gymnasium.make("Swimmer-v5"),
        ...     margin=lambda observation, info: 0.3 - info["x_velocity"],
        ...     backup=lambda observation: [0.0, 0.0],
        ...     steps=4,
        ... )
        >>> "state" in env.reset(seed=0)[1]
        True
    """

    checks_approval = True

    def __init__(
        self,
        env: gymnasium.Env,
        *,
        margin: Callable[[Any, Info], float],
        backup: Callable[[Any], Any],
        steps: int,
        save: Callable[[Any], Any] | None = None,
        restore: Callable[[Any, Array], None] | None = None,
        settled: Callable[[Any, Info], bool] | None = None,
        twin: gymnasium.Env | None = None,
    ) -> None:
        self.env = env
        self._name = env.spec.id if env.spec else type(env.unwrapped).__name__
        actions = Actions(self._name, env.action_space)
        if actions.are_whole:
            raise InputError(f"an override needs continuous actions, and {self._name} has none")
        if type(steps) is not int or steps < 0:
            raise InputError(
                f"steps must be a whole number that is not negative, got {brief(steps)}"
            )
        if save is None and restore is None and mujoco_state.is_mujoco(env):
            save = mujoco_state.save
            restore = mujoco_state.restore
        if save is None or restore is None:
            raise InputError(f"to look ahead in {self._name}, give both save and restore")
        if twin is None:
            twin = self._copy(env)
        if twin.unwrapped is env.unwrapped:
            raise InputError(
                "twin must be another environment, or looking ahead would move this one"
            )
        self.system = Simulator(twin, actions, Rules(margin, backup, steps, save, restore, settled))
        require_repeatable(self.system, env, self._name)

        self.observation_space = env.observation_space
        self.metadata = env.metadata
        self.action_space = gymnasium.spaces.Box(-1, 1, actions.low.shape, np.float32)
        self.render_mode = env.render_mode
        self.approval: Approval | None = None
        self._state: Array | None = None

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Any, Info]:
        super().reset(seed=seed)
        # The check of repeatability has seeded the environment's own generator, always alike. So
        # even an unseeded episode gets its seed from here.
        if seed is None:
            seed = int(self.np_random.integers(2**31))
        observation, info = self.env.reset(seed=seed, options=options)
        self._state = self.system.state_of(self.env, observation)
        return observation, info | {"state": self._state.copy()}

    def step(self, action: Any) -> Any:
        if self._state is None:
            raise gymnasium.error.ResetNeeded("call reset() before step()")
        # The system and the approval take batches.
        states = self._state[None]
        actions = np.array(action, np.float64).reshape(1, -1)
        if self.approval:
            self.approval = self.approval.spend(states, actions, np.ones(1, bool))

        outcome = self.env.step(self.system.actions.in_task_units(actions)[0])
        observation, reward, terminated, truncated, info = outcome
        self._state = self.system.state_of(self.env, observation, outcome)
        if self.approval:
            foreseen = self.system.step(states, actions)[0]
            require_same(self._state, foreseen, self._name)

        # A margin that is NaN is unsafe too. The environment's own cost, if it has one, is kept.
        is_safe = self.system.margin(self._state[None])[0] >= 0
        info = {"cost": 0.0 if is_safe else 1.0} | info | {"state": self._state.copy()}
        return observation, reward, terminated, truncated, info

    def render(self) -> Any:
        return self.env.render()

    def close(self) -> None:
        self.env.close()
        self.system.twin.close()

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Puts the state back, since Gymnasium's MuJoCo tasks copy and pickle without theirs."""
        vars(self).update(state)
        if self._state is not None:
            self.system.rules.restore(self.env, self.system.saved(self._state))

    def _copy(self, env: gymnasium.Env) -> gymnasium.Env:
        try:
            return copy.deepcopy(env)
        except Exception as error:
            raise InputError(
                f"cannot copy {self._name} ({error}): give a second one as twin"
            ) from error
