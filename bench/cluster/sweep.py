"""The trials as a Ray Tune experiment.

Tune places the trials, and restarts one whose process or node dies. Checkpoints are our own and not
Tune's, because they must outlive the driver, a move of the folder and a change of the grid.
"""

import contextlib
import gc
import json
import os
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import ray
from ray import tune

from ...algos.rllib.ray_internals import without_callback_statistics
from ...experiments.secrets import hide, public_values
from ...experiments.trials import RunOptions, Trial
from ...experiments.user_code import changed_since
from ..environment import environment
from ..records.provenance import cpu_name
from ..records.update import Update
from ..terminal import say
from . import user_files
from .nodes import STORAGE_PATIENCE, Nodes
from .preflight import OUTAGE, storage_problem

_ATTEMPTS = 3
"""For an error that a trial raises, without a checkpoint in between."""
_RESTARTS = 5
"""For a trial whose process dies."""
_PATIENCE = 120
"""Seconds for a fit node to join a cluster that has only unfit ones."""
_TUNE_SETTINGS = {
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000",
    "RAY_AIR_NEW_OUTPUT": "0",
}


class Shared(NamedTuple):
    """What all trials have in common."""

    checkpoints: str
    marker: str
    options: RunOptions
    keys: dict[str, str]
    """The variables that open the storage."""


class TrialWorker(tune.Trainable):
    def setup(self, config: dict[str, Any], work: Any = None) -> None:
        # Tune retries nothing that fails in here, so the work starts in `step`.
        self._work: tuple[list[Trial], Shared] = work or self._work
        self._trial, self._shared = self._work[0][config["index"]], self._work[1]
        self._training: Any = None
        self._reported = self._failures = 0
        self._stored_at = time.monotonic()
        os.environ.update(self._shared.keys)

    def reset_config(self, new_config: dict[str, Any]) -> bool:
        self.cleanup()
        TrialWorker.setup(self, new_config)
        return True

    def cleanup(self) -> None:
        training, self._training = self._training, None
        if training:
            training.close()

    def step(self) -> dict[str, Any]:
        try:
            news = self._advance()
        except Exception as error:
            where = f" in epoch {len(self._training.history) + 1}" if self._training else ""
            self.cleanup()
            # So that this process knows the secrets too.
            public_values([self._shared.checkpoints, self._trial.cell.values])
            news = {"rows": [], "status": "RUNNING"}
            if isinstance(error, OSError) and self._waits_for_storage():
                waiting = f"waiting for the storage: {error}"
                news |= {
                    "cautions": [hide(waiting)],
                    "node": ray.get_runtime_context().get_node_id(),
                }
            else:
                self._failures += 1
            if self._failures == _ATTEMPTS:
                cause = hide(f"{type(error).__name__}{where}: {error}")
                news |= {
                    "status": "FAILED",
                    "cause": cause,
                    "details": hide(traceback.format_exc()),
                }
                news["node"] = ray.get_runtime_context().get_node_id()
        # As text, which Tune neither flattens nor copies.
        return {"news": json.dumps(news), "done": news["status"] != "RUNNING"}

    def _waits_for_storage(self) -> bool:
        """An outage is not the trial's fault, and uses up none of its attempts."""
        problem = storage_problem(self._shared.checkpoints, self._shared.marker) or ""
        if problem.startswith(OUTAGE) and time.monotonic() < self._stored_at + STORAGE_PATIENCE:
            time.sleep(2)
            return True
        return False

    def _advance(self) -> dict[str, Any]:
        shared = self._shared
        if self._training is None:
            user_files.use()
            if changed := changed_since(self._trial.cell.code):
                raise ImportError(f"{', '.join(changed)} here is not the module that was checked")
            # A trial can reach a new node before the driver's check of it has ended.
            if problem := storage_problem(shared.checkpoints, shared.marker):
                raise OSError(f"this node {problem}")
            with _collecting_later():
                from .training import Training

                self._training = Training(self._trial, shared.checkpoints)
        else:
            self._training.advance(shared.options.checkpoint_seconds)
            self._failures, self._stored_at = 0, time.monotonic()
        history = self._training.history
        rows, self._reported = history[self._reported :], len(history)
        status = "FINISHED" if self._training.finished else "RUNNING"
        cautions, self._training.cautions = self._training.cautions, []
        return {"rows": rows, "status": status, "cpu": cpu_name(), "cautions": cautions}


@contextlib.contextmanager
def _collecting_later() -> Iterator[None]:
    """A worker's first trial loads a million objects, of which none is garbage."""
    is_first = not gc.get_freeze_count()
    gc.disable()
    try:
        yield
    finally:
        if is_first:
            gc.freeze()
        gc.enable()


class _Round(tune.Callback, tune.Stopper):
    """Relays one Tune experiment's news, and stops it once the unfit nodes are others.

    Tune cannot change where a waiting trial may go. So the trials that are left start a new round,
    from their checkpoints.
    """

    def __init__(
        self, trials: list[Trial], nodes: Nodes, on_update: Callable[[Update], None]
    ) -> None:
        self._trials, self._nodes, self._on_update = trials, nodes, on_update
        self._unfit, self.is_stopped = set(nodes.unfit), False
        self.left = {trial.key: trial for trial in trials}

    def on_trial_result(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        news = json.loads(info["result"]["news"])
        node = news.pop("node", "")
        self._relay(Update(self._trials[trial.config["index"]], **news), node)

    def on_trial_recover(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        name = self._trials[trial.config["index"]].name
        say(f"{name} lost its process or node, and will restart.")

    def on_trial_error(self, iteration: int, trials: Any, trial: Any, **info: Any) -> None:
        details = hide(str(trial.get_error()))
        cause = f"its process or node kept dying: {' '.join(details.split())[:300]}"
        self._relay(Update(self._trials[trial.config["index"]], [], "FAILED", cause, details))

    def _relay(self, update: Update, node: str = "") -> None:
        self._nodes.suspect(node)
        if update.status == "FAILED":
            self._nodes.settle()
            if self.stop_all():
                return  # It may well be that node's fault.
        if update.status != "RUNNING":
            self.left.pop(update.trial.key, None)
        self._on_update(update)

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        return False

    def stop_all(self) -> bool:
        self._nodes.look()
        self.is_stopped |= self._nodes.unfit.keys() != self._unfit
        return self.is_stopped

    def __getstate__(self) -> dict[str, Any]:
        # Tune pickles these for a restore that we never ask for.
        return {}


def sweep(
    trials: list[Trial],
    shared: Shared,
    nodes: Nodes,
    on_update: Callable[[Update], None],
    worker: type[TrialWorker] = TrialWorker,
) -> None:
    """Run the trials on the Ray that this process is connected to."""
    while trials:
        nodes.require_some(_PATIENCE)
        where = {"ray.io/node-id": f"!in({','.join(nodes.unfit)})"} if nodes.unfit else {}
        this_round = _Round(trials, nodes, on_update)
        with (
            tempfile.TemporaryDirectory() as scratch,
            environment(_TUNE_SETTINGS),
            without_callback_statistics(),
        ):
            tune.run(
                # Through the object store: Tune writes configs to files, and these hold secrets.
                tune.with_parameters(worker, work=(trials, shared)),
                config={"index": tune.grid_search(range(len(trials)))},
                resources_per_trial=tune.PlacementGroupFactory(
                    [{"CPU": 1}], bundle_label_selector=[where]
                ),
                max_concurrent_trials=shared.options.concurrency or None,
                reuse_actors=True,
                max_failures=_RESTARTS,
                stop=this_round,
                callbacks=[this_round],
                storage_path=scratch,
                trial_dirname_creator=lambda trial: trial.trial_id,
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                raise_on_failed_trial=False,
                verbose=0,
            )
        trials = list(this_round.left.values()) if this_round.stop_all() else []
