"""States of rest: a point inside the constraints, and a control within the limits that holds it."""

from typing import NamedTuple

import numpy as np

from ....common.inputs import InputError
from ...system import Array
from .plant import NoBackup, Plant

_NEWTON_STEPS = 40
_GUESSES = 24
_STILL = 1e-11
"""The most that a state of rest may move in a step, in units of its coordinates' scales."""


class Rest(NamedTuple):
    point: Array
    control: Array


def rest_near(plant: Plant, point: Array, control: Array) -> Rest | None:
    """Finds a state of rest near this point and control, by Newton's shortest steps.

    Returns None if that finds no rest, or one on a limit or beyond it.
    """
    for _ in range(_NEWTON_STEPS):
        moved = (plant.step(point[None], control[None])[0] - point) / plant.scales
        if np.abs(moved).max() <= _STILL:
            has_room = (plant.low < control).all() and (control < plant.high).all()
            if has_room and plant.margin(point[None])[0] > 0:
                return Rest(point, control)
            return None
        state_jacobian, control_jacobian = plant.linearised(point, control)
        jacobian = np.hstack([state_jacobian - np.eye(len(point)), control_jacobian])
        jacobian = jacobian * plant.units / plant.scales[:, None]
        if not (np.isfinite(jacobian).all() and np.isfinite(moved).all()):
            return None
        change = np.linalg.lstsq(jacobian, -moved, rcond=1e-7)[0]
        # No step goes farther than one usual size.
        change *= plant.units / max(1.0, np.abs(change).max())
        point = point + change[: len(point)]
        control = control + change[len(point) :]
    return None


def rests_of(plant: Plant) -> list[Rest]:
    """Returns the rest near the system's `equilibrium`, or those near its starts and samples."""
    middle = (plant.low + plant.high) / 2
    if plant.equilibrium is not None:
        guesses = [_given_guess(plant)]
    else:
        centres = plant.starts[:, plant.coordinates].mean(axis=0), np.median(plant.samples, axis=0)
        others = plant.samples[:: len(plant.samples) // _GUESSES]
        guesses = [(point, middle) for point in (*centres, *others)]
    rests = [rest_near(plant, point, control) for point, control in guesses]
    found = [rest for rest in rests if rest is not None]
    if not found:
        raise NoBackup(
            "no state of rest was found inside its constraints, with a control strictly within the "
            "limits. If there is one, give a state and a control near it as `equilibrium(self)`"
        )
    return found


def _given_guess(plant: Plant) -> tuple[Array, Array]:
    sizes = plant.system.state_size, len(plant.low)
    try:
        parts = zip(plant.equilibrium or (), sizes, strict=True)
        state, control = (np.array(part, float).reshape(size) for part, size in parts)
    except (ValueError, TypeError) as error:
        raise InputError(
            f"{plant.name}.equilibrium(self) must give a state of {sizes[0]} numbers "
            f"and a control of {sizes[1]}: {error}"
        ) from None
    return state[plant.coordinates], control
