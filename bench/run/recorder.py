"""The driver's link to MLflow while trials train."""

from collections.abc import Callable
from typing import TYPE_CHECKING

from ...experiments.trials import Trial
from ..full_disk import full_disk_in
from ..records.late_tracker import LateTracker
from ..records.study import Study
from ..records.update import Update
from ..terminal import say

if TYPE_CHECKING:
    from ..records.mlflow_store import Store
    from ..records.tracker import Tracker


class Recorder:
    """Queues updates for MLflow. A full disk stops the run, and no other fault of the store
    does."""

    def __init__(self, study: Study, open_store: Callable[[], "Store"]) -> None:
        self._open_store = open_store
        self._is_store_in_folder = not study.tracking_uri
        if study.tracking_uri:
            # A server that refuses us should say so before training.
            open_store().prepare()
        self._queue = LateTracker(self._open_tracker)
        self._full_disk: str | None = None
        self.unrecorded: list[Trial] = []
        """After `close`, the trials that MLflow does not have up to date."""
        self.outage: str | None = None
        self.longest_lag: float | None = None

    def put(self, update: Update) -> None:
        if full_disk_in(update.cause):
            self._full_disk = update.cause
        self.raise_if_disk_is_full()
        self._queue.put(update)

    def close(self, patience: float) -> None:
        """Waits for the queue to empty, or for `patience` seconds without a write."""
        if tracker := self._queue.opened():
            self.unrecorded = tracker.close(patience)
            self.outage = tracker.outage
            self.longest_lag = tracker.longest_lag

    def raise_if_disk_is_full(self) -> None:
        if self._full_disk:
            raise OSError(self._full_disk)

    def _open_tracker(self) -> "Tracker":
        from ..records.tracker import Tracker

        store = self._open_store()
        store.prepare()
        return Tracker(store, self._warn)

    def _warn(self, message: str) -> None:
        # Training goes on if another machine's store is full, since the checkpoints have room.
        if self._is_store_in_folder and full_disk_in(message):
            self._full_disk = message
        else:
            say(message)
