"""A certified ellipsoid around a state of rest, shaped so that rollouts reach it soon.

The filter pays for every step of a rollout, and most of them would be spent creeping up to a small
set. As in the tuning, samples only guide the search, and the certificate decides.
"""

import decimal

import numpy as np
import scipy.linalg
import scipy.special

from ...compiled.backup import Backup
from ...system import Array
from .certificate import certify
from .plant import Plant

_KEPT_MARGIN = 0.1
"""The margin in the set stays above this share of that at rest, since h can be no higher."""
_HALVINGS, _TRIES, _CERTIFICATES, _POINTS = 30, 1000, 60, 5000
_SLOWEST = 0.9999
_ROUNDED_DOWN = decimal.Context(prec=3, rounding=decimal.ROUND_FLOOR)
"""For the floor, so that it is also certified on a CPU that rounds differently."""


def decay_of(closed_loop: Array) -> float:
    """The factor by which a linear system's slowest mode shrinks in a step."""
    is_finite = np.isfinite(closed_loop).all()
    return float(np.abs(np.linalg.eigvals(closed_loop)).max()) if is_finite else np.inf


def contracted_shape(closed_loop: Array, pushes: Array, slack: float = 0.5) -> Array | None:
    """A matrix W such that each step of this linear system shortens W s. None if it is unstable.

    The ellipsoid |W s| ≤ 1 is the spread that the system would have if each step pushed its
    coordinates at random, by `pushes`. So it is long in the directions from which rollouts arrive.
    `slack` is the share of the slowest mode's decay that the ellipsoid does without.
    """
    if (decay := decay_of(closed_loop)) > _SLOWEST:
        return None
    scaled = closed_loop * pushes / pushes[:, None]
    slowed = scaled / (decay + slack * (1 - decay))
    try:
        spread = scipy.linalg.solve_discrete_lyapunov(slowed, np.eye(len(pushes)), "bilinear")
        return np.linalg.inv(np.linalg.cholesky(spread)) / pushes
    except np.linalg.LinAlgError:
        return None


def with_terminal_set(
    plant: Plant, backup: Backup, closed_loop: Array, rollouts: Array
) -> Backup | None:
    """The backup with a `shape` that holds many of the rollouts' points, and with its `floor`."""
    floor = float(f"{_KEPT_MARGIN * plant.margin(np.array([backup.rest]))[0]:.3g}")
    rng = np.random.default_rng(0)
    points = rng.permutation(rollouts.reshape(-1, len(backup.rest)))[:_POINTS]

    def candidate(choice: Array) -> Backup | None:
        """A choice holds the logarithm of each push, and then the logit of the slack."""
        pushes = plant.scales * np.exp(choice[:-1])
        shape = contracted_shape(closed_loop, pushes, scipy.special.expit(choice[-1]))
        if shape is None:
            return None
        return backup.model_copy(update={"shape": shape.tolist(), "floor": floor})

    def is_certified(tried: Backup) -> bool:
        return certify(plant.traced, tried).holds_for(tried)

    def points_in(tried: Backup) -> int:
        return int(np.count_nonzero(tried.contains(points)))

    choice = np.zeros(len(backup.rest) + 1)
    for _ in range(_HALVINGS):
        if (best := candidate(choice)) and is_certified(best):
            break
        choice[:-1] -= np.log(2)
    else:
        return None

    certificates = 0
    for _ in range(_TRIES):
        changed = choice + rng.choice([0.15, 0.5]) * rng.normal(size=len(choice))
        tried = candidate(changed)
        if tried and points_in(tried) > points_in(best):
            certificates += 1
            if is_certified(tried):
                choice, best = changed, tried
        if certificates == _CERTIFICATES:
            break
    return _with_highest_floor(plant, best)


def _with_highest_floor(plant: Plant, backup: Backup) -> Backup:
    lowest = _ROUNDED_DOWN.create_decimal(certify(plant.traced, backup).lowest_margin)
    return backup.model_copy(update={"floor": max(backup.floor, float(lowest))})
