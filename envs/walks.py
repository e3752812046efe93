"""The states that a system's episodes reach under random controls, with no filter."""

import numpy as np

from .system import TOLERANCE, Array, System, episode_length

_LONGEST = 1000
_TURNING_RATES = 0.0, 0.01, 0.05, 0.3
"""A walk that never turns reaches far limits, and one that often does stays inside for long."""


def random_walks(system: System, rng: np.random.Generator, count: int) -> Array:
    """Returns the states of `count` episodes, in order of time.

    Each ends with its first unsafe state, since a user's functions need not work far beyond.
    """
    size = system.state_size
    worlds = np.array([system.start(rng) for _ in range(count)], np.float64)
    actions = rng.uniform(-2, 2, (count, len(system.control_low)))
    rates = rng.choice(_TURNING_RATES, (count, 1))
    visited = [worlds[:, :size].copy()]
    for _ in range(min(episode_length(system), _LONGEST)):
        worlds, _, terminated = system.advance(worlds, system.to_controls(actions))
        visited.append(worlds[:, :size].copy())
        is_safe = system.margin(worlds[:, :size].copy()) >= -TOLERANCE
        goes_on = is_safe & np.logical_not(terminated)
        if not goes_on.any():
            break
        worlds, actions, rates = worlds[goes_on], actions[goes_on], rates[goes_on]
        turns = rng.random(actions.shape) < rates
        actions = np.where(turns, rng.uniform(-2, 2, actions.shape), actions)
    states = np.concatenate(visited)
    return states[np.isfinite(states).all(axis=1)]
