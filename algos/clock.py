"""Measures where an epoch's time goes."""

import numpy as np

from ..compiler.kernels.timer import now

BARRIER, EVASIVE, PROPOSAL = range(3)
"""The places in `Clock.within_constraint`."""


class Stopwatch:
    """Adds up the time spent inside `with` blocks."""

    __slots__ = ("_started", "seconds")

    def __init__(self) -> None:
        self.seconds = 0.0
        self._started = 0.0

    def __enter__(self) -> None:
        self._started = now()

    def __exit__(self, *exception: object) -> None:
        self.seconds += now() - self._started


class Clock:
    """Has a stopwatch for each row of the timing table.

    No second may count in two rows, so the blocks that they time must not nest.
    """

    def __init__(self) -> None:
        # These run while steps are collected.
        self.policy = Stopwatch()
        self.constraint = Stopwatch()
        self.env_step = Stopwatch()
        self.barrier = Stopwatch()
        self.proposal = Stopwatch()
        self.evasive = Stopwatch()
        self.correction = Stopwatch()

        # These run during updates.
        self.lagrangian_backward = Stopwatch()
        self.constraint_forward = Stopwatch()
        self.nominal_update = Stopwatch()
        self.proposal_forward = Stopwatch()
        self.barrier_forward = Stopwatch()
        self.lagrangian_forward = Stopwatch()

        self.within_constraint = np.zeros(3)
        """The seconds that an override spent on h, on ũ and on u_φ, while `constraint` ran.

        Compiled code cannot use a stopwatch, so it adds its times to this array.
        """

    def collect(self) -> dict[str, float]:
        """Returns the `time_…` metrics since the last call, and sets every stopwatch to zero."""
        # These seconds move from the row `constraint` to rows of their own.
        parts = {BARRIER: self.barrier, EVASIVE: self.evasive, PROPOSAL: self.proposal}
        for place, watch in parts.items():
            seconds = float(self.within_constraint[place])
            watch.seconds += seconds
            self.constraint.seconds -= seconds
        self.within_constraint.fill(0)

        # A metric is named after its stopwatch's attribute.
        times = {}
        for name, watch in vars(self).items():
            if isinstance(watch, Stopwatch):
                times[f"time_{name}"] = watch.seconds
                watch.seconds = 0.0
        return times
