"""What a system gains when it has no `evasive`, or one without `settled`."""

import contextlib
from typing import Any

import numpy as np

from ....common.inputs import InputError
from ...compiled.assembly import Equations
from ...compiled.backup import Backup, Completion
from ...system import Array
from ...tracing.comparison import FAILURES
from .certificate import certify, functions_of
from .draft import Hints, stand_ins
from .plant import NoBackup, Plant
from .terminal import with_terminal_set
from .tuning import tuned_backup

_COMPLETED: dict[Any, Completion] = {}
"""Every environment and override of a trial asks, and deriving takes some seconds."""
_REMEMBERED = 32
_CONVERGING = 0.99
"""A user's backup gets a terminal set if this share of the states that it keeps safe reach it."""


def complete(equations: Equations, hints: Hints, must_compile: bool) -> Completion:
    """Derives a certified terminal set, and a backup controller too if the equations have none.

    Deriving needs compiled code. Unless they `must_compile`, equations that do not gain nothing.
    """
    try:
        plant = Plant(equations, hints)
    except InputError:
        if must_compile:
            raise
        reason = "it runs only as Python, and cannot be compiled"
        return _without_terminal_set(equations, hints, reason)

    code_and_parameters = plant.record.dtype, plant.record.tobytes()
    limits = np.array(equations.limits).tobytes()
    guides = hints.starts.tobytes(), repr(hints.equilibrium)
    key = equations.name, equations.rollout_steps, *code_and_parameters, limits, *guides
    remembered = _COMPLETED.get(key)
    if remembered and hints.stored in (None, remembered.backup):
        return remembered

    try:
        with np.errstate(all="ignore"):
            backup = _certified_backup(plant, hints.stored)
        completion = Completion(functions_of(plant.traced, backup), backup)
    except NoBackup as error:
        completion = _without_terminal_set(equations, hints, str(error))
    if hints.stored is None:
        if len(_COMPLETED) >= _REMEMBERED:
            _COMPLETED.clear()
        _COMPLETED[key] = completion
    return completion


def _certified_backup(plant: Plant, stored: Backup | None) -> Backup:
    """Returns the stored backup or a new one, once its certificate holds. Else it raises."""
    if stored:
        backup = stored
    elif plant.has_backup:
        backup = _around_own_backup(plant)
    else:
        backup = tuned_backup(plant)
    plant.require_agreement()
    # A backup has gains exactly if the system has no controller of its own.
    fits = backup.coordinates == plant.coordinates and bool(backup.gain) != plant.has_backup
    if not (fits and certify(plant.traced, backup).holds_for(backup)):
        raise NoBackup("the terminal set that was stored is not certified for today's code")
    return backup


def _without_terminal_set(equations: Equations, hints: Hints, reason: str) -> Completion:
    """Returns what is left when deriving has failed: the user's own backup, or an obstacle."""
    if hints.stored:
        raise InputError(f"{equations.name} cannot use its stored backup, since {reason}") from None
    if "evasive" in equations.functions:
        return Completion({})
    obstacle = (
        f"no backup controller can be derived for {equations.name}, since {reason}. Write one as "
        "`evasive(p, state)`"
    )
    return Completion(stand_ins(equations), obstacle=obstacle)


def _around_own_backup(plant: Plant) -> Backup:
    """Finds a terminal set around the one state to which the user's backup controller leads."""

    def controller(states: Array) -> Array:
        controls = plant.system.evasive(states)
        # A fault like this one must stay for `verify` and `prove` to find.
        if not ((plant.low <= controls) & (controls <= plant.high)).all():
            raise NoBackup("its backup controller goes beyond the limits")
        return controls

    with contextlib.suppress(*FAILURES):
        rollouts = plant.safe_rollouts(controller)
        if rollouts.size == 0:
            raise NoBackup("its backup controller is unsafe")
        ends = rollouts[-1]
        # Over a tiny set, the enclosure's matrix is the closed loop's Jacobian.
        tiny = Backup(
            coordinates=plant.coordinates,
            rest=np.median(ends, axis=0).tolist(),
            shape=np.diag(1e6 / plant.scales).tolist(),
            floor=0.0,
        )
        backup = with_terminal_set(plant, tiny, certify(plant.traced, tiny).jacobian, rollouts)
        if backup and backup.contains(ends).mean() >= _CONVERGING:
            return backup
    raise NoBackup("its backup controller does not converge")
