"""Finds out whether a system's episodes start in its safe set, and if not, why."""

import itertools

import numpy as np

from ..compiled import models
from ..compiled_system import backup_of
from ..safe_sets.rollout import under_backup
from ..system import ROUNDING, Array, System, first_states

_STARTS = 256
_STEPS = 1000
"""For how long the backup controller is followed, to see where it fails."""


def unsafe_start(system: System, rng: np.random.Generator) -> str | None:
    """Returns what is wrong if some episodes start outside the safe set, and else None."""
    states = first_states(system, rng, _STARTS)
    barriers = models.barriers(models.model_of(system), states)
    # It is written so that a NaN is outside too.
    outside = ~(barriers >= -ROUNDING)
    if not outside.any():
        return None
    state = states[outside][0]
    finding = (
        f"start must give states with h ≥ 0, and gave h < 0 in {outside.sum()} of {_STARTS} draws, "
        f"such as h = {barriers[outside][0]:.3g} at {state.round(4).tolist()}"
    )
    keeps_margin = np.isfinite(state).all() and system.margin(state[None].copy())[0] >= 0
    if not keeps_margin:
        return finding

    # The start itself breaks no limit, so the fault may be the backup controller's.
    outcome = _outcome_of_backup(system, state)
    backup = backup_of(system)
    if backup and backup.gain:
        return (
            f"{finding}. From there the derived backup controller {outcome}. Start nearer to rest, "
            "raise rollout_steps if it is only slow, or write a better one as `evasive(p, state)`"
        )
    return (
        f"{finding}. From there the backup controller (`evasive`) {outcome}. Mend it, or start "
        "where it can cope"
    )


def _outcome_of_backup(system: System, state: Array) -> str:
    """Returns what the backup controller does from this state, as the end of a sentence."""
    rollout = itertools.islice(under_backup(system, state[None]), 1 + _STEPS)
    for taken, states in enumerate(rollout):
        if not np.isfinite(states).all():
            return f"leads to a state that is not finite in {taken} steps"
        margin = system.margin(states.copy())[0]
        if not margin >= 0:
            return f"takes the margin to {margin:.3g} in {taken} steps"
    return (
        f"keeps the margin for {_STEPS} steps, so the barrier is too low or its rollout reaches no "
        "`settled` state in time"
    )
