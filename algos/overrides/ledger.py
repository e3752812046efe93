"""The gate's counts of what went wrong. It warns once of each cause, and decides nothing."""

import warnings

from ...common.inputs import SafetyWarning
from ...envs.system import Array

_CALLER_OF_THE_OVERRIDE = 6
"""How many frames above a warning the user's own line usually is."""


class Ledger:
    def __init__(self, name: str) -> None:
        self.name = name
        """The override's name, for its warnings."""
        self.outside_steps = 0
        """Rows without a guarantee, the broken ones included."""
        self.broken_steps = 0
        """Rows that were guaranteed, and on which the plant then did worse than promised."""
        self.rejected_steps = 0
        self.infeasible_steps = 0
        """Rows in which no control passed."""
        self._causes: set[str] = set()

    def note_rejected(self, count: int) -> None:
        self.rejected_steps += count
        self._warn_once(
            "rejected",
            f"the override {self.name} answered with a control that is unsafe, past the limits or "
            "not finite. The gate applies the evasive manoeuvre in its place",
        )

    def note_outside(self, count: int, cause: str, state: Array, barrier: float) -> None:
        """Counts rows without a guarantee. The state and its h are those of one of them."""
        self.outside_steps += count
        if cause not in self._causes:
            where = f"h = {barrier:.3g} at the state {state.round(4).tolist()}"
            self._warn_once(cause, f"safety is not guaranteed: {where}. {cause}")

    def note_broken(self, count: int) -> None:
        self.broken_steps += count
        self.outside_steps += count
        self._warn_once(
            "broken",
            "safety is not guaranteed: the guarantee was broken, since the plant did worse than "
            "the model on a step. `advance` departs from `step`, or the errors are beyond their "
            "bounds",
        )

    def _warn_once(self, cause: str, message: str) -> None:
        if cause not in self._causes:
            self._causes.add(cause)
            warnings.warn(message, SafetyWarning, stacklevel=_CALLER_OF_THE_OVERRIDE)
