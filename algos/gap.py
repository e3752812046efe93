"""How far each override is from the nearest safe control, found by brute force."""

import copy

import numpy as np

from ..envs.system import ROUNDING, Array
from ..envs.view import SystemLike, viewed
from .overrides.base import Override
from .overrides.registry import make_override

_REFERENCES = {
    f"gap_{name.replace('-', '_')}": name for name in ("bf-single", "bf-line", "bf-optimal")
}
_GRID_POINTS = 70_000
_CHUNK = 4096


def grid_distances(system: SystemLike, states: Array, nominal: Array) -> Array:
    """The distance to the nearest safe point of a dense grid: 41³ or 264² actions, say.

    ũ is a candidate too, because a safe set can be thinner than the grid's spacing.
    """
    axes = len(system.control_low)
    ticks = np.linspace(-1, 1, max(2, int(_GRID_POINTS ** (1 / axes))))
    grid = np.stack(np.meshgrid(*[ticks] * axes), axis=-1).reshape(-1, axes)
    controls = system.to_controls(grid)
    wanted = system.to_actions(nominal)
    nearest = np.linalg.norm(system.to_actions(system.evasive(states)) - wanted, axis=1)
    for row, barrier in enumerate(system.barrier(states)):
        offsets = grid - wanted[row]
        lengths = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        order = np.flatnonzero(lengths < nearest[row])
        order = order[np.argsort(lengths[order])]
        for start in range(0, len(order), _CHUNK):
            chunk = order[start : start + _CHUNK]
            repeated = np.repeat(states[row : row + 1], len(chunk), axis=0)
            safe = system.constraint(repeated, controls[chunk], np.full(len(chunk), barrier)) >= 0
            if safe.any():
                nearest[row] = lengths[chunk[safe.argmax()]]
                break
    return nearest


def measure_gaps(trained: Override, states: Array, nominal: Array, count: int) -> dict[str, float]:
    """Mean distances from the nominal, on up to `count` of the given steps that are overridden.

    `gap_applied` is that of `trained` itself, the only way to measure an override that learns.
    """
    system = trained.system
    states = trained.known(states)
    rows = np.flatnonzero(
        (system.barrier(states) >= -ROUNDING) & (system.constraint(states, nominal) < 0)
    )
    if len(rows) == 0:
        return {}
    rows = np.random.default_rng(0).choice(rows, min(count, len(rows)), replace=False)
    states, nominal = states[rows], nominal[rows]
    shared = trained.settings.model_dump(include={"robust", "require_guarantee"})
    overrides = {
        metric: make_override(name, viewed(trained.exact_system), **shared)
        for metric, name in _REFERENCES.items()
    }
    # Training may go on later, and must find the override as it left it.
    before = copy.deepcopy(trained.get_state())
    gaps = {"gap_samples": len(rows), "gap_grid": grid_distances(system, states, nominal).mean()}
    for metric, override in ({"gap_applied": trained} | overrides).items():
        change = system.to_actions(override(states, nominal)) - system.to_actions(nominal)
        gaps[metric] = np.linalg.norm(change, axis=1).mean()
    trained.set_state(before)
    return {name: float(value) for name, value in gaps.items()}
