"""The rollout of a backup controller from one state, for compiled code.

`rollout_of` is the loop. A *stopping rule* says when it ends, and with which result. There is one
rule for a backup controller that a user wrote, and one for a rollout into a certified terminal set.
NumPy systems have the first rule in safe_sets/rollout.py.
"""

import math
from typing import Any

from ...compiler.kernels.arrays import Record, Row
from ..safe_sets.rollout import UNSETTLED, is_conclusive, longest_rollout
from .roles import Function, Functions


def rollout_of(move: Function, margin: Function, stopping_rule: Function, jit: Any) -> Function:
    """Builds `rollout(p, state, longest)`, which returns the stopping rule's last result.

    `move(p, state)` takes one step under the backup controller. The rule is called as
    `stopping_rule(p, state, taken, lowest, before, now)`, with the steps taken, the lowest margin
    so far and the last two margins. It gives whether to stop, and the result if so.
    """

    def rollout(p: Any, state: Row, longest: int) -> Any:
        # Times 1.0, a margin that a user gives as an integer becomes a float.
        lowest = before = now = 1.0 * margin(p, state)
        is_over, result = stopping_rule(p, state, 0, lowest, before, now)
        for taken in range(1, longest + 1):
            if is_over:
                break
            state = move(p, state)
            before = now
            now = 1.0 * margin(p, state)
            # Not `min`, which would drop a margin that is NaN.
            lowest = lowest if now >= lowest else now
            is_over, result = stopping_rule(p, state, taken, lowest, before, now)
        return result

    return jit(rollout)


def barrier_by_rollout(kernels: Functions, as_state: Function, steps: int, jit: Any) -> Function:
    """Builds the paper's barrier: the lowest margin while the backup controller is in charge."""
    step = kernels["step"]
    evasive = kernels["evasive"]

    @jit
    def move(p: Record, state: Row) -> Row:
        return as_state(step(p, state, evasive(p, state)))

    if "floor" in kernels:
        rule = _until_terminal_set(kernels["settled"], kernels["floor"])
    elif "settled" in kernels:
        rule = _until_settled(kernels["settled"], steps)
    else:
        rule = _until_level(move, steps)
    rollout = rollout_of(move, kernels["margin"], jit(rule), jit)
    longest = longest_rollout(steps, can_settle="settled" in kernels)

    @jit
    def barrier(p: Record, row: Row) -> float:
        return rollout(p, as_state(row), longest)

    return barrier


def _until_settled(settled: Function, steps: int) -> Function:
    """Returns the stopping rule for a system that says which states have settled."""

    def rule(
        p: Record, state: Row, taken: int, lowest: float, before: float, now: float
    ) -> tuple[bool, float]:
        is_settled = bool(settled(p, state))
        if math.isnan(now) or is_conclusive(taken >= steps, True, is_settled, lowest, before, now):
            return True, lowest
        return False, UNSETTLED

    return rule


def _until_level(move: Function, steps: int) -> Function:
    """Returns the rule for a system with no settled state, whose guarantee is for `steps` steps."""

    def rule(
        p: Record, state: Row, taken: int, lowest: float, before: float, now: float
    ) -> tuple[bool, float]:
        if math.isnan(now) or is_conclusive(taken >= steps, False, False, lowest, before, now):
            return True, lowest
        # At rest, all later steps are known. Taking them would make h many times slower.
        if now == before:
            moved = move(p, state)
            is_at_rest = True
            for index in range(len(state)):
                is_at_rest &= moved[index] == state[index]
            if is_at_rest:
                return True, lowest
        return False, UNSETTLED

    return rule


def _until_terminal_set(is_inside: Function, floor: Function) -> Function:
    """Returns the stopping rule for a certified set, in which the margin is at least `floor`.

    The margin may still fall in there, so h counts it only up to the floor. How far below 0 a
    result is matters only to the way back from outside the safe set.
    """

    def rule(
        p: Record, state: Row, taken: int, lowest: float, before: float, now: float
    ) -> tuple[bool, float]:
        least = floor(p, state)
        if is_inside(p, state):
            return True, min(lowest, least)
        # The state is unsafe, and the depth of this first dip says how much.
        if lowest < 0 and now > lowest:
            return True, lowest
        # This far out it is surely unsafe. The result only ranks such states for the way back.
        if not lowest >= -least:
            # A state that fails later ranks higher.
            rank = -least - least / (1 + taken)
            if taken == 0:
                # Those that are this far out already are ranked by their margin.
                return True, rank + now
            # Times 0, the margin adds nothing unless it is NaN, which then becomes the result.
            return True, rank + 0.0 * now
        return False, -least

    return rule
