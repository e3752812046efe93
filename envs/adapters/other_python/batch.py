"""Stand-ins for environments that live in another Python: a single one, and a batch."""

import contextlib
import random
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import gymnasium
from pydantic import Field

from ....common.inputs import Checked, InputError
from ...system import Array
from ..gym_batch import GymBatch, shared_simulator
from .child import Child

_LONGEST_TIMEOUT = 1e6
module_folders: list[Path] = []
"""Where the user's own modules are. The other Python looks there too."""


class OtherPython(Checked):
    """The keys of an environment's entry that say where it runs."""

    python: str = Field(min_length=1)
    python_timeout: float = Field(120.0, gt=0, le=_LONGEST_TIMEOUT)
    python_per_copy: bool = False

    def start(self, name: str) -> Child:
        """Returns a new process for the task of this name."""
        folders = dict.fromkeys([*module_folders, Path.cwd()])
        return Child(self.python, name, self.python_timeout, map(str, folders))


def _split(parameters: Mapping[str, Any]) -> tuple[OtherPython, dict[str, Any]]:
    """Returns where a task runs, and the parameters that are the task's own."""
    our_keys = OtherPython.values_in(parameters)
    task_parameters = {key: value for key, value in parameters.items() if key not in our_keys}
    return OtherPython.parse(our_keys), task_parameters


class _Remote(gymnasium.Env):
    """Stands for one environment of a child. Closing it leaves the child running."""

    def __init__(self, child: Child, name: str, task_parameters: Mapping[str, Any]) -> None:
        self.child = child
        # A task may draw from the global generators while it is made, and ours are seeded.
        description = child.ask("make", name, task_parameters, random.getrandbits(32))
        self.index = description["index"]
        self.episode_steps = description["episode_steps"]
        self.observation_space = _space(**description["observations"])
        self.action_space = _space(**description["actions"])

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        return self.child.ask("reset", self.index, seed), {}

    def step(self, action: Any) -> Any:
        (outcome,) = self.child.ask("step", [self.index], [action])
        return tuple(outcome[:5])


class OtherPythonEnv(_Remote):
    """One environment with a process to itself."""

    def __init__(self, name: str, parameters: Mapping[str, Any]) -> None:
        where, task_parameters = _split(parameters)
        child = where.start(name)
        try:
            super().__init__(child, name, task_parameters)
        except BaseException:
            child.close()
            raise

    def close(self) -> None:
        self.child.close()


class OtherPythonBatch(GymBatch):
    """A batch whose copies live in one process, or with `python_per_copy` in one process each."""

    can_resume = False
    envs: list[Any]

    def __init__(self, name: str, count: int, parameters: Mapping[str, Any]) -> None:
        self.envs = []
        self._common_child: Child | None = None
        self._where, self._task_parameters = _split(parameters)

        def make() -> gymnasium.Env:
            if self._common_child is None:
                return OtherPythonEnv(name, parameters)
            return _Remote(self._common_child, name, self._task_parameters)

        if not self._where.python_per_copy:
            self._common_child = self._where.start(name)
        try:
            super().__init__(name, count, make)
        except BaseException:
            self.close_extras()
            raise
        self._indices = [env.index for env in self.envs]
        self.episode_steps = self.envs[0].episode_steps
        self.has_time_limit = self.episode_steps is not None

    def require_separate_copies(self) -> None:
        if self._where.python_per_copy:
            return
        # The check runs in a process of its own, so that this batch's generators are left alone.
        # It is one request for many steps, so it gets the time of many answers.
        timeout = min(100 * self._where.python_timeout, _LONGEST_TIMEOUT)
        patient = self._where.model_copy(update={"python_timeout": timeout})
        with contextlib.closing(patient.start(self.name)) as child:
            are_shared = child.ask("copies_interfere", self.name, self._task_parameters)
        if are_shared:
            raise InputError(shared_simulator(self.name, "python_per_copy: true"))

    def cautions(self) -> list[str]:
        return [caution for env in self.envs for caution in env.child.ask("cautions", env.index)]

    def _step_all(self, actions: Array) -> list[Any]:
        # One request steps all the copies, since a request takes longer than a simple task's step.
        if self._common_child is not None:
            return self._common_child.ask("step", self._indices, actions)
        for env, action in zip(self.envs, actions, strict=True):
            env.child.send("step", [env.index], [action])
        return [env.child.receive()[0] for env in self.envs]

    def close_extras(self, **kwargs: Any) -> None:
        super().close_extras()
        if self._common_child is not None:
            self._common_child.close()


def _space(kind: str, **arguments: Any) -> gymnasium.Space[Any]:
    """Returns the space that the server has described."""
    if kind == "Dict":
        # As pairs, since Gymnasium would sort the keys of a dict.
        pairs = [(key, _space(**part)) for key, part in arguments["spaces"].items()]
        return gymnasium.spaces.Dict(pairs)
    if kind == "Tuple":
        return gymnasium.spaces.Tuple(_space(**part) for part in arguments["spaces"])
    return getattr(gymnasium.spaces, kind)(**arguments)
