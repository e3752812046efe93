"""The paper's construction of a barrier from a safety function and an evasive manoeuvre."""

import functools
from collections.abc import Callable

import numpy as np

from .system import Array

OfStates = Callable[[Array], Array]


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

    def barrier(states: Array) -> Array:
        lowest = safety(states)
        for _ in range(steps):
            if settled is not None and settled(states).all():
                return lowest
            states = step(states, evasive(states))
            lowest = np.minimum(lowest, safety(states))
        if settled is not None and not settled(states).all():
            raise ValueError(f"the evasive manoeuvre did not settle within {steps} steps")
        return lowest

    return barrier


def minimum(*functions: OfStates) -> OfStates:
    """All must hold. This is a barrier if the parts are and share one evasive manoeuvre."""
    return lambda states: functools.reduce(np.minimum, (part(states) for part in functions))


def maximum(*functions: OfStates) -> OfStates:
    """One must hold. `System.evasive` must then be the manoeuvre of the largest part."""
    return lambda states: functools.reduce(np.maximum, (part(states) for part in functions))
