"""Copies of a user's Gymnasium environment, with the methods that training uses."""

import copy
import pickle
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, MultiDiscrete
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import batch_space
from gymnasium.vector.utils.misc import CloudpickleWrapper

from ...inputs import InputError, brief
from ..simulator.system import Simulator
from ..system import Array
from .approval import Approver
from .inspection import find_system, known_from, known_size, require_one_model
from .look_ahead import LookAhead
from .spaces import Actions, Observations
from .vector_env import Info

LONGEST_EPISODE = 100_000
"""Steps after which a task that declares no time limit is taken to have none."""


class GymBatch(VectorEnv):
    """With a cost at every step, and seen as flat observations and actions in [−1, 1]."""

    cost_names: tuple[str, ...] | None = None
    """Known from the first step on, in alphabetical order. Empty for a single cost."""

    def __init__(self, name: str, count: int, make: Callable[[], gymnasium.Env]) -> None:
        self.name, self.num_envs = name, count
        # Gymnasium closes the batch when it is collected, even if this fails part of the way.
        self.envs: list[gymnasium.Env] = []
        self.envs.extend(_with_cost_in_info(make()) for _ in range(count))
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
        self._approvers: list[Approver] = []
        self._observations = np.zeros((count, size), np.float32)
        self._states = np.empty((count, 0))
        self._ended, self._steps = np.zeros(count, bool), np.zeros(count, int)

    def require_approval(self) -> None:
        """From now on actions come from an override, and must reach the dynamics unchanged."""
        require_one_model([find_system(env) for env in self.envs])
        self._approvers = [Approver(env) for env in self.envs]
        self._states = np.zeros((self.num_envs, known_size(self.system) if self.system else 0))

    @property
    def any_ended(self) -> bool:
        return bool(self._ended.any())

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Array, Info]:
        for index in range(self.num_envs):
            self._restart(index, seed and seed[index])
        return self.observe(), {"state": self.states()}

    def reset_ended(self) -> tuple[Array, Info]:
        for index in np.flatnonzero(self._ended).tolist():
            self._restart(index, None)
        return self.observe(), {"state": self.states()}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        outcomes = map(self._step_one, range(self.num_envs), self.in_own_units(actions))
        observations, rewards, terminated, truncated, infos = zip(*outcomes)
        if any("cost" not in info for info in infos):
            raise InputError(
                f'{self.name} must give info["cost"] at every step, or the cost as the third of '
                "six values"
            )
        self._keep(slice(None), observations, infos)
        self._ended, self._steps = np.logical_or(terminated, truncated), self._steps + 1
        if not self.has_time_limit and self._steps.max() > LONGEST_EPISODE:
            raise InputError(no_time_limit(self.name, LONGEST_EPISODE))
        info = {"state": self.states(), **self._costs([i["cost"] for i in infos])}
        endings = np.array(terminated, bool), np.array(truncated, bool)
        return self.observe(), self._numbers("reward", rewards), *endings, info

    def in_own_units(self, actions: Array) -> Array:
        """Rows of actions in [−1, 1], as the environment takes them."""
        return actions if self._approvers else self.actions.in_own_units(actions)

    def observe(self) -> Array:
        return self._observations.copy()

    def states(self) -> Array:
        """Without columns, unless an override needs them."""
        return self._states.copy()

    def normalisers(self) -> list[Any]:
        """Wrappers that keep statistics of the observations, as `NormalizeObservation` does."""
        return [layer for env in self.envs for layer in layers(env) if "obs_rms" in vars(layer)]

    def adopt_statistics(self, trained: "GymBatch") -> None:
        """Normalise as the environments of `trained` have learned to, and learn no more."""
        theirs = trained.normalisers()
        for index, ours in enumerate(self.normalisers() if theirs else ()):
            ours.obs_rms = copy.deepcopy(theirs[index % len(theirs)].obs_rms)
            ours.update_running_mean = False

    def get_state(self) -> Info:
        """The environments pickled, where a pickle holds their state."""
        if isinstance(self.envs[0].unwrapped, gymnasium.utils.EzPickle):
            return {}
        try:
            pickled = pickle.dumps(CloudpickleWrapper(self.envs))  # type: ignore[arg-type]
        except (pickle.PicklingError, TypeError, ValueError):
            return {}
        envs = np.frombuffer(pickled, np.uint8)
        return {"envs": envs, "observations": self.observe(), "states": self.states()}

    def set_state(self, state: Info) -> None:
        self.close_extras()
        self.envs = pickle.loads(state["envs"].tobytes()).fn
        if self._approvers:
            self.require_approval()
        self._observations = state["observations"].copy()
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
        self._ended[index], self._steps[index] = False, 0

    def _step_one(self, index: int, action: Array) -> tuple[Any, ...]:
        if not self._approvers:
            return _five_values(self.envs[index].step(action))
        with self._approvers[index].open_for(self._states[index, None], action[None]):
            return _five_values(self.envs[index].step(action.copy()))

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
        """`cost`, and where that is the sum of named ones, `costs` with a column for each."""
        if self.cost_names is None:
            self.cost_names = _names_of(self.name, costs[0])
        if not (names := self.cost_names):
            return {"cost": self._numbers("cost", costs)}
        for cost in costs:
            if not isinstance(cost, Mapping) or cost.keys() != set(names):
                raise InputError(
                    f"{self.name} gave the cost {brief(cost)}, after costs named {names}"
                )
        each = [self._numbers(f"cost {name}", [cost[name] for cost in costs]) for name in names]
        return {"cost": sum(each), "costs": np.stack(each, axis=1)}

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


def layers(env: gymnasium.Env) -> Iterator[gymnasium.Env]:
    """The wrappers from the outside in, and then the environment itself."""
    yield env
    if isinstance(env, gymnasium.Wrapper | LookAhead):
        yield from layers(env.env)


class CostInInfo(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    def __init__(self, env: gymnasium.Env) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def step(self, action: Any) -> Any:
        return _five_values(self.env.step(action))


def _with_cost_in_info(env: gymnasium.Env) -> gymnasium.Env:
    """Gymnasium's own wrappers, such as the time limit, cannot pass on six values."""

    def is_stock(layer: gymnasium.Env) -> bool:
        return type(layer).__module__.startswith("gymnasium.")

    if find_system(env) is None:
        for layer in list(layers(env)):
            if isinstance(layer, gymnasium.Wrapper) and is_stock(layer) and not is_stock(layer.env):
                layer.env = CostInInfo(layer.env)
    return env


def _five_values(outcome: tuple[Any, ...]) -> tuple[Any, ...]:
    """Safety-Gymnasium's step has the cost as its third value."""
    if len(outcome) == 5:
        return outcome
    if len(outcome) != 6:
        raise InputError(
            "step must return observation, reward, terminated, truncated and info, with or without "
            f"the cost after the reward; it returned {len(outcome)} values"
        )
    observation, reward, cost, terminated, truncated, info = outcome
    return observation, reward, terminated, truncated, {**info, "cost": cost}
