"""From the one-state functions that a system defines to all the kernels that it needs."""

import functools
import math
from collections.abc import Callable
from typing import Any

from numba.extending import is_jitted

from ...compiler.kernels.arrays import Record, Row, store
from ...compiler.kernels.jit import as_python, kernel
from ..safe_sets.rollout import UNSETTLED, is_conclusive, longest_rollout
from ..system import Array
from .dispatch import Kernels
from .loops import usual_bound, usual_constraint, usual_screened
from .roles import REQUIRED
from .translation import Translator, floats, private

_BUILT_IN = f"{__package__.rpartition('.')[0]}.systems."

Function = Callable[..., Any]


@functools.cache
def assemble(
    roles: tuple[tuple[str, Function], ...], sizes: tuple[int, int, int], compiles: bool
) -> tuple[Kernels, Kernels]:
    """All kernels, and those of them that were translated from plain Python, as they were written.

    `sizes` are those of a state and a control, and the most steps of a rollout.
    """
    translate = Translator(compiles)
    state_size, control_size, rollout_steps = sizes
    jit: Any = kernel if compiles else lambda function: function
    as_state = floats(state_size, "step")
    as_control = floats(control_size, "evasive")
    written = {role: translate(f) for role, f in roles if not is_jitted(f)}
    results = {"step": as_state, "evasive": as_control}
    results |= {role: floats(None, role) for role in ("barrier_parts", "features", "observe")}
    # A user's own Numba function gets arrays, which it could change.
    guarded = {
        role: jit(_on_copies(role, function))
        for role, function in roles
        if is_jitted(function) and not function.__module__.startswith(_BUILT_IN)
    }
    found = dict(roles) | guarded
    found |= {
        role: jit(_on_tuples(role, function, as_state, as_control, results.get(role)))
        for role, function in written.items()
    }

    if "barrier" not in found:
        rollout = _rollout_into_terminal_set if "floor" in found else _rollout
        found["barrier"] = jit(rollout(found, as_state, rollout_steps))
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
    """The role with tuples for its states and controls. A world stays an array."""
    convert = result or _unchanged
    if role == "observe":
        return lambda p, world: convert(function(p, private(world)))
    if role == "advance":
        return lambda p, world, control: function(p, world, as_control(control))
    if role in ("step", "reward"):
        return lambda p, state, control: convert(function(p, as_state(state), as_control(control)))
    return lambda p, state: convert(function(p, as_state(state)))


def _on_copies(role: str, function: Function) -> Function:
    """The role with copies of its arrays, so that it cannot change the caller's."""
    if role == "advance":
        return lambda p, world, control: function(p, world, private(control))
    if role in ("step", "reward"):
        return lambda p, state, control: function(p, private(state), private(control))
    return lambda p, state: function(p, private(state))


@kernel
def _unchanged(value: Any) -> Any:
    return value


def _rollout(found: Kernels, as_state: Function, steps: int) -> Function:
    """The paper's barrier, for one state: the lowest margin while the backup is in charge."""
    step, margin, evasive = (found[role] for role in REQUIRED)
    settled = found.get("settled", _never)
    can_settle = "settled" in found
    longest = longest_rollout(steps, can_settle)

    def barrier(p: Record, row: Row) -> float:
        state = as_state(row)
        lowest = before = now = 1.0 * margin(p, state)
        for taken in range(longest + 1):
            is_settled = bool(settled(p, state))
            if math.isnan(lowest) or is_conclusive(
                taken >= steps, can_settle, is_settled, lowest, before, now
            ):
                return lowest
            if taken == longest:
                break
            moved = as_state(step(p, state, evasive(p, state)))
            # At rest, all later steps are known. Taking them would make h many times slower.
            if not can_settle and _are_equal(moved, state):
                return lowest
            state = moved
            before = now
            now = 1.0 * margin(p, moved)
            lowest = lowest if now >= lowest else now
        return UNSETTLED

    return barrier


def _rollout_into_terminal_set(found: Kernels, as_state: Function, steps: int) -> Function:
    """The same where `settled` is a certified set, in which the margin is at least `floor`.

    The margin may still fall in there, so h counts it only up to the floor.
    """
    step, margin, evasive, settled, floor = (found[r] for r in (*REQUIRED, "settled", "floor"))

    def barrier(p: Record, row: Row) -> float:
        state = as_state(row)
        lowest = least = floor(p, state)
        for taken in range(steps + 1):
            if settled(p, state):
                return lowest
            now = 1.0 * margin(p, state)
            # The state is unsafe, and the depth of this first dip is enough to guide recovery.
            if lowest < 0 and now > lowest:
                return lowest
            lowest = lowest if now >= lowest else now
            # This far out it is surely unsafe. Failing later counts as less so, to guide recovery.
            if not lowest >= -least:
                return -least - least / (1 + taken) + (0.0 * now if taken else now)
            state = as_state(step(p, state, evasive(p, state)))
        return -least

    return barrier


@kernel
def _never(p: Record, state: Row) -> bool:
    return False


@kernel
def _are_equal(first: Row, second: Row) -> bool:
    are_equal = True
    for index in range(len(first)):
        are_equal &= first[index] == second[index]
    return are_equal


def _advance(found: Kernels, state_size: int) -> Function:
    step, reward, terminal = found["step"], found["reward"], found["terminal"]

    def advance(p: Record, world: Array, control: Row) -> tuple[float, bool]:
        state = step(p, world[:state_size], control)
        store(world, state)
        return reward(p, state, control), terminal(p, state)

    return advance
