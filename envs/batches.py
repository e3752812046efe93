"""The batch of environments that training steps, for a `System` or any Gymnasium id."""

import pickle
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from gymnasium.vector.utils.misc import CloudpickleWrapper

from .compiled.system import CompiledSystem
from .gym_env import Info, SystemVectorEnv, builtin_name
from .inputs import InputError, is_reference, unknown
from .registry import SYSTEMS, make_system, parameter_defaults
from .system import Array, to_controls


def make_batch(
    name: str, count: int, parameters: Mapping[str, Any]
) -> "SystemVectorEnv | GymBatch":
    """`count` environments that reset only when told to."""
    if names_system(name):
        system = make_system(builtin_name(name) or name, **parameters)
        return SystemVectorEnv(system, count, autoreset_mode=AutoresetMode.DISABLED)
    return GymBatch(name, count, parameters)


def check_environment(name: str, parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Start and step one episode. Returns the parameters, with a system's defaults filled in."""
    try:
        batch = make_batch(name, 1, parameters)
        batch.reset(seed=[0])
        batch.step(np.zeros(batch.action_space.shape or ()))
        batch.close()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"{name} fails its first step: {type(error).__name__}: {error}") from error
    if isinstance(batch, GymBatch):
        return dict(parameters)
    if isinstance(batch.system, CompiledSystem) and builtin_name(name):
        model = batch.system.parameters
        return model.model_dump(exclude=set(type(model).model_computed_fields))
    plain = bool | int | float | str
    defaults = {k: v for k, v in parameter_defaults(name).items() if isinstance(v, plain)}
    return defaults | dict(parameters)


def names_system(name: str) -> bool:
    """Whether a name stands for a `System`, and not for some other Gymnasium environment."""
    return builtin_name(name) is not None or is_reference(name)


class GymBatch(VectorEnv):
    """Copies of an environment with box spaces and `info["cost"]`, with flat observations and
    actions in [−1, 1], and the methods that training uses on a `SystemVectorEnv`."""

    def __init__(self, name: str, count: int, parameters: Mapping[str, Any]) -> None:
        self.name, self.num_envs = name, count
        # Gymnasium closes the batch when it is collected, even if this fails part of the way.
        self.envs: list[gymnasium.Env] = []
        self.envs.extend(_make(name, parameters) for _ in range(count))
        observations, actions = self.envs[0].observation_space, self.envs[0].action_space
        if not (
            isinstance(observations, Box) and isinstance(actions, Box) and actions.is_bounded()
        ):
            raise InputError(
                f"{name} needs box observations and bounded box actions; it has "
                f"{type(observations).__name__} observations and {actions} actions"
            )
        self._actions = actions
        size = int(np.prod(observations.shape))
        self.single_observation_space = Box(-np.inf, np.inf, (size,), np.float32)
        self.single_action_space = Box(-1, 1, (actions.low.size,), np.float32)
        self.observation_space = batch_space(self.single_observation_space, count)
        self.action_space = batch_space(self.single_action_space, count)
        self._observations = np.zeros((count, size), np.float32)
        self._ended = np.zeros(count, bool)

    @property
    def any_ended(self) -> bool:
        return bool(self._ended.any())

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Array, Info]:
        for index, env in enumerate(self.envs):
            self._observations[index] = np.ravel(env.reset(seed=seed and seed[index])[0])
        return self.observe(), {"state": self.states()}

    def reset_ended(self) -> tuple[Array, Info]:
        for index in np.flatnonzero(self._ended):
            self._observations[index] = np.ravel(self.envs[index].reset()[0])
        self._ended[:] = False
        return self.observe(), {"state": self.states()}

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        space = self._actions
        controls = to_controls(
            actions, space.low.ravel().astype(float), space.high.ravel().astype(float)
        )
        controls = controls.astype(space.dtype).reshape(-1, *space.shape)
        outcomes = (env.step(control) for env, control in zip(self.envs, controls))
        observations, rewards, terminated, truncated, infos = zip(*outcomes)
        if any("cost" not in info for info in infos):
            raise InputError(f'{self.name} must give info["cost"] at every step')
        self._observations[:] = np.reshape(observations, self._observations.shape)
        self._ended = np.logical_or(terminated, truncated)
        info = {"state": self.states(), "cost": np.ravel([info["cost"] for info in infos])}
        return self.observe(), np.ravel(rewards), np.array(terminated), np.array(truncated), info

    def observe(self) -> Array:
        return self._observations.copy()

    def states(self) -> Array:
        return np.empty((self.num_envs, 0))

    def get_state(self) -> Info:
        """The environments pickled, where a pickle holds their state."""
        if isinstance(self.envs[0].unwrapped, gymnasium.utils.EzPickle):
            return {}
        try:
            pickled = pickle.dumps(CloudpickleWrapper(self.envs))  # type: ignore[arg-type]
        except (pickle.PicklingError, TypeError, ValueError):
            return {}
        return {"envs": np.frombuffer(pickled, np.uint8), "observations": self.observe()}

    def set_state(self, state: Info) -> None:
        self.close_extras()
        self.envs = pickle.loads(state["envs"].tobytes()).fn
        self._observations = state["observations"].copy()

    def close_extras(self, **kwargs: Any) -> None:
        for env in self.envs:
            env.close()


def _make(name: str, parameters: Mapping[str, Any]) -> gymnasium.Env:
    try:
        return gymnasium.make(name, disable_env_checker=True, **parameters)
    except gymnasium.error.UnregisteredEnv:
        ids = gymnasium.registry if name[-1:].isdigit() else ()
        raise unknown("environment", name, [*SYSTEMS, *ids]) from None
    except Exception as error:
        if name not in gymnasium.registry and ":" not in name:
            raise unknown("environment", name, SYSTEMS) from None
        raise InputError(f"cannot make {name}: {type(error).__name__}: {error}") from error
