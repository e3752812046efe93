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
    """Run the trials on the Ray that this process is connected to.

    Tune cannot change where a waiting trial may go. So when the set of unusable nodes changes, Tune
    is stopped, and the trials that are left start again from their checkpoints.
    """
    while trials:
        nodes.require_some(_PATIENCE)
        placement = {"ray.io/node-id": f"!in({','.join(nodes.unusable)})"} if nodes.unusable else {}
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
        trials = list(relay.unfinished.values()) if relay.stop_all() else []


def search_space(trials: list[Trial]) -> dict[str, Any]:
    """Tune's grid. Each point has a trial's labels, its seed and all of its settings."""
    return {"trial": tune.grid_search([_described(trial) for trial in trials])}


def _described(trial: Trial) -> dict[str, Any]:
    # Lists and mappings go as text, since Tune would take {"eval": …} in them for code to run.
    settings = {
        name: value if isinstance(value, bool | int | float | str | None) else str(value)
        for name, value in trial.values.items()
    }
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
        self._nodes.suspect(result.get("suspected_node", ""))
        self._pass_on(Update(self._ours(trial), **result["update"]))

    def on_trial_recover(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any
    ) -> None:
        say(f"{self._ours(trial).name} lost its process or node, and will restart.")

    def on_trial_error(
        self, iteration: int, trials: list[TuneTrial], trial: TuneTrial, **info: Any
    ) -> None:
        details = str(trial.get_error())
        cause = f"its process or node kept dying: {excerpt(details, 300)}"
        self._pass_on(Update(self._ours(trial), [], "FAILED", cause, details))

    def _ours(self, trial: TuneTrial) -> Trial:
        return self.trials[trial.config["trial"]["key"]]

    def _pass_on(self, update: Update) -> None:
        if update.status == "FAILED":
            self._nodes.settle()
            if self.stop_all():
                # A node has turned out unusable, so the trial gets another chance elsewhere.
                return
        if update.status != "RUNNING":
            self.unfinished.pop(update.trial.key, None)
        self._on_update(update)

    def __call__(self, trial_id: str, result: dict[str, Any]) -> bool:
        """Whether to stop this one trial."""
        return False

    def stop_all(self) -> bool:
        self._nodes.look()
        self._is_stopped |= self._nodes.unusable.keys() != self._unusable_at_start
        return self._is_stopped

    def __getstate__(self) -> dict[str, Any]:
        # Tune pickles its callbacks for a restore that we never ask for.
        return {}
