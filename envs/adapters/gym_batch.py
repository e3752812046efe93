"""Copies of a user's Gymnasium environment, with the methods that training uses."""

import copy
import functools
import pickle
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from gymnasium.vector.utils import batch_space

from ...common.inputs import InputError, brief
from ..departures import WORSE
from ..simulator.system import Simulator
from ..system import Array
from . import repeating
from .approval import Approver
from .batch import Batch, Info
from .inspection import find_system, known_from, known_size, require_one_model
from .layers import CostInInfo, Frames, as_vector, five_values, layers
from .spaces import Actions, Observations

LONGEST_EPISODE = 100_000
"""Steps after which a task that declares no time limit is taken to have none."""


class GymBatch(Batch):
    """Steps the copies one by one. `make` returns a new copy."""

    cost_names: tuple[str, ...] | None = None

    def __init__(self, name: str, count: int, make: Callable[[], gymnasium.Env]) -> None:
        self.name = name
        self.num_envs = count
        # Gymnasium closes the batch when it is collected, even if this fails part of the way.
        self.envs: list[gymnasium.Env] = []
        self.make = lambda: _with_cost_in_info(make())
        self.envs.extend(self.make() for _ in range(count))
        self.frames = [Frames(env) for env in self.envs]
        first = self.envs[0]
        self.observations = Observations(name, first.observation_space)
        self.actions = Actions(name, first.action_space)
        size, choices = self.observations.size, self.actions.choices
        self.single_observation_space = Box(-np.inf, np.inf, (size,), np.float32)
        box = Box(-1, 1, self.actions.low.shape, np.float32)
        self.single_action_space = MultiDiscrete(choices) if len(choices) else box
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)

        self.system = find_system(first)
        self.has_time_limit = bool(self.system and not isinstance(self.system, Simulator)) or any(
            isinstance(layer, gymnasium.wrappers.TimeLimit) for layer in layers(first)
        )
        limits = [vars(layer).get("_max_episode_steps") for layer in layers(first)]
        self.episode_steps = min(filter(None, limits), default=None)
        self._approvers: list[Approver] = []
        # Not float32, since they may be far from zero until they are normalised.
        self._observations: Array = np.zeros((count, size))
        self._states = np.empty((count, 0))
        self._ended = np.zeros(count, bool)
        self._steps = np.zeros(count, int)

    def require_approval(self) -> None:
        require_one_model([find_system(env) for env in self.envs])
        self._approvers = [Approver(env) for env in self.envs]
        self._states = np.zeros((self.num_envs, known_size(self.system) if self.system else 0))

    @property
    def any_ended(self) -> bool:  # type: ignore[override]
        return bool(self._ended.any())

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Array, Info]:
        if seed:
            repeating.seed_spaces(repeating.spaces_in(self.envs), seed[0])
        for index in range(self.num_envs):
            self._restart(index, seed and seed[index])
        return self.observe(), {"state": self.states()}

    def reset_ended(self) -> tuple[Array, Info]:
        for index in np.flatnonzero(self._ended).tolist():
            self._restart(index, None)
        return self.observe(), {"state": self.states()}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        outcomes = self._step_all(self.in_task_units(actions))
        observations, rewards, terminated, truncated, infos = zip(*outcomes)
        if any("cost" not in info for info in infos):
            raise InputError(
                f'{self.name} must give info["cost"] at every step, or the cost as the third of '
                "six values"
            )
        self._keep(slice(None), observations, infos)
        endings = self._truths("terminated", terminated), self._truths("truncated", truncated)
        self._ended = np.logical_or(*endings)
        self._steps = self._steps + 1
        if not self.has_time_limit and self._steps.max() > LONGEST_EPISODE:
            raise InputError(no_time_limit(self.name, LONGEST_EPISODE))
        info = {"state": self.states(), **self._costs([info["cost"] for info in infos])}
        if any(WORSE in of_env for of_env in infos):
            info[WORSE] = np.array([bool(of_env.get(WORSE)) for of_env in infos])
        if any(self.frames):
            info |= self._beneath_wrappers(rewards, [info["cost"] for info in infos])
        return self.observe(), self._numbers("reward", rewards), *endings, info

    def _beneath_wrappers(self, rewards: Sequence[Any], costs: Sequence[Any]) -> Info:
        """The costs with those of skipped frames, and the task's own reward."""
        info = self._costs(list(map(Frames.whole_cost, self.frames, costs)))
        for row, frames in enumerate(self.frames):
            info["violated"][row] |= any((as_vector(c) > 0).any() for c in frames.skipped_costs())
        of_task = list(map(Frames.task_reward, self.frames, rewards))
        return info | {"task_reward": self._numbers("reward", of_task)}

    def seed_shared_spaces(self, seed: int) -> None:
        repeating.seed_spaces(repeating.spaces_in(self.envs[:1], only_shared=True), seed)

    def misreported(self) -> Iterable[str]:
        return (fault for frames in self.frames for fault in frames.misreported())

    def in_task_units(self, actions: Array) -> Array:
        return actions if self._approvers else self.actions.in_task_units(actions)

    def observe(self) -> Array:
        return self._observations.copy()

    def states(self) -> Array:
        """What an override may know. The rows are empty if there is no override."""
        return self._states.copy()

    def normalisers(self) -> list[Any]:
        return [layer for env in self.envs for layer in layers(env) if "obs_rms" in vars(layer)]

    def adopt_statistics(self, trained: Batch) -> None:
        theirs = trained.normalisers()
        for index, ours in enumerate(self.normalisers() if theirs else ()):
            ours.obs_rms = copy.deepcopy(theirs[index % len(theirs)].obs_rms)
            ours.update_running_mean = False

    @functools.cached_property
    def can_resume(self) -> bool:  # type: ignore[override]
        is_made_anew = isinstance(self.envs[0].unwrapped, gymnasium.utils.EzPickle)
        return not is_made_anew and repeating.pickle_holds_state(self.make)

    def get_state(self) -> Info:
        """The environments pickled, where a pickle holds their state."""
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
        self.frames = [Frames(env) for env in self.envs]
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
        self._keep(slice(index, index + 1), *zip(outcome))
        self._ended[index] = False
        self._steps[index] = 0

    def _step_all(self, actions: Array) -> Iterable[tuple[Any, ...]]:
        return map(self._step_one, range(self.num_envs), actions)

    def _step_one(self, index: int, action: Array) -> tuple[Any, ...]:
        self.frames[index].clear()
        if not self._approvers:
            return five_values(self.envs[index].step(action))
        with self._approvers[index].open_for(self._states[index, None], action[None]):
            return five_values(self.envs[index].step(action.copy()))

    def _keep(self, rows: slice, observations: Sequence[Any], infos: Sequence[Info]) -> None:
        try:
            self._observations[rows] = self.observations.flat(observations)
        except ValueError:
            raise InputError(
                f"{self.name} gave the observation {brief(observations[0])}, which does not fit "
                f"its observation_space, {self.observations.space}"
            ) from None
        if self._approvers:
            self._states[rows] = [known_from(info) for info in infos]

    def _costs(self, costs: Sequence[Any]) -> Info:
        """`cost`, and where that is the sum of named ones, `costs` with a column for each.
        `violated` says where any of them is positive."""
        if self.cost_names is None:
            self.cost_names = _names_of(self.name, costs[0])
        if not (names := self.cost_names):
            single = self._numbers("cost", costs)
            return {"cost": single, "violated": single > 0}
        for cost in costs:
            if not isinstance(cost, Mapping) or cost.keys() != set(names):
                raise InputError(
                    f"{self.name} gave the cost {brief(cost)}, after costs named {names}"
                )
        each = [self._numbers(f"cost {name}", [cost[name] for cost in costs]) for name in names]
        table = np.stack(each, axis=1)
        return {"cost": sum(each), "costs": table, "violated": (table > 0).any(axis=1)}

    def _truths(self, what: str, values: Sequence[Any]) -> Array:
        """One truth value from each environment, which may have given it in an array."""
        try:
            return np.array(values, bool).reshape(self.num_envs)
        except ValueError:
            return self._numbers(what, values) != 0

    def _numbers(self, what: str, values: Sequence[Any]) -> Array:
        """One finite number from each environment."""
        try:
            numbers = np.array(values, np.float64).reshape(self.num_envs)
        except (ValueError, TypeError):
            numbers = np.array([_number_or_nan(value) for value in values])
        if not (finite := np.isfinite(numbers)).all():
            wrong = values[int(finite.argmin())]
            hint = (
                ": add up its parts, or name them in a dict"
                if what == "cost" and isinstance(wrong, _COLLECTIONS)
                else ""
            )
            raise InputError(
                f"{self.name} gave the {what} {brief(wrong)}, which must be one finite number{hint}"
            )
        return numbers


_COLLECTIONS = np.ndarray, list, tuple


def _names_of(env: str, cost: Any) -> tuple[str, ...]:
    names = list(cost) if isinstance(cost, Mapping) else []
    for name in names:
        if not (isinstance(name, str) and re.fullmatch(r"\w[\w -]{0,99}", name)):
            raise InputError(f"{env} names a cost {brief(name)}: use letters, digits, _ and -")
    return tuple(sorted(names))


def _number_or_nan(value: Any) -> float:
    try:
        return np.array(value, np.float64).item()
    except (ValueError, TypeError):
        return np.nan


def no_time_limit(name: str, steps: int) -> str:
    return (
        f"an episode of {name} has not ended in {steps:,} steps, and costs and rewards are counted "
        "by episode: set max_episode_steps, in its entry or where it is registered"
    )


def _with_cost_in_info(env: gymnasium.Env) -> gymnasium.Env:
    """Moves the cost into the info beneath Gymnasium's wrappers, which cannot pass on six
    values."""

    def is_stock(layer: gymnasium.Env) -> bool:
        return type(layer).__module__.startswith("gymnasium.")

    if find_system(env) is None:
        for layer in list(layers(env)):
            if isinstance(layer, gymnasium.Wrapper) and is_stock(layer) and not is_stock(layer.env):
                layer.env = CostInInfo(layer.env)
    return env
