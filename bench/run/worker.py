"""The process in which Ray Tune runs one trial after another."""

import contextlib
import gc
import os
import time
import traceback
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import ray
from ray import tune

from ...analysis.records import FAILED, FINISHED, RUNNING
from ...common.full_disk import full_disk_errno
from ...common.secrets import hide, remember_secrets
from ...experiments.trials import RunOptions, Trial
from ...experiments.user_code import changed_since
from ..cluster import user_files
from ..cluster.nodes import STORAGE_PATIENCE
from ..cluster.preflight import StorageOutage, require_storage
from ..records.provenance import cpu_name
from .pending_warnings import PendingWarnings

if TYPE_CHECKING:
    from .training import Training

_ATTEMPTS = 3
"""How often a trial may raise an error without reaching a checkpoint in between."""
_SECONDS_BETWEEN_TRIES = 2


class Shared(NamedTuple):
    """What all trials have in common."""

    checkpoints: str
    """The path or the URI under which the study's checkpoints are."""
    marker: str
    """The file by which a node knows that it sees the driver's storage."""
    options: RunOptions
    keys: dict[str, str]
    """The environment variables that open the storage."""
    writers: Sequence[str] = ()
    """The study's writers, by which it knows its own checkpoints: see `Archives`."""


class TrialWorker(tune.Trainable):
    """Trains one trial at a time. Tune calls `step` until its result says `done`.

    The first step loads the trial's checkpoint, and each further one trains until the next. A
    result has the latest `epoch_metrics`, as that of an algorithm's `train()` has. Under `update`
    it has the fields of an `Update`, for the driver.
    """

    def setup(
        self,
        config: dict[str, Any],
        trials: dict[str, Trial] | None = None,
        shared: Shared | None = None,
    ) -> None:
        """Prepares a new process for its first trial.

        Args:
            config: A point of `search_space`, which names the trial by its key.
            trials: All trials by key. They may hold secrets, which the config must not, since Tune
                writes it to disk.
            shared: What they have in common.
        """
        assert trials and shared
        self._trials = trials
        self._shared = shared
        os.environ.update(shared.keys)
        self._take_up(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        """Turns to another trial, which spares Tune the start of a new process."""
        self.cleanup()
        self._take_up(new_config)
        return True

    def _take_up(self, config: dict[str, Any]) -> None:
        """Only notes the trial. Tune retries nothing that fails here, so `step` does the work."""
        self._trial = self._trials[config["trial"]["key"]]
        remember_secrets([self._shared.checkpoints, self._trial.cell.columns()])
        self._training: Training | None = None
        self._warnings = PendingWarnings()
        self._epochs_reported = 0
        self._failures = 0
        self._last_checkpoint_at = time.monotonic()

    def cleanup(self) -> None:
        training = self._training
        self._training = None
        if training:
            training.close()

    def step(self) -> dict[str, Any]:
        result: dict[str, Any] = {}
        try:
            update = self._advance()
        except Exception as error:
            update, suspects_node = self._after_error(error)
            # The driver checks a node again before it blames a trial that failed there.
            if suspects_node:
                result["suspected_node"] = ray.get_runtime_context().get_node_id()
        if self._training and self._training.history:
            result["epoch_metrics"] = self._training.history[-1]
        result["update"] = _without_secrets(self._warnings.take() | update)
        result["done"] = update["status"] != RUNNING
        return result

    def _advance(self) -> dict[str, Any]:
        """Resumes or trains, and returns the update with the epochs that the driver lacks."""
        resumed_after = None
        if self._training is None:
            self._training = self._resume()
            resumed_after = len(self._training.history)
        else:
            with self._warnings.listening():
                self._training.advance(self._shared.options.checkpoint_seconds)
            self._failures = 0
            self._last_checkpoint_at = time.monotonic()
        history = self._training.history
        rows = history[self._epochs_reported :]
        self._epochs_reported = len(history)
        return {
            "rows": rows,
            "status": FINISHED if self._training.finished else RUNNING,
            "cpu": cpu_name(),
            "started": self._training.started,
            "resumed_after": resumed_after,
        }

    def _resume(self) -> "Training":
        """Returns the trial's training, from its last checkpoint if it has one."""
        user_files.use()
        changed = changed_since(self._trial.cell.code)
        if changed:
            raise ImportError(f"{', '.join(changed)} here is not the module that was checked")
        # A trial can reach a new node before the driver's check of it has ended.
        try:
            require_storage(self._shared.checkpoints, self._shared.marker)
        except OSError as error:
            raise OSError(f"this node {error}") from error
        with _without_garbage_collection():
            from .training import Training

            with self._warnings.listening(with_ours=False):
                return Training(self._trial, self._shared.checkpoints, self._shared.writers)

    def _after_error(self, error: Exception) -> tuple[dict[str, Any], bool]:
        """Returns the update for a step that has raised, and whether the node may be at fault.

        The next step starts again from the last checkpoint, unless the attempts are used up.
        """
        where = ""
        unsaved_rows = []
        if self._training:
            where = f" in epoch {len(self._training.history) + 1}"
            # These are in no checkpoint, but their unsafe episodes count if the trial ends here.
            unsaved_rows = self._training.history[self._epochs_reported :]
        self.cleanup()

        is_patient = time.monotonic() < self._last_checkpoint_at + STORAGE_PATIENCE
        # An outage is not the trial's fault, and uses up none of its attempts.
        if isinstance(error, OSError) and is_patient and self._is_storage_down():
            time.sleep(_SECONDS_BETWEEN_TRIES)
            waiting = f"waiting for the storage: {error}"
            return {"rows": [], "status": RUNNING, "our_warnings": [waiting]}, True
        self._failures += 1
        if self._failures < _ATTEMPTS:
            return {"rows": [], "status": RUNNING}, False
        update = {
            "rows": unsaved_rows,
            "status": FAILED,
            "cause": f"{type(error).__name__}{where}: {error}",
            "details": traceback.format_exc(),
            "full_disk_errno": full_disk_errno(error),
        }
        return update, True

    def _is_storage_down(self) -> bool:
        try:
            require_storage(self._shared.checkpoints, self._shared.marker)
        except OSError as error:
            return isinstance(error, StorageOutage)
        return False


def _without_secrets(update: dict[str, Any]) -> dict[str, Any]:
    """Filters the messages in an update, since Tune may write a result to disk."""
    return update | {
        "cause": hide(update.get("cause", "")),
        "details": hide(update.get("details", "")),
        "our_warnings": [hide(text) for text in update["our_warnings"]],
        "other_warnings": [(place, hide(text)) for place, text in update["other_warnings"]],
    }


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pauses the collector, since a first trial loads a million objects and none is garbage."""
    is_first = not gc.get_freeze_count()
    gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
        gc.enable()
