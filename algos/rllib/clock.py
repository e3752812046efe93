"""Where an epoch's time goes."""

from time import perf_counter


class Stopwatch:
    """Adds up the time spent inside `with` blocks."""

    __slots__ = ("_started", "seconds")

    def __init__(self) -> None:
        self.seconds = self._started = 0.0

    def __enter__(self) -> None:
        self._started = perf_counter()

    def __exit__(self, *exception: object) -> None:
        self.seconds += perf_counter() - self._started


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

    def collect(self) -> dict[str, float]:
        """The `time_…` metrics since the last call."""
        times = {f"time_{name}": watch.seconds for name, watch in vars(self).items()}
        for watch in vars(self).values():
            watch.seconds = 0.0
        return times
