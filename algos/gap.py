"""How far each override is from the nearest safe control, found by brute force."""

import copy

import numpy as np

from ..envs.system import ROUNDING, Array
from ..envs.view import SystemLike, viewed
from .overrides.base import Override
from .overrides.registry import make_override

_REFERENCES = {
    "gap_bf_single": "bf-single",
    "gap_bf_line": "bf-line",
    "gap_bf_optimal": "bf-optimal",
}
"""The overrides that a trained one is compared with, by the name of their metric."""
_GRID_POINTS = 70_000
"""About this many: 41³ actions on three axes, or 264² on two."""
_CHUNK = 4096
"""How many points of the grid are tested at once."""


def grid_distances(system: SystemLike, states: Array, nominal: Array) -> Array:
    """Returns the distance from each nominal control to the nearest safe point of a dense grid.

    Distances are between actions, in [−1, 1] on each axis. The backup controller's ũ is a
    candidate too, because a safe set can be thinner than the grid's spacing.

    Args:
        system: The system whose constraint says what is safe.
        states: (N, n), all in the safe set.
        nominal: (N, m), the policy's controls.
    """
    axes = len(system.control_low)
    points_per_axis = max(2, int(_GRID_POINTS ** (1 / axes)))
    ticks = np.linspace(-1, 1, points_per_axis)
    grid = np.stack(np.meshgrid(*[ticks] * axes), axis=-1).reshape(-1, axes)
    grid_controls = system.to_controls(grid)

    nominal_actions = system.to_actions(nominal)
    backup_actions = system.to_actions(system.evasive(states))
    nearest = np.linalg.norm(backup_actions - nominal_actions, axis=1)
    for row, barrier in enumerate(system.barrier(states)):
        offsets = grid - nominal_actions[row]
        distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        # Only points nearer than ũ matter. They are tested from the nearest outwards.
        candidates = np.flatnonzero(distances < nearest[row])
        candidates = candidates[np.argsort(distances[candidates])]
        first_safe = _first_safe(system, states[row], barrier, grid_controls, candidates)
        if first_safe is not None:
            nearest[row] = distances[first_safe]
    return nearest


def _first_safe(
    system: SystemLike, state: Array, barrier: float, controls: Array, candidates: Array
) -> int | None:
    """Returns the first of the candidates, which index `controls`, that is safe in this state."""
    for start in range(0, len(candidates), _CHUNK):
        chunk = candidates[start : start + _CHUNK]
        states = np.repeat(state[None], len(chunk), axis=0)
        barriers = np.full(len(chunk), barrier)
        is_safe = system.constraint(states, controls[chunk], barriers) >= 0
        if is_safe.any():
            return chunk[is_safe.argmax()]
    return None


def measure_gaps(trained: Override, states: Array, nominal: Array, count: int) -> dict[str, float]:
    """Returns how far each override moves the nominal control on average, and how far it had to.

    Args:
        trained: The trial's override. Its own distance is `gap_applied`, which is the only way to
            measure an override that learns.
        states: (N, n), those of an epoch's steps.
        nominal: (N, m), the policy's controls at those steps.
        count: The most steps to measure, drawn from those that need an override.
    """
    system = trained.system
    states = trained.model_states(states)
    is_inside = system.barrier(states) >= -ROUNDING
    is_unsafe = system.constraint(states, nominal) < 0
    rows = np.flatnonzero(is_inside & is_unsafe)
    if len(rows) == 0:
        return {}
    rows = np.random.default_rng(0).choice(rows, min(count, len(rows)), replace=False)
    states = states[rows]
    nominal = nominal[rows]

    overrides = {"gap_applied": trained}
    shared_settings = trained.settings.model_dump(include={"robust", "require_guarantee"})
    for metric, name in _REFERENCES.items():
        overrides[metric] = make_override(name, viewed(trained.exact_system), **shared_settings)

    # Training may go on later, and must find the override as it left it.
    trained_state = copy.deepcopy(trained.get_state())
    gaps = {"gap_samples": len(rows), "gap_grid": grid_distances(system, states, nominal).mean()}
    for metric, override in overrides.items():
        change = system.to_actions(override(states, nominal)) - system.to_actions(nominal)
        gaps[metric] = np.linalg.norm(change, axis=1).mean()
    trained.set_state(trained_state)
    return {name: float(value) for name, value in gaps.items()}
