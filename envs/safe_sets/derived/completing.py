"""The roles that a system gains when it has no `evasive`, or one without `settled`."""

import contextlib
from typing import Any

import numpy as np

from ....inputs import InputError
from ...compiled import loops
from ...compiled.backup import Backup, Completion
from ...compiled.system import CompiledSystem
from ...system import Array
from ...tracing.comparison import FAILURES
from .certificate import certify, roles_of
from .plant import NoBackup, Plant, without_backup
from .terminal import with_terminal_set
from .tuning import tuned_backup

_COMPLETED: dict[Any, Completion] = {}
_REMEMBERED = 32
_CONVERGING = 0.99
"""A user's backup gets a terminal set if this share of the states that it keeps safe reach it."""


def complete(system: CompiledSystem) -> Completion:
    """Every environment and override of a trial asks, and deriving takes some seconds."""
    if "evasive" in system._one_state and not system.is_usual("step", "margin", "evasive"):
        return Completion({})
    try:
        plant = Plant(system)
    except InputError:
        if system.loops is loops:
            raise
        return _without_terminal_set(system, "it runs only as Python, and cannot be compiled")
    numbers = plant.record.dtype, plant.record.tobytes(), system.rollout_steps
    # Its other attributes may decide where episodes start.
    others = {k: v for k, v in vars(system).items() if isinstance(v, bool | int | float | str)}
    key = type(system), *numbers, repr((system.limits, others))
    known = _COMPLETED.get(key)
    if known is None or system._stored_backup not in (None, known.backup):
        if len(_COMPLETED) >= _REMEMBERED:
            _COMPLETED.clear()
        with np.errstate(all="ignore"):
            known = _completion(plant, system._stored_backup)
        if system._stored_backup is None:
            _COMPLETED[key] = known
    return known


def _completion(plant: Plant, stored: Backup | None) -> Completion:
    try:
        backup = stored or (_around_own_backup(plant) if plant.has_backup else tuned_backup(plant))
        plant.require_agreement()
        fits = backup.coordinates == plant.coordinates and bool(backup.gain) != plant.has_backup
        if not (fits and certify(plant.traced, backup).holds_for(backup)):
            raise NoBackup("the terminal set that was stored is not certified for today's code")
    except NoBackup as error:
        return _without_terminal_set(plant.system, str(error))
    return Completion(roles_of(plant.traced, backup), backup)


def _without_terminal_set(system: CompiledSystem, reason: str) -> Completion:
    name = type(system).__name__
    if system._stored_backup:
        raise InputError(f"{name} cannot use its stored backup, since {reason}") from None
    if "evasive" in system._one_state:
        return Completion({})
    obstacle = (
        f"no backup controller can be derived for {name}, since {reason}. Write one as "
        "`evasive(p, state)`"
    )
    return Completion(without_backup(system), obstacle=obstacle)


def _around_own_backup(plant: Plant) -> Backup:
    """A terminal set around the one state to which the user's backup controller leads."""

    def controller(states: Array) -> Array:
        controls = plant.system.evasive(states)
        # A fault like this one must stay for `verify` and `prove` to find.
        if not ((plant.low <= controls) & (controls <= plant.high)).all():
            raise NoBackup("its backup controller goes beyond the limits")
        return controls

    with contextlib.suppress(*FAILURES):
        if not (rollouts := plant.safe_rollouts(controller)).size:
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
