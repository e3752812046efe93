"""The largest ellipsoid around a state of rest that can be certified."""

import decimal

import numpy as np
import scipy.linalg
import scipy.optimize

from ...compiled.backup import Backup
from ...system import Array
from .certificate import certify
from .plant import Plant

_KEPT_MARGIN = 0.5
"""The margin in the set stays above this share of that at rest, since h can be no higher."""
_HALVINGS, _BISECTIONS = 14, 4
_ROUNDED_DOWN = decimal.Context(prec=3, rounding=decimal.ROUND_FLOOR)
"""For the floor, so that it is also certified on a CPU that rounds differently."""


def contracted_shape(closed_loop: Array, scales: Array) -> Array | None:
    """A matrix W such that each step of this linear system shortens W s. None if it is unstable."""
    scaled = closed_loop * scales / scales[:, None]
    if (slowed := _slowed(scaled)) is None:
        return None
    lyapunov = scipy.linalg.solve_discrete_lyapunov(slowed.T, np.eye(len(scales)))
    try:
        return np.linalg.cholesky(lyapunov / np.linalg.eigvalsh(lyapunov)[0]).T / scales
    except np.linalg.LinAlgError:
        return None


def roomy_shape(closed_loop: Array, scales: Array, bounds: Array) -> Array | None:
    """Such a W whose ellipsoid has much volume, with |row · s| ≤ 1 for each row of `bounds`.

    The sooner a rollout reaches the terminal set, the faster the filter is.
    """
    size = len(scales)
    if (slowed := _slowed(closed_loop * scales / scales[:, None])) is None:
        return None
    rows = bounds * scales
    # P − Aᵀ P A = Q is linear in P, and each positive Q gives an ellipsoid that contracts.
    solver = np.linalg.inv(np.eye(size**2) - np.kron(slowed.T, slowed.T))
    lower = np.tril_indices(size)

    def fitted(entries: Array) -> Array:
        root = np.zeros((size, size))
        root[lower] = entries
        positive = root @ root.T + 1e-6 * np.sum(entries**2) * np.eye(size)
        lyapunov = (solver @ positive.ravel()).reshape(size, size)
        reaches = np.sum(rows.T * np.linalg.solve(lyapunov, rows.T), axis=0)
        # A high norm is a smooth stand-in for the largest.
        return lyapunov * np.linalg.norm(reaches, 8)

    def smallness(entries: Array) -> float:
        return np.linalg.slogdet(fitted(entries))[1]

    try:
        best = scipy.optimize.minimize(smallness, np.eye(size)[lower], options={"maxiter": 150})
        return np.linalg.cholesky(fitted(best.x)).T / scales
    except np.linalg.LinAlgError:
        return None


def _slowed(closed_loop: Array) -> Array | None:
    """The slowest mode sets how fast an ellipsoid can be made to shrink. This asks for half."""
    if not np.isfinite(closed_loop).all():
        return None
    radius = np.abs(np.linalg.eigvals(closed_loop)).max()
    return closed_loop / ((1 + radius) / 2) if radius <= 0.9999 else None


def largest_certified(plant: Plant, backup: Backup) -> Backup | None:
    """The backup with its `shape` scaled, and with its `floor`."""
    floor = float(f"{_KEPT_MARGIN * plant.margin(np.array([backup.rest]))[0]:.3g}")

    def of_size(size: float) -> Backup | None:
        shape = (np.array(backup.shape) / size).tolist()
        tried = backup.model_copy(update={"shape": shape, "floor": floor})
        return tried if certify(plant.traced, tried).holds_for(tried) else None

    for size in 4 * 0.5 ** np.arange(_HALVINGS):
        if best := of_size(size):
            for bisection in range(1, _BISECTIONS + 1):
                if larger := of_size(size * 2 ** (0.5**bisection)):
                    best = larger
                    size *= 2 ** (0.5**bisection)
            return _with_highest_floor(plant, best)
    return None


def _with_highest_floor(plant: Plant, backup: Backup) -> Backup:
    lowest = _ROUNDED_DOWN.create_decimal(certify(plant.traced, backup).lowest_margin)
    return backup.model_copy(update={"floor": max(backup.floor, float(lowest))})
