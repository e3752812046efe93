"""Steps a task's environments for barrierbench. A script for the task's own Python.

It runs on Python 3.7 and later, with Gymnasium or an old Gym, and imports nothing of barrierbench.
Requests and answers are pickles of plain data, since two versions of NumPy may not read each
other's. The other side imports `plain` and `restored` from here.
"""

from __future__ import annotations

import importlib
import os
import pickle
import random
import sys
import traceback
from typing import Any

import numpy as np

PROTOCOL = 4
_ARRAY = "barrierbench array"


def plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return _ARRAY, value.dtype.str, value.shape, value.tobytes()
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return [plain(item) for item in value]
    if value is None or type(value) in (bool, int, float, str):
        return value
    raise TypeError(f"a {type(value).__name__} cannot be sent to another Python")


def restored(value: Any) -> Any:
    if isinstance(value, tuple):
        _, dtype, shape, content = value
        return np.frombuffer(content, dtype).reshape(shape).copy()
    if isinstance(value, dict):
        return {key: restored(item) for key, item in value.items()}
    return [restored(item) for item in value] if isinstance(value, list) else value


def described(space: Any) -> dict[str, Any]:
    """The name of a space's class in Gymnasium, and the arguments that make it."""
    kinds = [kind.__name__ for kind in type(space).__mro__]
    if "Box" in kinds:
        dtype = np.dtype(space.dtype).name
        return {"kind": "Box", "low": space.low, "high": space.high, "dtype": dtype}
    if "Discrete" in kinds:
        return {"kind": "Discrete", "n": space.n, "start": getattr(space, "start", 0)}
    if "MultiDiscrete" in kinds:
        return {"kind": "MultiDiscrete", "nvec": space.nvec, "start": getattr(space, "start", None)}
    if "MultiBinary" in kinds:
        return {"kind": "MultiBinary", "n": space.n}
    if "Dict" in kinds:
        return {"kind": "Dict", "spaces": {k: described(part) for k, part in space.spaces.items()}}
    if "Tuple" in kinds:
        return {"kind": "Tuple", "spaces": [described(part) for part in space.spaces]}
    raise TypeError(f"the space {space} has no fixed size")


def _maker(name: str) -> tuple[Any, str]:
    """The `make` of the module in `module:Name-v0`, or else that of the library that it uses."""
    module, _, gym_id = name.rpartition(":")
    if module and hasattr(importlib.import_module(module), "make"):
        return sys.modules[module].make, gym_id
    for library in sorted(("gymnasium", "gym"), key=lambda library: library not in sys.modules):
        try:
            return importlib.import_module(library).make, gym_id
        except ImportError:
            continue
    raise ImportError("it has neither gymnasium nor gym")


class Server:
    """Each public method answers one kind of request."""

    def __init__(self) -> None:
        self._envs: list[Any] = []

    def make(self, name: str, parameters: dict[str, Any], seed: int) -> dict[str, Any]:
        _seed_global_generators(seed)
        make, gym_id = _maker(name)
        env = make(gym_id, **parameters)
        self._envs.append(env)
        limit = getattr(getattr(env, "spec", None), "max_episode_steps", None)
        return {
            "index": len(self._envs) - 1,
            "observations": described(env.observation_space),
            "actions": described(env.action_space),
            "episode_steps": parameters.get("max_episode_steps") or limit,
        }

    def reset(self, index: int, seed: int | None) -> Any:
        env = self._envs[index]
        if seed is not None:
            _seed_global_generators(seed)
            env.action_space.seed(seed)
            env.observation_space.seed(seed + 1)
        if _is_old_gym(env):
            if seed is not None:
                env.seed(seed)
            return env.reset()
        return env.reset(seed=seed)[0]

    def step(self, indices: list[int], actions: Any) -> list[Any]:
        envs = [self._envs[index] for index in indices]
        return [_five_values(env.step(actions[row])) for row, env in enumerate(envs)]


def _seed_global_generators(seed: int) -> None:
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002 (the task may draw from it)


def _is_old_gym(env: Any) -> bool:
    """Before 0.26, Gym's `reset` took no seed, and returned no info."""
    if not any(kind.__module__ == "gym.core" for kind in type(env).__mro__):
        return False
    return tuple(map(int, sys.modules["gym"].__version__.split(".")[:2])) < (0, 26)


def _five_values(outcome: tuple[Any, ...]) -> list[Any]:
    """From old Gym's four values, Gymnasium's five or Safety-Gymnasium's six."""
    observation, reward, *endings, info = outcome
    costs = {"cost": info["cost"]} if "cost" in info else {}
    if len(endings) == 3:
        costs["cost"] = endings.pop(0)
    elif len(endings) == 1:
        is_truncated = bool(info.get("TimeLimit.truncated", False))
        endings = [endings[0] and not is_truncated, is_truncated]
    return [observation, reward, *endings, costs]


def _end_with(lifeline: int) -> None:
    """Has Linux end this process and its children once the pipe closes, even while they hang."""
    import fcntl

    fcntl.fcntl(lifeline, fcntl.F_SETOWN, -os.getpgrp())
    fcntl.fcntl(lifeline, fcntl.F_SETFL, os.O_ASYNC)


def serve(requests: int, answers: int, lifeline: int) -> None:
    for pipe in (requests, answers, lifeline):
        # A process that the task starts must not keep them open after this one has died.
        os.set_inheritable(pipe, False)
    _end_with(lifeline)
    server = Server()
    with os.fdopen(requests, "rb") as incoming, os.fdopen(answers, "wb") as outgoing:
        while incoming.peek(1):
            method, arguments = pickle.load(incoming)
            try:
                answer = True, plain(getattr(server, method)(*restored(arguments)))
            except Exception as error:
                traceback.print_exc()
                answer = False, f"{type(error).__name__}: {error}"
            content = pickle.dumps(answer, PROTOCOL)
            outgoing.write(len(content).to_bytes(8, "big") + content)
            outgoing.flush()


if __name__ == "__main__":
    # This file's own folder could hide a module of the task's.
    sys.path[:] = [*sys.path[1:], *sys.argv[4:]]
    serve(*map(int, sys.argv[1:4]))
