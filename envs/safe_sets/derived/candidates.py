"""The controllers that the search tries: LQR at first, and then random changes to the best."""

import numpy as np
import scipy.linalg

from ...system import Array
from .plant import Plant
from .reaching import Controller
from .rest import Rest, rest_near

# These three are in units of a coordinate's usual size.
_NO_CAP = 8.0
_SMALLEST_CAP = 0.1
_DEAD_ZONE = 0.3


def lqr(plant: Plant, rest: Rest, log_weights: Array) -> Controller | None:
    """Returns the linear-quadratic regulator at a state of rest, or None if there is none.

    There is a weight for each coordinate, and a last one for all the controls. With one weight for
    them all, a symmetric system gets a symmetric controller.
    """
    # The names are the textbook's: s′ = A s + B u, with the cost sᵀ Q s + uᵀ R u.
    a, b = plant.linearised(*rest)
    weights = np.exp(np.pad(log_weights, (0, len(rest.control) - 1), "edge")) / plant.units**2
    q = np.diag(weights[: len(a)])
    r = np.diag(weights[len(a) :])
    try:
        cost_to_go = scipy.linalg.solve_discrete_are(a, b, q, r)
        gain = np.linalg.solve(r + b.T @ cost_to_go @ b, b.T @ cost_to_go @ a)
    except (np.linalg.LinAlgError, ValueError):
        return None
    return Controller(
        rest=rest,
        gain=gain,
        caps=np.tile(_NO_CAP * plant.scales, (2, 1)),
        pairs=np.empty((0, 2), int),
        pair_gain=np.empty((len(rest.control), 0)),
        dead_zones=_DEAD_ZONE * plant.scales,
    )


def changed(plant: Plant, controller: Controller, rng: np.random.Generator) -> Controller | None:
    """Returns the controller after one random change, or None if that leads nowhere."""
    if plant.steering_coordinates and rng.random() < 0.3:
        return _with_other_products(plant, controller, rng)
    size = rng.choice([0.05, 0.15, 0.5])
    kind = rng.random()
    if kind < 0.1:
        # Move the state of rest.
        rest = controller.rest
        moved = rest.point + size * plant.scales * rng.normal(size=len(rest.point))
        nearby = rest_near(plant, moved, rest.control)
        return controller._replace(rest=nearby) if nearby else None

    at = rng.integers(len(plant.scales))
    caps = controller.caps.copy()
    if kind < 0.2:
        # Draw a new cap for one coordinate.
        caps[:, at] = plant.scales[at] * np.exp(rng.uniform(*np.log([_SMALLEST_CAP, _NO_CAP])))
        return controller._replace(caps=caps)
    if kind < 0.3:
        # Scale one side of its cap.
        caps[rng.integers(2), at] *= np.exp(3 * size * rng.normal())
        return controller._replace(caps=caps)

    # Scale the gains and the caps of about half the coordinates, and all gains together.
    is_changed = rng.random(len(plant.scales)) < 0.5
    gain_factors, cap_factors = np.exp(size * rng.normal(size=(2, len(plant.scales))) * is_changed)
    common_factor = np.exp(size * rng.normal())
    return controller._replace(
        gain=controller.gain * gain_factors * common_factor,
        caps=np.minimum(caps * cap_factors / gain_factors, _NO_CAP * plant.scales),
        pair_gain=controller.pair_gain * common_factor,
    )


def _with_other_products(
    plant: Plant, controller: Controller, rng: np.random.Generator
) -> Controller:
    """Returns the controller with one more product of two errors, or one scaled or left out."""
    pairs = controller.pairs
    pair_gain = controller.pair_gain.copy()
    at = rng.integers(max(len(pairs), 1))
    kind = rng.random() if len(pairs) else 1.0
    if kind < 0.2:
        pair_gain[:, at] *= np.exp(0.5 * rng.normal())
    elif kind < 0.25 or len(pairs) == len(plant.scales):
        pairs = np.delete(pairs, at, axis=0)
        pair_gain = np.delete(pair_gain, at, axis=1)
    else:
        # The product acts on the controls in the same way as an error in the coordinate `like`.
        like, second = rng.integers(len(plant.scales), size=2)
        pair = [rng.choice(plant.steering_coordinates), second]
        size = 0.5 * rng.normal() * plant.scales[like] / plant.scales[pair].prod()
        pairs = np.vstack([pairs, pair])
        pair_gain = np.column_stack([pair_gain, size * controller.gain[:, like]])
    return controller._replace(pairs=pairs, pair_gain=pair_gain)
