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
"""The number of random episodes on whose states two systems are compared."""


def measured_state(info: dict[str, Any]) -> Array:
    """Returns what an override may know from a single or batched `info`: the state, followed by
    the controls that are pending under a delay."""
    state = np.array(info["state"])
    if "pending" not in info:
        return state
    pending = np.reshape(info["pending"], (*state.shape[:-1], -1))
    return np.concatenate([state, pending], axis=-1)


def measured_size(system: System) -> int:
    """Returns the length of a row that `measured_state` gives for this system."""
    return system.state_size + _delay(system) * len(system.control_low)


def model_states_of(system: System, size: int, states: Array, pending: Array | None) -> Array:
    """Returns the rows that an override's model takes, from what a caller gave.

    Args:
        system: The system.
        size: The length of the model's rows. A robust model's include the pending controls.
        states: Measured states, or rows from `measured_state`.
        pending: The controls that have been issued and have yet to act, if they are given apart.
    """
    if system.error_bounds is None and pending is None:
        return as_rows(states, size, "states")

    delay = _delay(system)
    states = np.asarray(states)
    if pending is not None:
        states = as_rows(states, system.state_size, "states")
        shape = len(states), delay, len(system.control_low)
        if np.shape(pending) != shape:
            raise ValueError(f"pending must have shape {shape}, got {np.shape(pending)}")
        states = measured_state({"state": states, "pending": np.clip(pending, *system.limits)})

    row_shape = states.shape[1:]
    if row_shape == (system.state_size,) and size != system.state_size:
        raise ValueError(f'with a delay of {delay}, the override needs pending=info["pending"]')
    if row_shape == (measured_size(system),):
        # A model that is not robust has no use for the pending controls.
        states = states[:, :size]
    return as_rows(states, size, "states")


def _delay(system: System) -> int:
    return system.error_bounds.delay if system.error_bounds else 0


def find_system(env: Any) -> System | None:
    """Returns the system behind a single or batched environment, if it is made from one."""
    systems = attribute_of_each(env.unwrapped, "system")
    if not isinstance(systems[0], System):
        return None
    require_one_model(systems)
    return systems[0]


def require_one_model(systems: Sequence[Any]) -> None:
    """Raises a ValueError unless one override would be right for all of these systems."""
    if not all(same_model(systems[0], other) for other in systems[1:]):
        raise ValueError(
            "the environments of this batch have different systems, and one override knows only "
            "one: put SafeActions around each of them"
        )


def same_model(first: System, second: Any) -> bool:
    """Returns whether two systems give the same steps and margins, wherever they are tried.

    They are tried on the states of some random episodes, and on some far beyond those.
    """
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
    states = np.vstack([_visited_states(first, rng), _visited_states(second, rng)])
    if not _agree_at(states, first, second, rng):
        return False
    # A simulator cannot be put into a state that it has not saved.
    if isinstance(first, Simulator):
        return True
    # A limit may lie beyond those episodes. That far out, a user's functions may also fail.
    try:
        with np.errstate(all="ignore"):
            return _agree_at(far_from(states, first.state_size, rng), first, second, rng)
    except FAILURES:
        return True


def _agree_at(states: Array, first: System, second: System, rng: np.random.Generator) -> bool:
    actions = rng.uniform(-1, 1, (len(states), len(first.control_low)))
    controls = first.to_controls(actions)
    results = []
    for system in (first, second):
        # A user's functions may change their arguments in place.
        next_states = system.step(states.copy(), controls.copy())
        margins = system.margin(states.copy())
        results.append(np.column_stack([next_states, margins]))
    return np.array_equal(results[0], results[1], equal_nan=True)


def _visited_states(system: System, rng: np.random.Generator) -> Array:
    if isinstance(system, Simulator):
        return system.sample(rng, _WALKS)
    return random_walks(system, rng, _WALKS)


def _code_and_parameters(system: Any) -> tuple[np.dtype, tuple[Any, ...]]:
    # The type of a compiled system's record stands for its functions.
    return system.record.dtype, system.record[0].item()


def has_members(core: Any) -> bool:
    """Returns whether it is a vector environment that holds single ones, as Gymnasium's own do."""
    return isinstance(core, VectorEnv) and hasattr(core, "set_attr")


def attribute_of_each(core: Any, attribute: str) -> list[Any]:
    """Returns an attribute of each member, or of the environment itself. A missing one is None."""
    if not has_members(core):
        return [getattr(core, attribute, None)]
    # Asking for what is not there would end an asynchronous member's process.
    if not all(core.call("has_wrapper_attr", attribute)):
        return [None]
    return list(core.get_attr(attribute))
