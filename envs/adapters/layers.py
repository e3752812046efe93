"""A Gymnasium environment's wrappers, and what passes between them.

A wrapper that skips frames usually passes on only the last one's cost, and one that normalises the
reward hides the task's own. So the steps beneath such wrappers are recorded.
"""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from ...common.inputs import InputError
from ..system import Array
from .look_ahead import LookAhead


def layers(env: gymnasium.Env) -> Iterator[gymnasium.Env]:
    """The wrappers from the outside in, and then the environment itself."""
    yield env
    if isinstance(env, gymnasium.Wrapper | LookAhead):
        yield from layers(env.env)


def five_values(outcome: tuple[Any, ...]) -> tuple[Any, ...]:
    """Safety-Gymnasium's step has the cost as its third value."""
    if len(outcome) == 5:
        return outcome
    if len(outcome) != 6:
        raise InputError(
            "step must return observation, reward, terminated, truncated and info, with or without "
            f"the cost after the reward; it returned {len(outcome)} values"
        )
    observation, reward, cost, terminated, truncated, info = outcome
    return observation, reward, terminated, truncated, {**info, "cost": cost}


class CostInInfo(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
    def __init__(self, env: gymnasium.Env) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self)
        super().__init__(env)

    def step(self, action: Any) -> Any:
        return five_values(self.env.step(action))


_PASSING_ON = {
    kind.step
    for kind in (
        *(gymnasium.Wrapper, gymnasium.ActionWrapper, gymnasium.ObservationWrapper),
        *(gymnasium.wrappers.TimeLimit, gymnasium.wrappers.OrderEnforcing),
        *(gymnasium.wrappers.PassiveEnvChecker, gymnasium.wrappers.RecordEpisodeStatistics),
        *(CostInInfo, LookAhead),
    )
}
"""These take one step, and leave its reward and cost alone."""


class Frame(NamedTuple):
    reward: Any
    cost: Any
    """None where this layer reports none."""


class _Tap:
    """Stands in for a layer's `step`. Another wrapper would hide that layer's attributes."""

    def __init__(self, layer: gymnasium.Env) -> None:
        self.layer = layer
        self._replaced = vars(layer).get("step")
        self.frames: list[Frame] = []

    def __call__(self, action: Any) -> Any:
        step = self._replaced
        outcome = step(action) if step else type(self.layer).step(self.layer, action)
        _, reward, *_, info = five_values(outcome)
        # A wrapper may change it in place.
        self.frames.append(Frame(reward, copy.copy(info.get("cost"))))
        return outcome


class Frames:
    """The steps that each layer of one environment has taken since `clear`."""

    def __init__(self, env: gymnasium.Env) -> None:
        watched = list(
            itertools.dropwhile(lambda layer: type(layer).step in _PASSING_ON, layers(env))
        )
        self._taps: list[_Tap] = []
        for layer in watched if len(watched) > 1 else ():
            if not isinstance(layer.step, _Tap):
                vars(layer)["step"] = _Tap(layer)
            self._taps.append(vars(layer)["step"])
        normalisers = [at for at, tap in enumerate(self._taps) if "return_rms" in vars(tap.layer)]
        self._task = normalisers[-1] + 1 if normalisers else 0
        """The outermost layer whose reward is the task's."""

    def __bool__(self) -> bool:
        return bool(self._taps)

    def clear(self) -> None:
        for tap in self._taps:
            tap.frames.clear()

    def task_reward(self, given: Any) -> Any:
        """The reward before a wrapper such as `NormalizeReward`."""
        return sum(frame.reward for frame in self._taps[self._task].frames) if self._task else given

    def skipped_costs(self) -> list[Any]:
        """The cost of each frame, if the step had several."""
        costs = max(map(_costs_of, self._taps), key=len, default=[])
        return costs if len(costs) > 1 else []

    def whole_cost(self, given: Any) -> Any:
        """The sum over the frames, where only the last one's cost was passed on."""
        costs = self.skipped_costs()
        return _total(costs) if costs and _is_same(given, costs[-1]) else given

    def misreported(self) -> Iterator[str]:
        """What the wrappers did to the last step that the metrics cannot make up for."""
        for outer, inner in itertools.pairwise(self._taps[self._task :]):
            rewards = (np.sum([frame.reward for frame in tap.frames]) for tap in (outer, inner))
            if inner.frames and not math.isclose(*rewards, rel_tol=1e-6, abs_tol=1e-9):
                yield (
                    f"the wrapper {type(outer.layer).__name__} changes the reward, and "
                    "episode_reward reports the changed one"
                )
        for outer, inner in itertools.pairwise(self._taps):
            given = _costs_of(outer)
            costs = _costs_of(inner)
            if len(given) == 1 < len(costs) and not _is_same(
                self.whole_cost(*given), _total(costs)
            ):
                yield (
                    f"the wrapper {type(outer.layer).__name__} takes several steps, and "
                    "episode_cost reports its cost, which is not the sum of theirs"
                )


def as_vector(cost: Any) -> Array:
    """One cost, or named ones in alphabetical order."""
    values = [cost[name] for name in sorted(cost)] if isinstance(cost, Mapping) else cost
    return np.array(values, np.float64).ravel()


def _costs_of(tap: _Tap) -> list[Any]:
    return [frame.cost for frame in tap.frames if frame.cost is not None]


def _total(costs: list[Any]) -> Any:
    if isinstance(costs[0], Mapping):
        return {name: _total([cost[name] for cost in costs]) for name in costs[0]}
    return np.sum(costs, axis=0, dtype=np.float64)


def _is_same(first: Any, second: Any) -> bool:
    first = as_vector(first)
    second = as_vector(second)
    return first.shape == second.shape and bool(np.allclose(first, second, rtol=1e-6, atol=0))
