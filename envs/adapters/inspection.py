"""What lies behind a Gymnasium environment: its system, and the state that an override may know."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from ..compiled.batched import Batched
from ..simulator.system import Simulator
from ..system import Array, System, as_rows
from ..tracing.comparison import FAILURES
from ..tracing.probes import far_from
from ..walks import random_walks

_WALKS = 8


def known_from(info: dict[str, Any]) -> Array:
    """What an override may know, from any `info`: the state, then the pending controls."""
    state = np.array(info["state"])
    if "pending" not in info:
        return state
    return np.concatenate([state, np.reshape(info["pending"], (*state.shape[:-1], -1))], axis=-1)


def known_size(system: System) -> int:
    delay = system.error_bounds.delay if system.error_bounds else 0
    return system.state_size + delay * len(system.control_low)


def known_states(system: System, size: int, states: Array, pending: Array | None) -> Array:
    """Rows of `size` numbers: measured states, and for a robust model their pending controls."""
    if system.error_bounds is None and pending is None:
        return as_rows(states, size, "states")
    delay = system.error_bounds.delay if system.error_bounds else 0
    states = np.asarray(states)
    if pending is not None:
        states = as_rows(states, system.state_size, "states")
        if np.shape(pending) != (shape := (len(states), delay, len(system.control_low))):
            raise ValueError(f"pending must have shape {shape}, got {np.shape(pending)}")
        states = known_from({"state": states, "pending": np.clip(pending, *system.limits)})
    if states.shape[1:] == (system.state_size,) != (size,):
        raise ValueError(f'with a delay of {delay}, the override needs pending=info["pending"]')
    is_whole = states.shape[1:] == (known_size(system),)
    return as_rows(states[:, :size] if is_whole else states, size, "states")


def find_system(env: Any) -> System | None:
    """The system behind a single or batched environment, if it is made from one."""
    systems = of_each(env.unwrapped, "system")
    if not isinstance(systems[0], System):
        return None
    require_one_model(systems)
    return systems[0]


def require_one_model(systems: Sequence[Any]) -> None:
    if not all(same_model(systems[0], other) for other in systems[1:]):
        raise ValueError(
            "the environments of this batch have different systems, and one override knows only "
            "one: put SafeActions around each of them"
        )


def same_model(first: System, second: Any) -> bool:
    """Whether two systems move and judge the states of some episodes, and some far ones, alike."""
    if first is second:
        return True
    if not isinstance(second, System) or first.state_size != second.state_size:
        return False
    if not np.array_equal(first.limits, second.limits) or first.error_bounds != second.error_bounds:
        return False
    are_compiled = isinstance(first, Batched) and isinstance(second, Batched)
    if are_compiled and _code_and_parameters(first) == _code_and_parameters(second):
        return True
    rng = np.random.default_rng(0)
    # Each system's own episodes reach its own limits, which the other may have elsewhere.
    states = np.vstack([_visited(first, rng), _visited(second, rng)])
    if not _agree_at(states, first, second, rng):
        return False
    if isinstance(first, Simulator):
        return True
    # A limit may lie beyond those episodes. That far out, a user's functions may also fail.
    try:
        with np.errstate(all="ignore"):
            return _agree_at(far_from(states, first.state_size, rng), first, second, rng)
    except FAILURES:
        return True


def _agree_at(states: Array, first: System, second: System, rng: np.random.Generator) -> bool:
    controls = first.to_controls(rng.uniform(-1, 1, (len(states), len(first.control_low))))
    ours, theirs = (
        np.column_stack([system.step(states.copy(), controls.copy()), system.margin(states.copy())])
        for system in (first, second)
    )
    return np.array_equal(ours, theirs, equal_nan=True)


def _visited(system: System, rng: np.random.Generator) -> Array:
    if isinstance(system, Simulator):
        return system.sample(rng, _WALKS)
    return random_walks(system, rng, _WALKS)


def _code_and_parameters(system: Any) -> tuple[np.dtype, tuple[Any, ...]]:
    return system.record.dtype, system.record[0].item()


def has_members(core: Any) -> bool:
    """Whether it is a vector environment that holds single ones, as Gymnasium's own do."""
    return isinstance(core, VectorEnv) and hasattr(core, "set_attr")


def of_each(core: Any, attribute: str) -> list[Any]:
    """An attribute of each of the single environments, or of the environment itself."""
    if not has_members(core):
        return [getattr(core, attribute, None)]
    # Asking for what is not there would end an asynchronous member's process.
    if not all(core.call("has_wrapper_attr", attribute)):
        return [None]
    return list(core.get_attr(attribute))
