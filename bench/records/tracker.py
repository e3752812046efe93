"""The queue before MLflow, which lets training go on while the store is slow or down."""

import threading
import time
from collections.abc import Callable

from ...experiments.trials import Trial
from .mlflow_store import Store, short_cause
from .mlflow_writer import Writer
from .update import Update

_TRIES = 3
"""How often to send an update that the store refuses while it answers other requests."""


class Tracker:
    """Writes trials' updates to MLflow from a thread.

    A trial's updates are joined while they wait, so the queue never has more entries than there are
    trials.
    """

    def __init__(self, store: Store, warn: Callable[[str], None]) -> None:
        self._store = store
        self._warn = warn
        self._writer = Writer(store, warn)
        self._waiting: dict[str, Update] = {}
        self._last: dict[str, Update] = {}
        """Each trial's latest update, without the rows."""
        self._refusals: dict[str, int] = {}
        self._changed = threading.Condition()
        self._busy = self._closed = False
        self._last_success = time.monotonic()
        self._waiting_since: dict[str, float] = {}
        self.longest_lag = 0.0
        """Seconds from an update coming in until MLflow had it."""
        self.outage: str | None = None
        threading.Thread(target=self._write_all, daemon=True).start()

    def put(self, update: Update) -> None:
        with self._changed:
            key = update.trial.key
            self._last[key] = update._replace(rows=[])
            self._waiting_since.setdefault(key, time.monotonic())
            self._waiting[key] = _joined(self._waiting.get(key), update)
            self._changed.notify_all()

    def close(self, patience: float) -> list[Trial]:
        """End the open runs as KILLED. Returns the trials that are not recorded in the end."""
        for update in list(self._last.values()):
            if update.status == "RUNNING":
                self.put(update._replace(status="KILLED"))
        missing = list(self._last.values())
        if self._drain(patience):
            # A run may have been deleted after its last update. Sending that again restores it.
            missing = self._unrecorded()
            for update in missing:
                self.put(update)
            if self._drain(patience):
                missing = self._unrecorded()
        with self._changed:
            self._closed = True
            self._changed.notify_all()
        return [update.trial for update in missing]

    def _drain(self, patience: float) -> bool:
        """Waits until the queue is empty. Gives up after `patience` seconds without a write."""
        self._last_success = time.monotonic()
        with self._changed:
            while self._waiting or self._busy:
                if time.monotonic() > self._last_success + patience:
                    return False
                self._changed.wait(0.2)
        return True

    def _unrecorded(self) -> list[Update]:
        runs = self._store.runs() if self._store_answers() else {}
        states = {key: run.info.status for key, run in runs.items()}
        return [update for key, update in self._last.items() if states.get(key) != update.status]

    def _write_all(self) -> None:
        while True:
            with self._changed:
                self._busy = False
                self._changed.notify_all()
                self._changed.wait_for(lambda: self._waiting or self._closed)
                if self._closed:
                    return
                self._busy = True
                key = next(iter(self._waiting))
                update = self._waiting.pop(key)
                since = self._waiting_since.pop(key)
            if self._write(update):
                self.longest_lag = max(self.longest_lag, time.monotonic() - since)
                continue
            with self._changed:
                newer = self._waiting.pop(key, None)
                self._waiting[key] = _joined(update, newer) if newer else update
                self._waiting_since[key] = since

    def _write(self, update: Update) -> bool:
        """Returns False if the update should be tried again."""
        key = update.trial.key
        try:
            self._writer.write(update)
        except Exception as error:
            if not self._store_answers():
                if self.outage is None:
                    self._warn(f"Cannot write to MLflow ({short_cause(error)}). Training goes on.")
                self.outage = short_cause(error)
                time.sleep(1)
                return False
            self._refusals[key] = refusals = self._refusals.get(key, 0) + 1
            if refusals == _TRIES:
                self._warn(f"warning: MLflow refuses {update.trial.name}: {short_cause(error)}")
            # The trial's next update tries again, and takes these rows from the checkpoint.
            return refusals >= _TRIES
        if self.outage:
            self._warn("MLflow is back, and is catching up.")
        self._refusals.pop(key, None)
        self.outage = None
        self._last_success = time.monotonic()
        return True

    def _store_answers(self) -> bool:
        try:
            if self._store.restore():
                self._warn("The experiment was deleted in MLflow, and has been restored.")
            self._store.prepare()
        except Exception:
            return False
        return True


def _joined(older: Update | None, newer: Update) -> Update:
    """One update with the epochs of both, each once. A trial that restarts repeats its epochs."""
    rows = {row["epoch"]: row for row in (*(older.rows if older else ()), *newer.rows)}
    return newer._replace(rows=[rows[epoch] for epoch in sorted(rows)])
