"""Where an epoch's time goes."""

import numpy as np

from ..compiler.kernels.timer import now

BARRIER, EVASIVE, PROPOSAL = range(3)
"""The places in `Clock.within_constraint`."""


class Stopwatch:
    """Adds up the time spent inside `with` blocks."""

    __slots__ = ("_started", "seconds")

    def __init__(self) -> None:
        self.seconds = self._started = 0.0

    def __enter__(self) -> None:
        self._started = now()

    def __exit__(self, *exception: object) -> None:
        self.seconds += now() - self._started


class Clock:
    """A stopwatch for each row of the timing table. Blocks must not nest: rows are exclusive."""

    def __init__(self) -> None:
        self.policy = Stopwatch()
        self.constraint = Stopwatch()
        self.env_step = Stopwatch()
        self.barrier = Stopwatch()
        self.proposal = Stopwatch()
        self.evasive = Stopwatch()
        self.correction = Stopwatch()

        self.lagrangian_backward = Stopwatch()
        self.constraint_forward = Stopwatch()
        self.nominal_update = Stopwatch()
        self.proposal_forward = Stopwatch()
        self.barrier_forward = Stopwatch()
        self.lagrangian_forward = Stopwatch()

        self.within_constraint = np.zeros(3)
        """Seconds that an override, while `constraint` ran, spent on h, on ũ and on u_φ."""

    def collect(self) -> dict[str, float]:
        """The `time_…` metrics since the last call."""
        parts = self.barrier, self.evasive, self.proposal
        for watch, seconds in zip(parts, self.within_constraint.tolist(), strict=True):
            watch.seconds += seconds
            self.constraint.seconds -= seconds
        self.within_constraint.fill(0)
        watches = {name: part for name, part in vars(self).items() if isinstance(part, Stopwatch)}
        times = {f"time_{name}": watch.seconds for name, watch in watches.items()}
        for watch in watches.values():
            watch.seconds = 0.0
        return times
