"""What is derived for a system that leaves out `evasive` or `settled`, as plain data."""

from typing import Any, NamedTuple

import numpy as np

from ...inputs import Checked
from .roles import Roles

KEY = "derived_backup"
"""Under this name, a trial keeps it among its system's parameters."""


class Backup(Checked):
    """A terminal set |shape (s − rest)| ≤ 1, and perhaps the controller that leads into it.

    That controller is hold − gain clip(s − rest, −caps[0], caps[1]), within the limits. Here s is
    the `coordinates` of the state, which are those on which the margin depends, at once or after
    some steps. The caps keep a large error, such as a high speed, from asking for an unsafe tilt.
    """

    coordinates: list[int]
    rest: list[float]
    shape: list[list[float]]
    floor: float
    """The margin is at least this in the terminal set."""
    hold: list[float] = []  # noqa: RUF012 (pydantic copies it)
    gain: list[list[float]] = []  # noqa: RUF012
    caps: list[list[float]] = []  # noqa: RUF012
    """The last three are empty for a system with a backup controller of its own."""

    def lines(self, names: list[str]) -> list[str]:
        """For people to read."""

        def written(values: Any) -> str:
            if isinstance(values, float):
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
        lines.append(
            "The terminal set is an ellipsoid around that state, with the half-widths "
            f"{written(half_widths.tolist())}. In it, the margin is at least {self.floor:.4g}."
        )
        return lines


class Completion(NamedTuple):
    """The roles that a system gains, and the backup from which they were made."""

    roles: Roles
    backup: Backup | None = None
    obstacle: str | None = None
    """Why a system without `evasive` has no backup controller."""
