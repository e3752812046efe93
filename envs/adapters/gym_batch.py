"""Copies of a user's Gymnasium environment, with the methods that training uses."""

import copy
import functools
import pickle
import re
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from gymnasium.vector.utils import batch_space

from ...common.inputs import InputError, brief
from ..departures import WORSE
from ..global_generators import seed_globals, seeded_globals
from ..simulator.system import Simulator
from ..system import Array
from . import repeating
from .approval import Approver
from .batch import Batch, Info
from .counting import CountedEnv
from .inspection import find_system, measured_size, measured_state, require_one_model
from .layers import layers, seed_spaces, spaces_in, time_limit_of
from .sharing import copies_interfere
from .spaces import Actions, Observations

LONGEST_EPISODE = 100_000
"""Steps after which a task that declares no time limit is taken to have none."""
_COST_NAME = re.compile(r"\w[\w -]{0,99}")


class GymBatch(Batch):
    """A batch that steps its copies one by one.

    Args:
        name: The task's name, for messages.
        count: The number of copies.
        make: Returns a new copy.
    """

    cost_names: tuple[str, ...] | None = None

    def __init__(self, name: str, count: int, make: Callable[[], gymnasium.Env]) -> None:
        self.name = name
        self.num_envs = count
        self.make = make
        # Gymnasium closes the batch when it is collected, even if this fails part of the way.
        self.envs: list[gymnasium.Env] = []
        for _ in range(count):
            self.envs.append(make())
        self._counted = [CountedEnv(env) for env in self.envs]

        first = self.envs[0]
        self.observations = Observations(name, first.observation_space)
        self.actions = Actions(name, first.action_space)
        self.single_observation_space = Box(-np.inf, np.inf, (self.observations.size,), np.float32)
        if len(self.actions.choices):
            self.single_action_space = MultiDiscrete(self.actions.choices)
        else:
            self.single_action_space = Box(-1, 1, self.actions.low.shape, np.float32)
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)

        self.system = find_system(first)
        self.episode_steps = time_limit_of(first)
        has_horizon = self.system is not None and not isinstance(self.system, Simulator)
        self.has_time_limit = has_horizon or self.episode_steps is not None

        self._approvers: list[Approver] = []
        # Not float32, since they may be far from zero until they are normalised.
        self._observations: Array = np.zeros((count, self.observations.size))
        self._states = np.empty((count, 0))
        self._ended = np.zeros(count, bool)
        self._steps = np.zeros(count, int)

    def require_approval(self) -> None:
        require_one_model([find_system(env) for env in self.envs])
        self._approvers = [Approver(env) for env in self.envs]
        state_size = measured_size(self.system) if self.system else 0
        self._states = np.zeros((self.num_envs, state_size))

    def require_separate_copies(self) -> None:
        # A system's state is in its worlds, and a look-ahead is tried against its twin.
        if self.system is not None:
            return
        with seeded_globals(0):
            are_shared = copies_interfere(lambda: CountedEnv(self.make()), seed_globals)
        if are_shared:
            remedy = f"python: {sys.executable}, python_per_copy: true"
            raise InputError(shared_simulator(self.name, remedy))

    @property
    def any_ended(self) -> bool:  # type: ignore[override]
        return bool(np.count_nonzero(self._ended))

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Array, Info]:
        if seed:
            seed_spaces(spaces_in(self.envs), seed[0])
        for index in range(self.num_envs):
            self._restart(index, seed[index] if seed else None)
        return self.observe(), {"state": self.states()}

    def reset_ended(self) -> tuple[Array, Info]:
        for index in np.flatnonzero(self._ended).tolist():
            self._restart(index, None)
        return self.observe(), {"state": self.states()}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        outcomes = self._step_all(self.in_task_units(actions))
        observations, rewards, terminations, truncations, infos, task_rewards, violations = zip(
            *outcomes
        )
        self._store(slice(None), observations, infos)
        terminated = self._as_flags("terminated", terminations)
        truncated = self._as_flags("truncated", truncations)
        self._ended = terminated | truncated
        self._steps = self._steps + 1
        if not self.has_time_limit and self._steps.max() > LONGEST_EPISODE:
            raise InputError(no_time_limit(self.name, LONGEST_EPISODE))

        info = self._cost_info(infos)
        info["state"] = self.states()
        info["task_reward"] = self._as_numbers("reward", task_rewards)
        if any(violations):
            info["violated"] |= violations
        if any(WORSE in env_info for env_info in infos):
            info[WORSE] = np.array([bool(env_info.get(WORSE)) for env_info in infos])
        return self.observe(), self._as_numbers("reward", rewards), terminated, truncated, info

    def seed_shared_spaces(self, seed: int) -> None:
        seed_spaces(spaces_in(self.envs[:1], only_shared=True), seed)

    def cautions(self) -> list[str]:
        return [caution for env in self._counted for caution in env.cautions()]

    def in_task_units(self, actions: Array) -> Array:
        # Behind an override the task takes [−1, 1], and the approved float64 must not be rounded.
        if self._approvers:
            return actions
        return self.actions.in_task_units(actions)

    def observe(self) -> Array:
        return self._observations.copy()

    def states(self) -> Array:
        """Returns what an override may know. The rows are empty if there is no override."""
        return self._states.copy()

    def normalisers(self) -> list[Any]:
        return [layer for env in self.envs for layer in layers(env) if "obs_rms" in vars(layer)]

    def adopt_statistics(self, trained: Batch) -> None:
        sources = trained.normalisers()
        if not sources:
            return
        for index, normaliser in enumerate(self.normalisers()):
            normaliser.obs_rms = copy.deepcopy(sources[index % len(sources)].obs_rms)
            normaliser.update_running_mean = False

    @functools.cached_property
    def can_resume(self) -> bool:  # type: ignore[override]
        # Such an environment pickles only the arguments that made it.
        if isinstance(self.envs[0].unwrapped, gymnasium.utils.EzPickle):
            return False
        return repeating.pickle_holds_state(self.make)

    def get_state(self) -> Info:
        """Returns the pickled environments, or nothing where a pickle does not hold their state."""
        if not self.can_resume:
            return {}
        try:
            envs = np.frombuffer(repeating.pickled(self.envs), np.uint8)
        except (pickle.PicklingError, TypeError, ValueError):
            return {}
        return {"envs": envs, "observations": self.observe(), "states": self.states()}

    def set_state(self, state: Info) -> None:
        self.close_extras()
        self.envs = repeating.unpickled(state["envs"].tobytes())
        self._counted = [CountedEnv(env) for env in self.envs]
        if self._approvers:
            self.require_approval()
        self._observations = state["observations"].astype(np.float64)
        self._states = state.get("states", self._states).copy()

    def close_extras(self, **kwargs: Any) -> None:
        for env in self.envs:
            env.close()

    def _restart(self, index: int, seed: int | None) -> None:
        if self._approvers:
            with self._approvers[index].closed():
                outcome = self.envs[index].reset(seed=seed)
        else:
            outcome = self.envs[index].reset(seed=seed)
        if not (isinstance(outcome, tuple) and len(outcome) == 2):
            raise InputError(f"{self.name} must return (observation, info) from reset")
        observation, info = outcome
        self._store(slice(index, index + 1), [observation], [info])
        self._ended[index] = False
        self._steps[index] = 0

    def _step_all(self, actions: Array) -> list[Any]:
        """Returns what `CountedEnv.step` gives, for each copy."""
        if not self._approvers:
            return [env.step(action) for env, action in zip(self._counted, actions, strict=True)]
        outcomes = []
        for index, action in enumerate(actions):
            with self._approvers[index].open_for(self._states[index, None], action[None]):
                outcomes.append(self._counted[index].step(action.copy()))
        return outcomes

    def _store(self, rows: slice, observations: Sequence[Any], infos: Sequence[Info]) -> None:
        """Keeps the observations of these copies, and behind an override their states."""
        try:
            self._observations[rows] = self.observations.flat(observations)
        except ValueError:
            raise InputError(
                f"{self.name} gave the observation {brief(observations[0])}, which does not fit "
                f"its observation_space, {self.observations.space}"
            ) from None
        if self._approvers:
            self._states[rows] = [measured_state(info) for info in infos]

    def _cost_info(self, infos: Sequence[Info]) -> Info:
        """Returns each copy's `cost`, and in `violated` whether any part of it is positive.

        For named costs, `cost` is their sum, and `costs` has a column for each.
        """
        try:
            costs = [info["cost"] for info in infos]
        except KeyError:
            raise InputError(
                f'{self.name} must give info["cost"] at every step, or the cost as the third of '
                "six values"
            ) from None
        if self.cost_names is None:
            self.cost_names = _cost_names(self.name, costs[0])
        names = self.cost_names
        if not names:
            column = self._as_numbers("cost", costs)
            return {"cost": column, "violated": column > 0}

        for cost in costs:
            if not isinstance(cost, Mapping) or cost.keys() != set(names):
                raise InputError(
                    f"{self.name} gave the cost {brief(cost)}, after costs named {names}"
                )
        columns = [
            self._as_numbers(f"cost {name}", [cost[name] for cost in costs]) for name in names
        ]
        table = np.stack(columns, axis=1)
        return {"cost": sum(columns), "costs": table, "violated": (table > 0).any(axis=1)}

    def _as_flags(self, what: str, values: Sequence[Any]) -> Array:
        """Returns one truth value for each copy, which may have given it in an array."""
        try:
            return np.array(values, bool).reshape(self.num_envs)
        except ValueError:
            return self._as_numbers(what, values) != 0

    def _as_numbers(self, what: str, values: Sequence[Any]) -> Array:
        """Returns one finite number for each copy. `what` names the values in an error."""
        try:
            numbers = np.array(values, np.float64).reshape(self.num_envs)
        except (ValueError, TypeError):
            numbers = np.array([_number_or_nan(value) for value in values])
        is_finite = np.isfinite(numbers)
        if np.count_nonzero(is_finite) == self.num_envs:
            return numbers

        wrong = values[int(is_finite.argmin())]
        message = f"{self.name} gave the {what} {brief(wrong)}, which must be one finite number"
        if what == "cost" and isinstance(wrong, np.ndarray | list | tuple):
            message += ": add up its parts, or name them in a dict"
        raise InputError(message)


def _cost_names(env_name: str, cost: Any) -> tuple[str, ...]:
    """Returns the sorted names of a cost's parts. A single cost has none."""
    if not isinstance(cost, Mapping):
        return ()
    for name in cost:
        if not (isinstance(name, str) and _COST_NAME.fullmatch(name)):
            raise InputError(f"{env_name} names a cost {brief(name)}: use letters, digits, _ and -")
    return tuple(sorted(cost))


def _number_or_nan(value: Any) -> float:
    try:
        return np.array(value, np.float64).item()
    except (ValueError, TypeError):
        return np.nan


def no_time_limit(name: str, steps: int) -> str:
    """Returns the message for a task whose episode has lasted for this many steps."""
    return (
        f"an episode of {name} has not ended in {steps:,} steps, and costs and rewards are counted "
        "by episode: set max_episode_steps, in its entry or where it is registered"
    )


def shared_simulator(name: str, keys: str) -> str:
    """Returns the message for copies that disturb each other. `keys` would keep them apart."""
    return (
        f"copies of {name} share one simulator: stepping one changes what another gives, and "
        "training steps several. Keep all of its state in the environment, or give each copy a "
        f"process of its own, by adding `{keys}` to its entry"
    )
