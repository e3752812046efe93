"""The batch of environments that training steps, for a `System` or any Gymnasium environment."""

from collections.abc import Mapping
from typing import Any

import gymnasium
from gymnasium.vector import AutoresetMode

from ...inputs import InputError, is_reference, unknown
from ..registry import SYSTEMS
from ..systems.velocity.tasks import STEPS, TASKS, task_name
from .gym_batch import GymBatch
from .gym_env import (
    TIME_LIMIT,
    builtin_name,
    checked_time_limit,
    system_and_time_limit,
    vector_env_of,
)
from .spaces import Actions, Observations, Spaces, describe
from .vector_env import SystemVectorEnv
from .velocity_batch import VelocityBatch

Batch = SystemVectorEnv | GymBatch


def make_batch(name: str, count: int, parameters: Mapping[str, Any]) -> Batch:
    """`count` environments that reset only when told to."""
    if task := task_name(name):
        for key in parameters.keys() - {TIME_LIMIT}:
            raise unknown(f"parameter of {task}", key, [TIME_LIMIT])
        return VelocityBatch(task, count, checked_time_limit(parameters.get(TIME_LIMIT)) or STEPS)
    if not names_system(name):
        return GymBatch(name, count, lambda: _make(name, parameters))
    system, steps = system_and_time_limit(builtin_name(name) or name, parameters)
    return vector_env_of(system, count, None, AutoresetMode.DISABLED, steps)


def interface_of(batch: Batch) -> tuple[Observations, Actions]:
    """The spaces of one of its environments, as a user's own loop sees them."""
    if isinstance(batch, GymBatch):
        return batch.observations, batch.actions
    return Observations("", batch.single_observation_space), Actions("", batch.single_action_space)


def spaces_of(batch: Batch) -> Spaces:
    return describe(*interface_of(batch))


def names_system(name: str) -> bool:
    """Whether a name stands for a `System`, and not for some other Gymnasium environment."""
    return builtin_name(name) is not None or is_reference(name)


def _make(name: str, parameters: Mapping[str, Any]) -> gymnasium.Env:
    try:
        # Copied, since an environment may change a list or a mapping that it is given.
        return gymnasium.make(name, disable_env_checker=True, **_copied(dict(parameters)))
    except gymnasium.error.UnregisteredEnv:
        ids = gymnasium.registry if name[-1:].isdigit() else ()
        raise unknown("environment", name, [*SYSTEMS, *TASKS, *ids]) from None
    except Exception as error:
        if name not in gymnasium.registry and ":" not in name:
            raise unknown("environment", name, [*SYSTEMS, *TASKS]) from None
        raise InputError(f"cannot make {name}: {type(error).__name__}: {error}") from error


def _copied(value: Any) -> Any:
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    return list(map(_copied, value)) if type(value) is list else value
