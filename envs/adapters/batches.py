"""The batch of environments that training steps, for a `System` or any Gymnasium environment."""

import re
from collections.abc import Mapping
from typing import Any

import gymnasium
from gymnasium.vector import AutoresetMode

from ...common.inputs import InputError, is_reference, unknown
from ..registry import SYSTEMS
from ..systems.velocity.tasks import STEPS, TASKS, task_name
from .batch import Batch
from .gym_batch import GymBatch
from .gym_env import (
    TIME_LIMIT,
    builtin_name,
    checked_time_limit,
    system_and_time_limit,
    vector_env_of,
)
from .other_python.batch import OtherPythonBatch
from .velocity_batch import VelocityBatch

_OF_SAFETY_GYMNASIUM = re.compile(r"(safety_gymnasium:)?Safety[A-Z]\w*-v\d+")


def make_batch(name: str, count: int, parameters: Mapping[str, Any]) -> Batch:
    """`count` environments that reset only when told to."""
    if task := task_name(name):
        for key in parameters.keys() - {TIME_LIMIT}:
            raise unknown(f"parameter of {task}", key, [TIME_LIMIT])
        return VelocityBatch(task, count, checked_time_limit(parameters.get(TIME_LIMIT)) or STEPS)
    if not names_system(name):
        if "python" in parameters:
            return OtherPythonBatch(name, count, parameters)
        return GymBatch(name, count, lambda: _make(name, parameters))
    system, steps = system_and_time_limit(builtin_name(name) or name, parameters)
    return vector_env_of(system, count, None, AutoresetMode.DISABLED, steps)


def names_system(name: str) -> bool:
    """Whether a name stands for a `System`, and not for some other Gymnasium environment."""
    return builtin_name(name) is not None or is_reference(name)


def _make(name: str, parameters: Mapping[str, Any]) -> gymnasium.Env:
    try:
        # Copied, since an environment may change a list or a mapping that it is given.
        return gymnasium.make(name, disable_env_checker=True, **_copied(dict(parameters)))
    except Exception as error:
        raise _why_not(name, error) from error


def _why_not(name: str, error: Exception) -> InputError:
    is_unregistered = isinstance(error, gymnasium.error.UnregisteredEnv)
    if (is_unregistered or isinstance(error, ImportError)) and _OF_SAFETY_GYMNASIUM.fullmatch(name):
        return InputError(
            f"{name} is a task of Safety-Gymnasium, which needs a Python of its own. Write "
            f"{{name: 'safety_gymnasium:{name.rpartition(':')[2]}', python: PATH}}: see "
            "“In another Python” in docs/how-to/gymnasium.md. point-goal-1, point-circle-1 and "
            "point-circle-2 are built in"
        )
    if is_unregistered:
        ids = gymnasium.registry if name[-1:].isdigit() else ()
        return unknown("environment", name, [*SYSTEMS, *TASKS, *ids])
    if name not in gymnasium.registry and ":" not in name:
        return unknown("environment", name, [*SYSTEMS, *TASKS])
    return InputError(f"cannot make {name}: {type(error).__name__}: {error}")


def _copied(value: Any) -> Any:
    if type(value) is dict:
        return {key: _copied(item) for key, item in value.items()}
    return list(map(_copied, value)) if type(value) is list else value
