"""The paper's construction of a barrier: the lowest margin while the backup is in charge.

The paper follows the backup controller for ever, and a *rollout* has to end. `is_conclusive` is
the one rule for when it may, for NumPy systems here and for compiled ones in compiled/rollouts.py.
"""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ...compiler.kernels.jit import jitable
from ..system import Array, System

OfStates = Callable[[Array], Array]

UNSETTLED = -1.0
"""h of a state whose rollout is not conclusive. That puts the state outside the safe set."""
_LEVEL = 1e-12
"""A margin that falls by no more in a step needs a million steps to use up the tolerance."""
_ROWS_A_CALL = 2048


@jitable
def is_conclusive(
    is_late: Any, can_settle: bool, is_settled: Any, lowest: Any, before: Any, now: Any
) -> Any:
    """Whether the `lowest` margin so far may be taken for h. `before` and `now` are the last two.

    A settled state says that the margin will not fall again, and a negative one already shows that
    the state is unsafe. A system that declares no settled state is followed until it `is_late`, and
    then until its margin is not falling, which a backup that circles comes to in its next turn.
    """
    is_level = (now >= before - _LEVEL) & (not can_settle)
    return is_settled | (is_late & ((lowest < 0) | is_level))


def longest_rollout(steps: int, can_settle: bool) -> int:
    return steps if can_settle else 2 * steps


def follow(
    step: Callable[[Array, Array], Array], evasive: OfStates, states: Array
) -> Iterator[Array]:
    """Yields the states, and then without end those that the backup controller leads to.

    Each function gets its own copy, since it may work in place.
    """
    while True:
        yield states
        states = step(states.copy(), evasive(states.copy()))


def under_backup(system: System, states: Array) -> Iterator[Array]:
    """Follows a system's backup controller, held to the limits as the gate holds it."""
    return follow(system.step, lambda rows: system.evasive(rows).clip(*system.limits), states)


@dataclasses.dataclass(frozen=True)
class _Rollout:
    """The barrier that `rollout_barrier` returns. Call it with states to get h."""

    step: Callable[[Array, Array], Array]
    safety: OfStates
    evasive: OfStates
    steps: int
    settled: OfStates | None

    def __call__(self, states: Array) -> Array:
        can_settle = self.settled is not None
        states = np.array(states, np.float64)
        margins, settled, last = self._follow(states, self.steps)
        barriers, is_known = self._conclude(margins, settled)
        # Without settled states, a rollout whose margin is still falling goes on for longer.
        more = longest_rollout(self.steps, can_settle) - self.steps
        if more and not is_known.all():
            later, _, _ = self._follow(last[~is_known], more)
            margins = np.vstack([margins[:, ~is_known], later[1:]])
            barriers[~is_known], _ = self._conclude(margins, np.zeros(margins.shape, bool))
        return barriers

    def _follow(self, states: Array, steps: int) -> tuple[Array, Array, Array]:
        """Returns the margins and the settled flags, a row for each step, and the last states."""
        count = len(states)
        margins = []
        settled = []
        visited = []
        for taken, last in enumerate(follow(self.step, self.evasive, states)):
            visited.append(last)
            settled.append(self.settled(last.copy()) if self.settled else np.zeros(count, bool))
            is_over = taken == steps or np.count_nonzero(settled[-1]) == count
            # Safety is asked for many steps at once, since a call costs more than a few rows.
            if is_over or len(visited) * count > _ROWS_A_CALL:
                margins.append(self.safety(np.concatenate(visited)).reshape(len(visited), count))
                visited = []
            if is_over:
                break
        return np.concatenate(margins), np.array(settled, bool), last

    def _conclude(self, margins: Array, settled: Array) -> tuple[Array, Array]:
        """Returns h, and for which states the rollout was conclusive."""
        lowest = np.minimum.accumulate(margins)
        before = np.vstack([margins[:1], margins[:-1]])
        is_late = np.arange(len(margins))[:, None] >= self.steps
        ends = is_conclusive(is_late, self.settled is not None, settled, lowest, before, margins)
        is_known = ends.any(axis=0)
        at_first_end = lowest[ends.argmax(axis=0), np.arange(len(is_known))]
        return np.where(is_known, at_first_end, np.minimum(lowest[-1], UNSETTLED)), is_known


def rollout_barrier(
    step: Callable[[Array, Array], Array],
    safety: OfStates,
    evasive: OfStates,
    *,
    steps: int,
    settled: OfStates | None = None,
) -> OfStates:
    """Builds a barrier h(s): the lowest margin that is met while the backup controller runs from s.

    Args:
        step: The dynamics, from states (N, n) and controls (N, m) to the next states.
        safety: The margin of each state, which is negative where it is unsafe. The paper's ρ.
        evasive: The backup controller, from states to controls. The paper's ũ.
        steps: The longest rollout.
        settled: Says from which states on the margin can no longer fall. A state that does not
            reach one within `steps` is outside the safe set. Without it, the guarantee is for
            `steps` only, which becomes the `guaranteed_steps` of the system whose methods the
            functions above are. If they are no system's methods, set that attribute yourself.

    Returns:
        The function from states (N, n) to h, with the shape (N,).

    Examples:
        A cart at 2 m/s, which is 5 m from a wall, brakes at 1 m/s² in steps of a second.

        >>> import numpy as np
        >>> barrier = rollout_barrier(
        ...     step=lambda states, controls: states + np.hstack([states[:, 1:], controls]),
        ...     safety=lambda states: 5 - states[:, 0],
        ...     evasive=lambda states: np.full((len(states), 1), -1.0),
        ...     steps=10,
        ...     settled=lambda states: states[:, 1] <= 0,
        ... )
        >>> barrier(np.array([[0.0, 2.0]]))
        array([2.])
    """
    if settled is None:
        for function in (step, safety, evasive):
            system = getattr(function, "__self__", None)
            if isinstance(system, System):
                system._limit_guarantee(steps)
    return _Rollout(step, safety, evasive, steps, settled)


def minimum(*functions: OfStates) -> OfStates:
    """The condition that all of these hold.

    It is a barrier if the parts are, and if they share one backup controller.

    Args:
        *functions: Margins or barriers, each from states (N, n) to values (N,).

    Returns:
        The function that gives their least value at each state.

    Examples:
        >>> import numpy as np
        >>> joined = minimum(lambda states: states[:, 0], lambda states: 1 - states[:, 0])
        >>> joined(np.array([[0.25]]))
        array([0.25])
    """
    rollouts = [part for part in functions if isinstance(part, _Rollout)]
    backups = [(part.step, part.evasive, part.steps, part.settled) for part in rollouts]
    are_all_rollouts = len(functions) > 1 and len(rollouts) == len(functions)
    if are_all_rollouts and all(backup == backups[0] for backup in backups):
        # One rollout then serves all.
        return dataclasses.replace(rollouts[0], safety=minimum(*(part.safety for part in rollouts)))
    return functools.partial(_reduced, np.minimum, functions)


def maximum(*functions: OfStates) -> OfStates:
    """The condition that one of these holds.

    For it to be a barrier, `System.evasive` must be the backup controller of the largest part.

    Args:
        *functions: Margins or barriers, each from states (N, n) to values (N,).

    Returns:
        The function that gives their largest value at each state.

    Examples:
        >>> import numpy as np
        >>> joined = maximum(lambda states: states[:, 0], lambda states: 1 - states[:, 0])
        >>> joined(np.array([[0.25]]))
        array([0.75])
    """
    return functools.partial(_reduced, np.maximum, functions)


def _reduced(extreme: np.ufunc, functions: tuple[OfStates, ...], states: Array) -> Array:
    return functools.reduce(extreme, [part(np.array(states)) for part in functions])
