"""Keeps MLflow up to date from a thread, so that training never waits for the store."""

import threading
import time
from typing import TYPE_CHECKING

from ...analysis.records import RUNNING, Records
from ...common.full_disk import full_disk_errno, full_disk_error
from ...experiments.trials import Trial
from ..records.study import Study
from ..records.update import Update
from ..terminal import say

if TYPE_CHECKING:
    from ..records.mirror import Mirror

_SECONDS_BETWEEN_TRIES = 1.0


class LiveMirror:
    """Notes which trials' records have changed. The thread sends each what it lacks, in turn."""

    def __init__(self, study: Study, records: Records) -> None:
        self._study = study
        self._records = records
        self._mirror: Mirror | None = None
        """The thread opens it when it first has something to send."""
        self._running: dict[str, Trial] = {}
        self._behind: dict[str, tuple[Trial, float]] = {}
        """By key, the trials whose runs lack something, and since when."""
        self._changed = threading.Condition()
        self._thread = threading.Thread(target=self._keep_up, daemon=True)
        self._is_closing = False
        self._has_given_up = False
        self._last_success = 0.0
        self._outage: Exception | None = None
        """The error of the last attempt, while the store is down."""
        self.longest_lag = 0.0
        """Seconds from a change of a record until MLflow had it."""

    def note(self, update: Update) -> None:
        """Has a trial's run brought up to date. Call it once the update is in the record."""
        self.raise_if_disk_is_full()
        trial = update.trial
        if update.status == RUNNING:
            self._running[trial.key] = trial
        else:
            self._running.pop(trial.key, None)
        self._mark(trial)
        # Loading MLflow takes seconds of a core, which the first epochs need more.
        if update.rows or update.status != RUNNING:
            self._start()

    def close(self, patience: float) -> None:
        """Ends the open runs. A store that has gone down gets `patience` seconds to come back."""
        self._records.end_training()
        for trial in self._running.values():
            self._mark(trial)
        with self._changed:
            self._is_closing = True
            self._changed.notify()
        self._start()
        self._last_success = time.monotonic()
        while self._thread.is_alive() and time.monotonic() < self._last_success + patience:
            has_never_answered = self._outage is not None and self._mirror is None
            if has_never_answered or self._full_disk_errno():
                break
            self._thread.join(0.2)
        self._has_given_up = True

    def raise_if_disk_is_full(self) -> None:
        """Raises in the driver's thread if the mirror's has found the folder's disk full."""
        number = self._full_disk_errno()
        if number:
            raise full_disk_error(number)

    def _full_disk_errno(self) -> int | None:
        outage = self._outage
        # A store outside the folder may be full, and still leave room for checkpoints.
        if outage is None or self._study.tracking_uri is not None:
            return None
        return full_disk_errno(outage)

    def _start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def _mark(self, trial: Trial, since: float | None = None) -> None:
        """Puts a trial at the end of the line, unless it is waiting already."""
        with self._changed:
            self._behind.setdefault(trial.key, (trial, since or time.monotonic()))
            self._changed.notify()

    def _keep_up(self) -> None:
        """Runs in the thread, and sends the trial that has waited longest until none is left."""
        while not self._has_given_up:
            with self._changed:
                self._changed.wait_for(lambda: self._behind or self._is_closing)
                if not self._behind:
                    return
                first_key = next(iter(self._behind))
                trial, since = self._behind.pop(first_key)
            if self._send(trial):
                self._last_success = time.monotonic()
                self.longest_lag = max(self.longest_lag, self._last_success - since)
            else:
                self._mark(trial, since)
                time.sleep(_SECONDS_BETWEEN_TRIES)

    def _send(self, trial: Trial) -> bool:
        """Sends what one trial's run lacks. Returns False while the store is down."""
        from ..records.mirror import Mirror

        try:
            if self._mirror is None:
                self._mirror = Mirror(self._study, self._records, say)
            self._mirror.send(trial)
        except Exception as error:
            is_new = self._outage is None
            self._outage = error
            if is_new and not self._full_disk_errno():
                say(f"Cannot write to MLflow ({error}). Training goes on.")
            return False
        if self._outage:
            say("MLflow is back, and is catching up.")
        self._outage = None
        return True
