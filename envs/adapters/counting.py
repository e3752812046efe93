"""Counts a task's reward and cost, whatever its wrappers pass on.

The *task* is the innermost layer of an environment that reports a cost, and a *frame* is one of its
steps. A wrapper that skips frames usually passes on only the last one's cost, and one that scales
the reward hides the task's own. So both are read beneath the wrappers.

This module also runs in a task's own Python. So it keeps to Python 3.7, and imports only NumPy.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .layers import (
    CostInInfo,
    allow_six_values,
    five_values,
    is_from_library,
    layers,
    record_frames,
    stop_recording,
)

_PASSIVE_STEPS = {
    "ActionWrapper.step",
    "ObservationWrapper.step",
    "OrderEnforcing.step",
    "PassiveEnvChecker.step",
    "RecordEpisodeStatistics.step",
    "TimeLimit.step",
    "Wrapper.step",
}
"""The library's methods that take one step, and leave its reward and its cost alone."""


class CountedEnv:
    """Steps an environment, and counts the frames that each step takes."""

    def __init__(self, env: Any) -> None:
        allow_six_values(env)
        self.env = env
        # An environment from a checkpoint still records for the batch that saved it.
        for layer in layers(env):
            stop_recording(layer)
        # What the outermost of these gives is what `step` gets, so it needs no record. A task with
        # one wrapper has one record, and a task with none has none.
        active = [layer for layer in layers(env) if not _is_passive(layer)]
        inside_out = active[::-1]
        self._records = [record_frames(layer) for layer in inside_out[:-1]]
        self._wrappers = inside_out[1:]
        """For each record, the wrapper that takes those steps."""
        self._reward: Any = None
        self._cost: Any = None

    def reset(self, seed: int | None = None) -> Any:
        return self.env.reset(seed=seed)

    def step(self, action: Any) -> tuple[Any, ...]:
        """Takes a step.

        Returns:
            Gymnasium's five values, with the cost of all frames in the info. Then the task's own
            reward, and whether a frame had a positive cost that the sum may hide.
        """
        if not self._records:
            outcome = five_values(self.env.step(action))
            return (*outcome, outcome[1], False)

        for frames in self._records:
            frames.clear()
        observation, reward, terminated, truncated, info = five_values(self.env.step(action))
        self._reward = reward
        self._cost = info.get("cost")

        costs = self._costs_of_frames()
        is_violated = False
        if len(costs) > 1:
            is_violated = any((as_vector(cost) > 0).any() for cost in costs)
            if _is_among(self._cost, costs):
                info = {**info, "cost": _total(costs)}
        return observation, reward, terminated, truncated, info, self._task_reward(), is_violated

    def cautions(self) -> list[str]:
        """Returns what a user may not expect of the last step's count."""
        found = []
        rewards = [np.sum([frame.reward for frame in frames]) for frames in self._records]
        rewards.append(np.sum(self._reward))
        for index in range(self._task_index(), len(self._records)):
            wrapper = self._wrappers[index]
            is_kept = math.isclose(rewards[index], rewards[index + 1], rel_tol=1e-6, abs_tol=1e-9)
            if not (is_kept or _normalises_reward(wrapper)):
                found.append(
                    f"the wrapper {type(wrapper).__name__} changes the reward. The learner gets "
                    "the changed one, and episode_reward reports the task's own"
                )

        costs = self._costs_of_frames()
        if len(costs) > 1 and not _is_among(self._cost, [*costs, _total(costs)]):
            found.append(
                f"the wrapper {type(self._skipping_wrapper()).__name__} takes several steps, and "
                "episode_cost reports the cost that the wrappers give, which is not the sum of "
                "theirs"
            )
        return found

    def _task_index(self) -> int:
        """Returns the index of the task's record, or one past the last if it has none."""
        for index, frames in enumerate(self._records):
            # A normalised reward is never the task's, even if the cost is added farther out.
            if _costs_in(frames) or _normalises_reward(self._wrappers[index]):
                return index
        return len(self._records)

    def _task_reward(self) -> Any:
        index = self._task_index()
        if index == len(self._records):
            return self._reward
        return sum(frame.reward for frame in self._records[index])

    def _costs_of_frames(self) -> list[Any]:
        """Returns each frame's cost as the wrapper that skips frames got it.

        That is not always the task's own, since a wrapper between the two may add to it.
        """
        costs: list[Any] = []
        for frames in self._records:
            layer_costs = _costs_in(frames)
            if len(layer_costs) >= len(costs):
                costs = layer_costs
        return costs

    def _skipping_wrapper(self) -> Any:
        """Returns the outermost wrapper that took several steps."""
        pairs = zip(self._wrappers, self._records)
        return [wrapper for wrapper, frames in pairs if len(frames) > 1][-1]


def as_vector(cost: Any) -> np.ndarray:
    """Returns a single cost, or named costs in alphabetical order, as a flat array."""
    if isinstance(cost, Mapping):
        cost = [cost[name] for name in sorted(cost)]
    return np.array(cost, np.float64).ravel()


def _is_passive(layer: Any) -> bool:
    if isinstance(layer, CostInInfo):
        return True
    step = type(layer).step
    return is_from_library(step) and step.__qualname__ in _PASSIVE_STEPS


def _normalises_reward(wrapper: Any) -> bool:
    """Returns whether it keeps statistics of the returns, as `NormalizeReward` does."""
    return "return_rms" in vars(wrapper)


def _costs_in(frames: list[Any]) -> list[Any]:
    return [frame.cost for frame in frames if frame.cost is not None]


def _total(costs: list[Any]) -> Any:
    if isinstance(costs[0], Mapping):
        return {name: _total([cost[name] for cost in costs]) for name in costs[0]}
    return np.sum(costs, axis=0, dtype=np.float64)


def _is_among(cost: Any, candidates: list[Any]) -> bool:
    """Returns whether the cost equals one of the candidates, up to the rounding of float32."""
    if cost is None:
        return False
    parts = as_vector(cost).tolist()
    # The last one comes first, since most wrappers pass on that.
    for candidate in reversed(candidates):
        others = as_vector(candidate).tolist()
        are_close = [math.isclose(part, other, rel_tol=1e-6) for part, other in zip(parts, others)]
        if len(parts) == len(others) and all(are_close):
            return True
    return False
