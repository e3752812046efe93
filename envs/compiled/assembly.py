"""From the one-state functions that a system defines to all the kernels that it needs."""

import functools
import math
from collections.abc import Callable
from typing import Any

from numba.extending import is_jitted

from ..kernels.arrays import Row, store
from ..kernels.jit import as_python, kernel
from ..system import Array
from .dispatch import Kernels
from .loops import usual_bound, usual_constraint, usual_screened
from .translation import Translator, floats

REQUIRED = ("step", "margin", "evasive")
ROLES = (
    *(*REQUIRED, "settled", "barrier", "ceiling", "barrier_parts", "features"),
    *("reward", "terminal", "advance", "observe"),
)
_AT_REST = 1e-15
Function = Callable[..., Any]


@functools.cache
def assemble(
    own: tuple[tuple[str, Function], ...], sizes: tuple[int, int, int], compiles: bool
) -> tuple[Kernels, Kernels]:
    """All kernels, and those of them that were translated from plain Python, as they were written.

    `sizes` are those of a state and a control, and the most steps of a rollout.
    """
    translate, (state_size, control_size, rollout_steps) = Translator(compiles), sizes
    jit: Any = kernel if compiles else lambda function: function
    as_state, as_control = floats(state_size, "step"), floats(control_size, "evasive")
    written = {role: translate(f) for role, f in own if not is_jitted(f)}
    results = {"step": as_state, "evasive": as_control}
    results |= {role: floats(None, role) for role in ("barrier_parts", "features", "observe")}
    found = dict(own) | {
        role: jit(_on_tuples(role, function, as_state, as_control, results.get(role)))
        for role, function in written.items()
    }

    if "barrier" not in found:
        found["barrier"] = jit(_rollout(found, as_state, rollout_steps))
        found.setdefault("ceiling", found["margin"])
    barrier = found["barrier"]
    defaults = {
        "ceiling": jit(lambda p, state: math.inf),
        "barrier_parts": jit(lambda p, state: (barrier(p, state),)),
        "features": jit(lambda p, state: state),
        "observe": jit(lambda p, world: world),
        "terminal": jit(lambda p, state: False),
        "constraint": usual_constraint if compiles else as_python(usual_constraint),
        "constraint_bound": usual_bound,
        "screened_constraint": usual_screened,
    }
    found = defaults | found
    if "advance" not in found:
        found["advance"] = jit(_advance(found, state_size))
    return found, written


def _on_tuples(
    role: str, function: Function, as_state: Function, as_control: Function, result: Any
) -> Function:
    """A world stays an array, which `advance` changes in place."""
    convert = result or _unchanged
    if role == "observe":
        return lambda p, world: convert(function(p, world))
    if role == "advance":
        return lambda p, world, control: function(p, world, as_control(control))
    if role in ("step", "reward"):
        return lambda p, state, control: convert(function(p, as_state(state), as_control(control)))
    return lambda p, state: convert(function(p, as_state(state)))


@kernel
def _unchanged(value: Any) -> Any:
    return value


def _rollout(found: Kernels, as_state: Function, steps: int) -> Function:
    """The paper's barrier: the lowest margin along the evasive manoeuvre."""
    step, margin, evasive = (found[role] for role in REQUIRED)
    settled, must_settle = found.get("settled", _never), "settled" in found
    unsettled = (
        f"the evasive manoeuvre did not settle within {steps} steps: define settled, or raise "
        "rollout_steps"
    )

    def barrier(p: Any, row: Row) -> float:
        state, is_falling = as_state(row), False
        lowest = 1.0 * margin(p, state)
        for _ in range(steps):
            if settled(p, state) or math.isnan(lowest):
                return lowest
            before, state = state, as_state(step(p, state, evasive(p, state)))
            now = margin(p, state)
            is_falling = not now >= lowest
            lowest = now if is_falling else lowest
            if not must_settle and _is_at_rest(before, state):
                return lowest
        # One that is negative already is no more hopeful than it should be.
        if lowest >= 0 and (not settled(p, state) if must_settle else is_falling):
            raise ValueError(unsettled)
        return lowest

    return barrier


@kernel
def _never(p: Any, state: Row) -> bool:
    return False


@kernel
def _is_at_rest(before: Row, after: Row) -> bool:
    change = 0.0
    for index in range(len(before)):
        change += abs(after[index] - before[index])
    return change < _AT_REST


def _advance(found: Kernels, state_size: int) -> Function:
    step, reward, terminal = found["step"], found["reward"], found["terminal"]

    def advance(p: Any, world: Array, control: Row) -> tuple[float, bool]:
        state = step(p, world[:state_size], control)
        store(world, state)
        return reward(p, state, control), terminal(p, state)

    return advance
