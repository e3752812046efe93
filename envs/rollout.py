"""The paper's construction of a barrier from a safety function and an evasive manoeuvre."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from .system import Array

OfStates = Callable[[Array], Array]
_ROWS_A_CALL = 2048


@dataclasses.dataclass(frozen=True)
class _Rollout:
    step: Callable[[Array, Array], Array]
    safety: OfStates
    evasive: OfStates
    steps: int
    settled: OfStates | None

    def __call__(self, states: Array) -> Array:
        lowest, visited = np.full(len(states), np.inf), [np.array(states)]
        for step in range(self.steps + 1):
            is_settled = self.settled is not None and _holds_for_all(self.settled(states))
            is_over = is_settled or step == self.steps
            # Safety is asked for many steps at once, since a call costs more than a few rows.
            if is_over or len(visited) * len(states) > _ROWS_A_CALL:
                values = self.safety(np.concatenate(visited)).reshape(len(visited), len(states))
                lowest, visited = np.minimum(lowest, values.min(axis=0)), []
            if is_over:
                break
            states = self.step(states, self.evasive(states))
            visited.append(states.copy())
        if self.settled is not None and not is_settled:
            raise ValueError(f"the evasive manoeuvre did not settle within {self.steps} steps")
        return lowest


def _holds_for_all(flags: Array) -> bool:
    """`flags.all()`, without its overhead."""
    return bool(np.count_nonzero(flags) == flags.size)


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
