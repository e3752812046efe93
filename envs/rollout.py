"""The paper's construction of a barrier from a safety function and an evasive manoeuvre."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from .system import Array

OfStates = Callable[[Array], Array]


@dataclasses.dataclass(frozen=True)
class _Rollout:
    step: Callable[[Array, Array], Array]
    safety: OfStates
    evasive: OfStates
    steps: int
    settled: OfStates | None

    def __call__(self, states: Array) -> Array:
        lowest = self.safety(states)
        for _ in range(self.steps):
            if self.settled is not None and self.settled(states).all():
                return lowest
            states = self.step(states, self.evasive(states))
            lowest = np.minimum(lowest, self.safety(states))
        if self.settled is not None and not self.settled(states).all():
            raise ValueError(f"the evasive manoeuvre did not settle within {self.steps} steps")
        return lowest


def rollout_barrier(
    step: Callable[[Array, Array], Array],
    safety: OfStates,
    evasive: OfStates,
    *,
    steps: int,
    settled: OfStates | None = None,
) -> OfStates:
    """Build h(s): the lowest `safety` (ρ) met while following `evasive` from s.

    The paper's horizon is infinite, so `steps` must reach the point after which safety can no
    longer fall. `settled` says which states have reached it. With it, rollouts end early, and one
    that does not settle in time is an error and not a barrier that is silently too hopeful.
    """
    return _Rollout(step, safety, evasive, steps, settled)


def minimum(*functions: OfStates) -> OfStates:
    """All must hold. This is a barrier if the parts are and share one evasive manoeuvre."""
    rollouts = [part for part in functions if isinstance(part, _Rollout)]
    ways = [(part.step, part.evasive, part.steps, part.settled) for part in rollouts]
    if len(rollouts) == len(functions) > 1 and all(way == ways[0] for way in ways):
        # One rollout then serves all.
        return dataclasses.replace(rollouts[0], safety=minimum(*(part.safety for part in rollouts)))
    return lambda states: functools.reduce(np.minimum, [part(states) for part in functions])


def maximum(*functions: OfStates) -> OfStates:
    """One must hold. `System.evasive` must then be the manoeuvre of the largest part."""
    return lambda states: functools.reduce(np.maximum, [part(states) for part in functions])
