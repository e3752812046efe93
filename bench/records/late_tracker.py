"""Loading MLflow and making a new store take seconds, which training need not wait for."""

from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TYPE_CHECKING

from .update import Update

if TYPE_CHECKING:
    from .tracker import Tracker


class LateTracker:
    """Opens the tracker in a thread once there is an epoch to record. Updates stay in order."""

    def __init__(self, open_tracker: Callable[[], "Tracker"]) -> None:
        self._open = open_tracker
        self._thread = ThreadPoolExecutor(1)
        self._held: list[Update] = []
        self._opening: Future[Tracker] | None = None

    def put(self, update: Update) -> None:
        self._held.append(update)
        if self._opening or update.rows or update.status != "RUNNING":
            self._hand_over()

    def opened(self) -> "Tracker | None":
        """The tracker, once it has been handed all updates. None if there were none."""
        if self._held:
            self._hand_over()
        self._thread.shutdown()
        return self._opening.result() if self._opening else None

    def _hand_over(self) -> None:
        opening = self._opening = self._opening or self._thread.submit(self._open)
        if opening.done():
            opening.result()  # A store that cannot be made stops the run now, not at its end.
        for update in self._held:
            self._thread.submit(lambda update: opening.result().put(update), update)
        self._held.clear()
