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
    marker: str
    """The file by which a node knows that it sees the driver's storage."""
    options: RunOptions
    keys: dict[str, str]
    """The environment variables that open the storage."""
    writers: Sequence[str] = ()
    """Those of the study, by which it knows its own checkpoints."""


class TrialWorker(tune.Trainable):
    """One `step` trains until the next checkpoint.

    Its result has the latest `epoch_metrics`, as an algorithm's `train()` has, and the fields of an
    `Update` for the driver under `update`.
    """

    def setup(
        self,
        config: dict[str, Any],
        trials: dict[str, Trial] | None = None,
        shared: Shared | None = None,
    ) -> None:
        """`trials`, by key, have the secrets that Tune's config must not: it is written to disk."""
        assert trials and shared
        self._trials = trials
        self._shared = shared
        os.environ.update(shared.keys)
        self._take_up(config)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        self._take_up(new_config)
        return True

    def _take_up(self, config: dict[str, Any]) -> None:
        """Tune retries nothing that fails in here, so the work starts in `step`."""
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
            update = self._after_error(error)
            # The driver checks a node again before it blames a trial that failed there.
            if update["status"] == "FAILED" or "our_warnings" in update:
                result["suspected_node"] = ray.get_runtime_context().get_node_id()
        if self._training and self._training.history:
            result["epoch_metrics"] = self._training.history[-1]
        result["update"] = _without_secrets(self._warnings.take() | update)
        result["done"] = update["status"] != "RUNNING"
        return result

    def _advance(self) -> dict[str, Any]:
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
        status = "FINISHED" if self._training.finished else "RUNNING"
        return {
            "rows": rows,
            "status": status,
            "cpu": cpu_name(),
            "started": self._training.started,
            "resumed_after": resumed_after,
        }

    def _resume(self) -> "Training":
        """The trial's training, from its last checkpoint if it has one."""
        user_files.use()
        if changed := changed_since(self._trial.cell.code):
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

    def _after_error(self, error: Exception) -> dict[str, Any]:
        """The next step starts again from the last checkpoint, unless the attempts are used up."""
        where = f" in epoch {len(self._training.history) + 1}" if self._training else ""
        # These are in no checkpoint, but their unsafe episodes count if the trial ends here.
        unsaved = self._training.history[self._epochs_reported :] if self._training else []
        self.cleanup()
        is_patient = time.monotonic() < self._last_checkpoint_at + STORAGE_PATIENCE
        # An outage is not the trial's fault, and uses up none of its attempts.
        if isinstance(error, OSError) and is_patient and self._is_storage_down():
            time.sleep(_SECONDS_BETWEEN_TRIES)
            waiting = f"waiting for the storage: {error}"
            return {"rows": [], "status": "RUNNING", "our_warnings": [waiting]}
        self._failures += 1
        if self._failures < _ATTEMPTS:
            return {"rows": [], "status": "RUNNING"}
        return {
            "rows": unsaved,
            "status": "FAILED",
            "cause": f"{type(error).__name__}{where}: {error}",
            "details": traceback.format_exc(),
            "full_disk_errno": full_disk_errno(error),
        }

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
    """A worker's first trial loads a million objects, of which none is garbage."""
    is_first = not gc.get_freeze_count()
    gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
        gc.enable()
