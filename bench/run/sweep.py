"""The trials as a Ray Tune experiment.

Tune places the trials, and restarts one whose process or node dies. Checkpoints are our own and not
Tune's, because they must outlive the driver, a move of the folder and a change of the grid.
"""

import tempfile
from collections.abc import Callable
from typing import Any

from ray import tune
from ray.tune.experiment import Trial as TuneTrial

from ...algos.rllib.ray_internals import without_callback_statistics
from ...analysis.records import FAILED, RUNNING
from ...common.environment import environment
from ...common.secrets import excerpt
from ...experiments.trials import Trial
from ..cluster.nodes import Nodes
from ..records.update import Update
from ..terminal import say
from .worker import Shared, TrialWorker

_RESTARTS = 5
"""How often Tune restarts a trial whose process dies."""
_PATIENCE = 120
"""Seconds to wait for a usable node, on a cluster that has only unusable ones."""
_TUNE_SETTINGS = {
    # We keep our own records, show our own progress, and handle Ctrl-C ourselves.
    "TUNE_DISABLE_AUTO_CALLBACK_LOGGERS": "1",
    "TUNE_DISABLE_SIGINT_HANDLER": "1",
    "TUNE_GLOBAL_CHECKPOINT_S": "1000000",
    "RAY_AIR_NEW_OUTPUT": "0",
}


def sweep(
    trials: list[Trial],
    shared: Shared,
    nodes: Nodes,
    on_update: Callable[[Update], None],
    worker: type[TrialWorker] = TrialWorker,
) -> None:
    """Runs the trials on the Ray that this process is connected to.

    Tune cannot change where a waiting trial may go. So when the set of unusable nodes changes, Tune
    is stopped, and the trials that are left start again from their checkpoints.

    Args:
        trials: The trials to train.
        shared: What each worker needs beside its trial.
        nodes: The cluster's nodes, which say where no trial may go.
        on_update: Gets each of a trial's reports, in this process.
        worker: The class that trains a trial.
    """
    while trials:
        nodes.require_some(_PATIENCE)
        placement = {}
        if nodes.unusable:
            placement["ray.io/node-id"] = f"!in({','.join(nodes.unusable)})"
        relay = _Relay(trials, nodes, on_update)
        with (
            tempfile.TemporaryDirectory() as scratch,
            environment(_TUNE_SETTINGS),
            without_callback_statistics(),
        ):
            tune.run(
                tune.with_parameters(worker, trials=relay.trials, shared=shared),
                config=search_space(trials),
                resources_per_trial=tune.PlacementGroupFactory(
                    [{"CPU": 1}], bundle_label_selector=[placement]
                ),
                max_concurrent_trials=shared.options.concurrency or None,
                reuse_actors=True,
                max_failures=_RESTARTS,
                stop=relay,
                callbacks=[relay],
                storage_path=scratch,
                trial_dirname_creator=lambda trial: trial.trial_id,
                checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
                raise_on_failed_trial=False,
                verbose=0,
            )
        if not relay.stop_all():
            return
        trials = list(relay.unfinished.values())


def search_space(trials: list[Trial]) -> dict[str, Any]:
    """Returns Tune's grid. Each point has a trial's labels, its seed and all of its settings."""
    return {"trial": tune.grid_search([_described(trial) for trial in trials])}


def _described(trial: Trial) -> dict[str, Any]:
    settings = {}
    for name, value in trial.values.items():
        # Lists and mappings go as text, since Tune would take {"eval": …} in them for code to run.
        is_scalar = isinstance(value, bool | int | float | str | None)
        settings[name] = value if is_scalar else str(value)
    labels = {"env": trial.cell.env, "algorithm": trial.cell.algorithm, "seed": trial.seed}
    return {"key": trial.key, **labels, "settings": settings}


class _Relay(tune.Callback, tune.Stopper):
    """Passes each trial's results to the driver. Stops Tune when the unusable nodes change."""

    def __init__(
        self, trials: list[Trial], nodes: Nodes, on_update: Callable[[Update], None]
    ) -> None:
        self.trials = {trial.key: trial for trial in trials}
        self.unfinished = dict(self.trials)
        self._nodes = nodes
        self._on_update = on_update
        self._unusable_at_start = set(nodes.unusable)
        self._is_stopped = False

    def on_trial_result(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any
    ) -> None:
        result = info["result"]
        if "suspected_node" in result:
            self._nodes.suspect(result["suspected_node"])
        self._pass_on(Update(self._our_trial(trial), **result["update"]))

    def on_trial_recover(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any
    ) -> None:
        say(f"{self._our_trial(trial).name} lost its process or node, and will restart.")

    def on_trial_error(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any
    ) -> None:
        details = str(trial.get_error())
        cause = f"its process or node kept dying: {excerpt(details, 300)}"
        self._pass_on(Update(self._our_trial(trial), [], FAILED, cause, details))

    def _our_trial(self, trial: TuneTrial) -> Trial:
        return self.trials[trial.config["trial"]["key"]]

    def _pass_on(self, update: Update) -> None:
        if update.status == FAILED:
            self._nodes.settle()
            if self.stop_all():
                # A node has turned out unusable, so the trial gets another chance elsewhere.
                return
        if update.status != RUNNING:
            self.unfinished.pop(update.trial.key, None)
        self._on_update(update)

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        """Tells Tune never to stop a single trial."""
        return False

    def stop_all(self) -> bool:
        """Tells Tune to stop all trials, from the moment that the unusable nodes have changed."""
        self._nodes.look()
        if self._nodes.unusable.keys() != self._unusable_at_start:
            self._is_stopped = True
        return self._is_stopped

    def __getstate__(self) -> dict[str, Any]:
        # Tune pickles its callbacks for a restore that we never ask for.
        return {}
