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
_HALVINGS = 30
_TRIES = 1000
_CERTIFICATES = 60
_POINTS = 5000
_SLOWEST = 0.9999
_ROUNDED_DOWN = decimal.Context(prec=3, rounding=decimal.ROUND_FLOOR)
"""For the floor, so that it is also certified on a CPU that rounds differently."""


def decay_of(closed_loop: Array) -> float:
    """Returns the factor by which a linear system's slowest mode shrinks in a step."""
    is_finite = np.isfinite(closed_loop).all()
    return float(np.abs(np.linalg.eigvals(closed_loop)).max()) if is_finite else np.inf


def contracted_shape(closed_loop: Array, noise_std: Array, slack: float = 0.5) -> Array | None:
    """Returns a matrix W such that each step of a linear system shortens W s.

    The ellipsoid |W s| ≤ 1 has the shape of the state's covariance under random disturbances. So it
    is long in the directions from which rollouts arrive.

    Args:
        closed_loop: The system's matrix. If it is unstable, the result is None.
        noise_std: The standard deviation of the disturbance of each coordinate.
        slack: The share of the slowest mode's decay that the ellipsoid does without.
    """
    decay = decay_of(closed_loop)
    if decay > _SLOWEST:
        return None
    scaled = closed_loop * noise_std / noise_std[:, None]
    slowed = scaled / (decay + slack * (1 - decay))
    try:
        covariance = scipy.linalg.solve_discrete_lyapunov(
            slowed, np.eye(len(noise_std)), "bilinear"
        )
        return np.linalg.inv(np.linalg.cholesky(covariance)) / noise_std
    except np.linalg.LinAlgError:
        return None


def with_terminal_set(
    plant: Plant, backup: Backup, closed_loop: Array, rollouts: Array
) -> Backup | None:
    """Returns the backup with a certified `shape` and `floor`, or None if none is found.

    It looks for a shape that holds many of the rollouts' points.
    """
    floor = float(f"{_KEPT_MARGIN * plant.margin(np.array([backup.rest]))[0]:.3g}")
    rng = np.random.default_rng(0)
    points = rng.permutation(rollouts.reshape(-1, len(backup.rest)))[:_POINTS]

    def candidate(choice: Array) -> Backup | None:
        """A choice holds the logarithm of each `noise_std`, and then the logit of the slack."""
        noise_std = plant.scales * np.exp(choice[:-1])
        shape = contracted_shape(closed_loop, noise_std, scipy.special.expit(choice[-1]))
        if shape is None:
            return None
        return backup.model_copy(update={"shape": shape.tolist(), "floor": floor})

    def is_certified(tried: Backup) -> bool:
        return certify(plant.traced, tried).holds_for(tried)

    def points_in(tried: Backup) -> int:
        return int(np.count_nonzero(tried.contains(points)))

    # Halve the ellipsoid until it is certified.
    choice = np.zeros(len(backup.rest) + 1)
    for _ in range(_HALVINGS):
        best = candidate(choice)
        if best and is_certified(best):
            break
        choice[:-1] -= np.log(2)
    else:
        return None

    # Then change it at random. Certifying is slow, so only a change for the better is certified.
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
