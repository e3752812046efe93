"""What is derived for a system that leaves out `evasive` or `settled`, as plain data."""

from typing import Any, NamedTuple

import numpy as np

from ...common.inputs import Checked
from ..system import Array
from .roles import Functions

KEY = "derived_backup"
"""Under this name, a trial keeps it among its system's parameters."""


class Backup(Checked):
    """A terminal set |shape (s − rest)| ≤ 1, and perhaps the controller that leads into it.

    Here s is the `coordinates` of the state, which are those on which the margin depends, at once
    or after some steps. With the errors e = clip(s − rest, −caps[0], caps[1]), the controller is

        hold − gain e − pair_gain [z(eᵢ) eⱼ for each (i, j) in pairs]

    within the limits. The caps keep a large error, such as a high speed, from asking for an unsafe
    tilt. The products let the gains depend on an error, such as the tilt, that changes what the
    controls do. z(eᵢ) is what lies beyond ±dead_zones[i], so the controller is linear near rest.
    """

    coordinates: list[int]
    rest: list[float]
    shape: list[list[float]]
    floor: float
    """The margin is at least this in the terminal set."""
    hold: list[float] = []  # noqa: RUF012 (pydantic copies it)
    gain: list[list[float]] = []  # noqa: RUF012
    caps: list[list[float]] = []  # noqa: RUF012
    pairs: list[list[int]] = []  # noqa: RUF012
    pair_gain: list[list[float]] = []  # noqa: RUF012
    dead_zones: list[float] = []  # noqa: RUF012
    """From `hold` on, these are empty for a system with a backup controller of its own."""

    def contains(self, points: Array) -> Array:
        """Whether each row of the `coordinates` is in the terminal set."""
        return np.linalg.norm((points - self.rest) @ np.transpose(self.shape), axis=1) <= 1

    def lines(self, names: list[str]) -> list[str]:
        """Describes the backup in sentences, given the names of the state's coordinates."""

        def written(values: Any) -> str:
            if isinstance(values, float):
                # Adding 0.0 turns −0 into 0.
                return f"{round(values, 9) + 0.0:.4g}"
            return f"[{', '.join(map(written, values))}]"

        used = ", ".join(names[at] for at in self.coordinates)
        half_widths = np.linalg.norm(np.linalg.inv(self.shape), axis=1)
        lines = [f"The state of rest is s = ({used}) = {written(self.rest)}."]
        if self.gain:
            lines.append(
                f"The derived backup controller is {written(self.hold)} − {written(self.gain)} "
                f"clip(s − rest, −{written(self.caps[0])}, {written(self.caps[1])}), within the "
                "limits."
            )
        for (first, second), column in zip(self.pairs, np.transpose(self.pair_gain).tolist()):
            lines.append(
                f"Before the limits act, it subtracts {written(column)} times the error in "
                f"{names[self.coordinates[second]]}, times the part of that in "
                f"{names[self.coordinates[first]]} beyond ±{written(self.dead_zones[first])}."
            )
        lines.append(
            "The terminal set is an ellipsoid around that state, with the half-widths "
            f"{written(half_widths.tolist())}. In it, the margin is at least {self.floor:.4g}."
        )
        return lines


class Completion(NamedTuple):
    """The functions that a system gains, and the backup from which they were made."""

    functions: Functions
    backup: Backup | None = None
    obstacle: str | None = None
    """Why a system without `evasive` has no backup controller."""
