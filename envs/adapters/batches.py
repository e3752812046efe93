"""The batch of environments that training steps, for a `System` or any Gymnasium environment."""

import re
from collections.abc import Mapping
from typing import Any

import gymnasium
from gymnasium.vector import AutoresetMode

from ...common.inputs import InputError, unknown
from ..registry import SYSTEMS
from ..systems.velocity.tasks import STEPS, TASKS, task_name
from .batch import Batch
from .gym_batch import GymBatch
from .gym_env import (
    TIME_LIMIT,
    builtin_name,
    checked_time_limit,
    names_system,
    system_and_time_limit,
    vector_env_of,
)
from .other_python.batch import OtherPythonBatch
from .velocity_batch import VelocityBatch

_SAFETY_GYMNASIUM_ID = re.compile(r"(safety_gymnasium:)?Safety[A-Z]\w*-v\d+")


def make_batch(name: str, count: int, parameters: Mapping[str, Any]) -> Batch:
    """Returns environments that step together, and that reset only when told to.

    Args:
        name: A velocity task, a built-in system, a user's system as `module:attribute`, or a
            Gymnasium id.
        count: The number of environments.
        parameters: The keys of the environment's entry in an experiment file.
    """
    velocity_task = task_name(name)
    if velocity_task:
        unknown_keys = [key for key in parameters if key != TIME_LIMIT]
        if unknown_keys:
            raise unknown(f"parameter of {velocity_task}", unknown_keys[0], [TIME_LIMIT])
        time_limit = checked_time_limit(parameters.get(TIME_LIMIT))
        return VelocityBatch(velocity_task, count, time_limit or STEPS)
    if names_system(name):
        system, time_limit = system_and_time_limit(builtin_name(name) or name, parameters)
        return vector_env_of(system, count, None, AutoresetMode.DISABLED, time_limit)
    if "python" in parameters:
        return OtherPythonBatch(name, count, parameters)
    return GymBatch(name, count, lambda: _make(name, parameters))


def _make(name: str, parameters: Mapping[str, Any]) -> gymnasium.Env:
    # An environment may change a list or a mapping that it is given.
    keywords = _copy_containers(dict(parameters))
    try:
        return gymnasium.make(name, disable_env_checker=True, **keywords)
    except Exception as error:
        raise _explain(name, error) from error


def _explain(name: str, error: Exception) -> InputError:
    """Returns the error to show when `gymnasium.make` has failed."""
    is_unregistered = isinstance(error, gymnasium.error.UnregisteredEnv)
    is_missing = is_unregistered or isinstance(error, ImportError)
    if is_missing and _SAFETY_GYMNASIUM_ID.fullmatch(name):
        gym_id = name.rpartition(":")[2]
        return InputError(
            f"{name} is a task of Safety-Gymnasium, which needs a Python of its own. Write "
            f"{{name: 'safety_gymnasium:{gym_id}', python: PATH}}: see "
            "“In another Python” in docs/how-to/gymnasium.md. point-goal-1, point-circle-1 and "
            "point-circle-2 are built in"
        )

    suggestions = [*SYSTEMS, *TASKS]
    # Gymnasium's many ids are suggested only for a name that ends in a version, as they do.
    if is_unregistered and name[-1:].isdigit():
        suggestions += gymnasium.registry
    is_bare_word = name not in gymnasium.registry and ":" not in name
    if is_unregistered or is_bare_word:
        return unknown("environment", name, suggestions)
    return InputError(f"cannot make {name}: {type(error).__name__}: {error}")


def _copy_containers(value: Any) -> Any:
    """Copies nested dicts and lists. Other objects, which may not allow copying, stay shared."""
    if type(value) is dict:
        return {key: _copy_containers(item) for key, item in value.items()}
    if type(value) is list:
        return [_copy_containers(item) for item in value]
    return value
