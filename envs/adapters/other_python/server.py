"""Makes and steps a task's environments, inside the task's own Python.

It runs on Python 3.7 and later, with Gymnasium or an old Gym. So it imports only those modules of
barrierbench that do so too.
"""

from __future__ import annotations

import importlib
import inspect
import os
import random
import sys
import traceback
from multiprocessing.connection import Connection
from typing import Any

import numpy as np

from ..counting import CountedEnv
from ..layers import CostInInfo, is_a, is_from_library, layers, time_limit_of
from ..sharing import copies_interfere
from .messages import decode, encode


class Server:
    """Each public method answers one kind of request."""

    def __init__(self) -> None:
        self._envs: list[CountedEnv] = []

    def make(self, name: str, parameters: dict[str, Any], seed: int) -> dict[str, Any]:
        """Makes a copy of the task. Returns its index, its spaces and its time limit."""
        _seed_globals(seed)
        self._envs.append(_counted_env(name, parameters))
        env = self._envs[-1].env
        # A module's own `make` may keep to a limit without a `TimeLimit`.
        registered_limit = getattr(getattr(env, "spec", None), "max_episode_steps", None)
        declared_limit = parameters.get("max_episode_steps") or registered_limit
        return {
            "index": len(self._envs) - 1,
            "observations": _describe(env.observation_space),
            "actions": _describe(env.action_space),
            "episode_steps": time_limit_of(env) or declared_limit,
        }

    def reset(self, index: int, seed: int | None) -> Any:
        """Starts an episode of one copy, and returns its first observation."""
        counted = self._envs[index]
        if seed is not None:
            _seed_globals(seed)
            counted.env.action_space.seed(seed)
            counted.env.observation_space.seed(seed + 1)
        observation, _ = counted.reset(seed)
        return observation

    def step(self, indices: list[int], actions: Any) -> list[Any]:
        """Returns what `CountedEnv.step` gives for these copies, with only the cost in the info."""
        outcomes = []
        for index, action in zip(indices, actions):
            *first_four, info, task_reward, is_violated = self._envs[index].step(action)
            # The rest of an info may be anything, and is not needed.
            cost_info = {"cost": info["cost"]} if "cost" in info else {}
            outcomes.append([*first_four, cost_info, task_reward, is_violated])
        return outcomes

    def cautions(self, index: int) -> list[str]:
        return self._envs[index].cautions()

    def copies_interfere(self, name: str, parameters: dict[str, Any]) -> bool:
        # Each copy gets parameters of its own, since it may change a list that it is given.
        message = encode(parameters)
        return copies_interfere(lambda: _counted_env(name, decode(message)), _seed_globals)


class _OldGymEnv(CountedEnv):
    """An environment of Gym before 0.26, whose `reset` returns no info."""

    def reset(self, seed: int | None = None) -> Any:
        if seed is None:
            return self.env.reset(), {}
        # Up to Gym 0.21 a task had a method `seed`. Later ones may take the seed in `reset`.
        self.env.seed(seed)
        resetting = [layer for layer in layers(self.env) if not isinstance(layer, CostInInfo)]
        if all(map(_takes_seed, resetting)):
            return self.env.reset(seed=seed), {}
        return self.env.reset(), {}


def _takes_seed(layer: Any) -> bool:
    """Returns whether the layer's `reset` names a seed, or is a wrapper's that passes one on."""
    signature = inspect.getfullargspec(layer.reset)
    if "seed" in signature.args + signature.kwonlyargs:
        return True
    return is_a(layer, "Wrapper") and signature.varkw is not None


def _counted_env(name: str, parameters: dict[str, Any]) -> CountedEnv:
    env = _make(name, parameters)
    if any(base.__module__ == "gym.core" for base in type(env).__mro__):
        major, minor = sys.modules["gym"].__version__.split(".")[:2]
        if (int(major), int(minor)) < (0, 26):
            return _OldGymEnv(env)
    return CountedEnv(env)


def _make(name: str, parameters: dict[str, Any]) -> Any:
    """Makes `module:Name-v0` with the module's `make`, or else with that of its library."""
    module_name, _, gym_id = name.rpartition(":")
    make = None
    if module_name:
        make = getattr(importlib.import_module(module_name), "make", None)
    if make is None:
        make = _library().make
    if not is_from_library(make):
        return make(gym_id, **parameters)

    parameters = dict(parameters)
    options = inspect.signature(make).parameters
    if "disable_env_checker" in options:
        # The checker refuses a step of six values.
        parameters.setdefault("disable_env_checker", True)
    if "max_episode_steps" in options or "max_episode_steps" not in parameters:
        return make(gym_id, **parameters)

    # Before 0.25, Gym would hand this keyword to the task.
    from gym.wrappers import TimeLimit  # type: ignore[import-not-found]

    steps = parameters.pop("max_episode_steps")
    env = make(gym_id, **parameters)
    if isinstance(env, TimeLimit):
        env = env.env
    return TimeLimit(env, steps)


def _library() -> Any:
    """Returns Gymnasium or Gym: the one that the task's module has imported, if it has."""
    names = ["gymnasium", "gym"]
    imported = [name for name in names if name in sys.modules]
    for name in imported + names:
        try:
            return importlib.import_module(name)
        except ImportError:
            continue
    raise ImportError("it has neither gymnasium nor gym")


def _describe(space: Any) -> dict[str, Any]:
    """Returns the name of a space's class in Gymnasium, and the arguments that make it."""
    if is_a(space, "Box"):
        dtype = np.dtype(space.dtype).name
        return {"kind": "Box", "low": space.low, "high": space.high, "dtype": dtype}
    # The discrete spaces of an old Gym have no `start`.
    if is_a(space, "Discrete"):
        return {"kind": "Discrete", "n": space.n, "start": getattr(space, "start", 0)}
    if is_a(space, "MultiDiscrete"):
        return {"kind": "MultiDiscrete", "nvec": space.nvec, "start": getattr(space, "start", None)}
    if is_a(space, "MultiBinary"):
        return {"kind": "MultiBinary", "n": space.n}
    if is_a(space, "Dict"):
        parts = {key: _describe(part) for key, part in space.spaces.items()}
        return {"kind": "Dict", "spaces": parts}
    if is_a(space, "Tuple"):
        return {"kind": "Tuple", "spaces": [_describe(part) for part in space.spaces]}
    raise TypeError(f"the space {space} has no fixed size")


def _seed_globals(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (the task may draw from it)
    if "torch" in sys.modules:
        sys.modules["torch"].manual_seed(seed)


def serve(channel: int, lifeline: int) -> None:
    """Answers requests until the other side closes the channel.

    Args:
        channel: The file descriptor on which requests come and answers go.
        lifeline: That of a pipe which is never written to, and which closes with the other side.
    """
    # A process that the task starts must not keep them open after this one has died.
    os.set_inheritable(channel, False)
    os.set_inheritable(lifeline, False)
    # Imported late, since Windows lacks it.
    import fcntl

    # Linux then ends this process and its children once the lifeline closes, even while they hang.
    fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpgrp())
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)

    server = Server()
    connection = Connection(channel)
    # The first answer says that this process is listening.
    connection.send_bytes(encode([True, None]))
    while True:
        try:
            method, arguments = decode(connection.recv_bytes())
        except EOFError:
            return
        try:
            answer = encode([True, getattr(server, method)(*arguments)])
        except Exception as error:
            traceback.print_exc()
            answer = encode([False, f"{type(error).__name__}: {error}"])
        connection.send_bytes(answer)
