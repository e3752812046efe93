"""The layers of an environment: its wrappers, and the task inside them.

This module also runs in a task's own Python. So it keeps to Python 3.7, imports only NumPy, and
knows the classes of Gymnasium and Gym by their names.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np


def is_a(value: Any, class_name: str) -> bool:
    """Returns whether the value's class, or one of its bases, has this name."""
    return any(base.__name__ == class_name for base in type(value).__mro__)


def is_from_library(definition: Any) -> bool:
    """Returns whether Gymnasium or Gym defines this class or function."""
    package = str(getattr(definition, "__module__", "")).partition(".")[0]
    return package in ("gymnasium", "gym")


def layers(env: Any) -> Iterator[Any]:
    """Yields the wrappers from the outside in, and then the environment itself."""
    yield env
    if isinstance(env, CostInInfo) or is_a(env, "Wrapper") or is_a(env, "LookAhead"):
        yield from layers(env.env)


def time_limit_of(env: Any) -> int | None:
    """Returns the lowest limit of the environment's `TimeLimit` wrappers, if it has any."""
    limits = [vars(layer).get("_max_episode_steps") for layer in layers(env)]
    return min((limit for limit in limits if limit), default=None)


def five_values(outcome: tuple[Any, ...]) -> tuple[Any, ...]:
    """Returns a step's observation, reward, terminated, truncated and info, in any of its forms.

    Safety-Gymnasium's step has the cost as a third value, which goes into the info. An old Gym's
    has one flag for both kinds of ending.
    """
    if len(outcome) == 5:
        return outcome
    if len(outcome) == 6:
        observation, reward, cost, terminated, truncated, info = outcome
        return observation, reward, terminated, truncated, {**info, "cost": cost}
    if len(outcome) == 4:
        observation, reward, done, info = outcome
        truncated = bool(info.get("TimeLimit.truncated", False))
        return observation, reward, done and not truncated, truncated, info
    raise ValueError(
        "step must return observation, reward, terminated, truncated and info, with or without "
        f"the cost after the reward; it returned {len(outcome)} values"
    )


class CostInInfo:
    """A layer that moves the cost of a six-value step into the info, and changes nothing else."""

    env: Any

    def __init__(self, env: Any) -> None:
        vars(self)["env"] = env

    def step(self, action: Any) -> Any:
        outcome = self.env.step(action)
        return five_values(outcome) if len(outcome) == 6 else outcome

    def __getattr__(self, name: str) -> Any:
        # Copying and pickling look for special methods, which must not be the inner layer's.
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self.env, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.env, name, value)

    def __repr__(self) -> str:
        return str(self.env)


def allow_six_values(env: Any) -> None:
    """Puts a `CostInInfo` beneath those of the library's wrappers that would fail on six values."""
    stack = list(layers(env))
    for outer, inner in zip(stack, stack[1:]):  # noqa: RUF007 (Python 3.7 has no pairwise)
        gives_five = isinstance(inner, CostInInfo) or _needs_five_values(inner)
        if _needs_five_values(outer) and not gives_five:
            outer.env = CostInInfo(inner)


def _needs_five_values(layer: Any) -> bool:
    step = type(layer).step
    # These two pass on whatever they get. Safety-Gymnasium has one between wrappers that need six.
    passes_any = "Wrapper.step", "OrderEnforcing.step"
    return is_from_library(step) and step.__qualname__ not in passes_any


def spaces_in(envs: Iterable[Any], only_shared: bool = False) -> list[Any]:
    """Returns the spaces from which the environments may draw random numbers.

    Args:
        envs: The environments.
        only_shared: Whether to return only the spaces that a class holds. All copies share those,
            and no pickle has them.
    """
    instances = [layer for env in envs for layer in layers(env)]
    classes = dict.fromkeys(base for layer in instances for base in type(layer).__mro__)
    owners = [*classes] if only_shared else [*classes, *instances]
    spaces = {}
    for owner in owners:
        for value in vars(owner).values():
            if is_a(value, "Space"):
                spaces[id(value)] = value
    return list(spaces.values())


def seed_spaces(spaces: list[Any], seed: int) -> None:
    """Seeds the spaces' generators, which `reset(seed=…)` does not reach."""
    seeds = np.random.SeedSequence(seed).generate_state(len(spaces))
    for space, space_seed in zip(spaces, seeds.tolist()):
        space.seed(space_seed)


class Frame(NamedTuple):
    """What one step of one layer gave."""

    reward: Any
    cost: Any
    """None where the layer reports no cost."""


class _Tap:
    """Stands in for a layer's `step`, and records what it gives.

    A wrapper in its place would miss the steps of whatever holds the layer itself.
    """

    def __init__(self, layer: Any) -> None:
        self.layer = layer
        self.frames: list[Frame] = []
        self._replaced = vars(layer).get("step")

    def __call__(self, action: Any) -> Any:
        if self._replaced:
            outcome = self._replaced(action)
        else:
            outcome = type(self.layer).step(self.layer, action)
        _, reward, _, _, info = five_values(outcome)
        # The cost is copied, since a wrapper may change it in place.
        self.frames.append(Frame(reward, copy.copy(info.get("cost"))))
        return outcome


def record_frames(layer: Any) -> list[Frame]:
    """Returns a list to which each step of this layer is appended from now on."""
    tap = _Tap(layer)
    vars(layer)["step"] = tap
    return tap.frames


def stop_recording(layer: Any) -> None:
    """Undoes `record_frames`, if it was called."""
    tap = vars(layer).get("step")
    if not isinstance(tap, _Tap):
        return
    del vars(layer)["step"]
    if tap._replaced:
        vars(layer)["step"] = tap._replaced
