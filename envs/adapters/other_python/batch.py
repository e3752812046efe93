"""A batch whose environments all live in one process of another Python."""

import random
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import gymnasium
from pydantic import Field

from ....common.inputs import Checked, is_reference
from ...system import Array
from ..gym_batch import GymBatch
from .child import Child


class OtherPython(Checked):
    """The keys of an environment's entry that are not for the environment."""

    python: str = Field(min_length=1)
    python_timeout: float = Field(120.0, gt=0, le=1e6)


module_folders: list[Path] = []
"""Where the user's own modules are. The other Python looks there too."""


class _Remote(gymnasium.Env):
    """Stands for one of the child's environments."""

    def __init__(self, child: Child, name: str, parameters: Mapping[str, Any]) -> None:
        self._child = child
        # A task may draw from the global generators while it is made, and ours are seeded.
        made = child.ask("make", name, parameters, random.getrandbits(32))
        self.index = made["index"]
        self.episode_steps = made["episode_steps"]
        self.observation_space = _space(**made["observations"])
        self.action_space = _space(**made["actions"])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self._child.ask("reset", self.index, seed), {}

    def step(self, action: Any) -> Any:
        return tuple(self._child.ask("step", [self.index], [action])[0])


def in_other_python(name: str, parameters: Mapping[str, Any]) -> bool:
    """A user's `System`, which is named as `module:attribute`, keeps a parameter `python`."""
    return isinstance(parameters.get("python"), str) and not is_reference(name)


def _space(kind: str, **arguments: Any) -> gymnasium.Space[Any]:
    if kind == "Dict":
        parts = arguments["spaces"].items()
        return gymnasium.spaces.Dict([(key, _space(**part)) for key, part in parts])
    if kind == "Tuple":
        return gymnasium.spaces.Tuple(_space(**part) for part in arguments["spaces"])
    return getattr(gymnasium.spaces, kind)(**arguments)


def _child_for(name: str, parameters: Mapping[str, Any]) -> tuple[Child, dict[str, Any]]:
    """A new process, and those of the parameters that are the task's."""
    where = OtherPython.parse(OtherPython.values_in(parameters))
    of_task = {k: v for k, v in parameters.items() if k not in OtherPython.model_fields}
    folders = map(str, dict.fromkeys([*module_folders, Path.cwd()]))
    return Child(where.python, name, where.python_timeout, folders), of_task


class OtherPythonEnv(_Remote):
    """One environment with a process to itself."""

    def __init__(self, name: str, parameters: Mapping[str, Any]) -> None:
        child, of_task = _child_for(name, parameters)
        super().__init__(child, name, of_task)

    def close(self) -> None:
        self._child.close()


class OtherPythonBatch(GymBatch):
    can_resume = False

    def __init__(self, name: str, count: int, parameters: Mapping[str, Any]) -> None:
        self.envs = []
        child, of_task = _child_for(name, parameters)
        self._child = child
        try:
            super().__init__(name, count, lambda: _Remote(child, name, of_task))
        except BaseException:
            child.close()
            raise
        remotes: list[Any] = self.envs
        self._indices = [remote.index for remote in remotes]
        self.episode_steps = remotes[0].episode_steps
        self.has_time_limit = self.episode_steps is not None

    def _step_all(self, actions: Array) -> Iterable[tuple[Any, ...]]:
        """One request steps them all, since a request takes longer than a simple task's step."""
        return self._child.ask("step", self._indices, actions)

    def close_extras(self, **kwargs: Any) -> None:
        if hasattr(self, "_child"):
            self._child.close()
