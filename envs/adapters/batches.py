"""The batch of environments that training steps, for a `System` or any Gymnasium environment."""

from collections.abc import Mapping
from typing import Any

import gymnasium
from gymnasium.vector import AutoresetMode

from ...inputs import InputError, is_reference, unknown
from ..registry import SYSTEMS, make_system
from ..systems.velocity.tasks import TASKS, task_name
from .gym_batch import GymBatch
from .gym_env import builtin_name, vector_env_of
from .vector_env import SystemVectorEnv
from .velocity_batch import VelocityBatch

Batch = SystemVectorEnv | GymBatch


def make_batch(name: str, count: int, parameters: Mapping[str, Any]) -> Batch:
    """`count` environments that reset only when told to."""
    if task := task_name(name):
        if parameters:
            raise unknown(f"parameter of {task}", next(iter(parameters)), ())
        return VelocityBatch(task, count)
    if not names_system(name):
        return GymBatch(name, count, lambda: _make(name, parameters))
    system = make_system(builtin_name(name) or name, **parameters)
    return vector_env_of(system, count, autoreset_mode=AutoresetMode.DISABLED)


def names_system(name: str) -> bool:
    """Whether a name stands for a `System`, and not for some other Gymnasium environment."""
    return builtin_name(name) is not None or is_reference(name)


def _make(name: str, parameters: Mapping[str, Any]) -> gymnasium.Env:
    try:
        return gymnasium.make(name, disable_env_checker=True, **parameters)
    except gymnasium.error.UnregisteredEnv:
        ids = gymnasium.registry if name[-1:].isdigit() else ()
        raise unknown("environment", name, [*SYSTEMS, *TASKS, *ids]) from None
    except Exception as error:
        if name not in gymnasium.registry and ":" not in name:
            raise unknown("environment", name, [*SYSTEMS, *TASKS]) from None
        raise InputError(f"cannot make {name}: {type(error).__name__}: {error}") from error
