"""Whether a system's episodes start in its safe set, and if not, why."""

import numpy as np

from ..compiled.system import backup_of
from ..safe_sets.rollout import longest_rollout
from ..system import ROUNDING, Array, System

_STARTS = 256


def unsafe_start(system: System, rng: np.random.Generator) -> str | None:
    """What is wrong, if some episodes start outside the safe set."""
    states = np.array([system.start(rng)[: system.state_size] for _ in range(_STARTS)], np.float64)
    barriers = np.where(np.isfinite(states).all(axis=1), system.barrier(states), np.nan)
    if not (outside := ~(barriers >= -ROUNDING)).any():
        return None
    state = states[outside][0]
    share = f"{outside.sum()} of {_STARTS}"
    if failure := _failure_of_backup(system, state):
        if (backup := backup_of(system)) and backup.gain:
            return (
                f"{share} starts are outside the safe set of the derived backup controller. From "
                f"{state.round(4).tolist()}, {failure}. Start nearer to rest, raise rollout_steps "
                "if it is only slow, or write a better controller as `evasive(p, state)`"
            )
        return (
            f"the backup controller (`evasive`) fails from {share} starts. From "
            f"{state.round(4).tolist()}, {failure}. Mend it, or start where it can cope"
        )
    return (
        f"start must give states with h ≥ 0, and gave h < 0 in {share} draws, "
        f"such as h = {barriers[outside][0]:.3g} at {state.round(4).tolist()}"
    )


def _failure_of_backup(system: System, state: Array) -> str | None:
    """What goes wrong in the rollout from a state that is safe by itself, if h has a rollout."""
    states = state[None]
    rollouts = system._rollouts()
    if not (rollouts and np.isfinite(state).all() and system.margin(states.copy())[0] >= 0):
        return None
    steps, can_settle = max(rollouts)
    for taken in range(1, longest_rollout(steps, can_settle) + 1):
        controls = system.evasive(states.copy())
        if not np.isfinite(controls).all():
            return f"it gives the control {controls[0].tolist()} in step {taken}"
        states = system.step(states.copy(), controls)
        if not (margin := system.margin(states.copy())[0]) >= 0:
            return f"it takes the margin to {margin:.3g} in {taken} steps"
    outcome = "it has reached no `settled` state" if can_settle else "the margin is still falling"
    return f"{outcome} when the rollout of {steps} steps ends"
