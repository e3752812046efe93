"""The driver's part of a run: find what is missing, have it trained, and record it."""

import datetime
import sys
import time
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from ...envs.adapters.batches import names_system
from ...envs.systems.velocity.tasks import task_name
from ...experiments.secrets import keys_in_environment
from ...experiments.trials import Experiment, Trial
from ..cluster.connection import connected
from ..cluster.nodes import Nodes, OneMachine
from ..cluster.preflight import leave_marker, versions
from ..records.checkpoints import storage_error
from ..records.provenance import code_version
from ..records.starts import hand_out_starts
from ..records.study import Study
from ..records.update import Update
from ..terminal import Progress, duration, say
from .recorder import Recorder

if TYPE_CHECKING:
    from ..records.mlflow_store import Run, Store
    from .worker import Shared

_PATIENCE, _PATIENCE_IF_INTERRUPTED = 300, 10
"""Seconds to wait at the end for a tracking server that is down."""


def opened_store(study: Study) -> "Store":
    from ..records.mlflow_store import Store

    store = Store(study)
    if store.restore():
        say("The experiment was deleted in MLflow, and has been restored.")
    return store


def settled_runs(store: "Store") -> dict[str, "Run"]:
    """The store's runs. Any that an earlier driver left open is ended."""
    runs = store.runs()
    for stale in runs.values():
        if stale.info.status == "RUNNING":
            epochs = store.client.get_metric_history(stale.info.run_id, "env_steps")
            ended = max((epoch.timestamp for epoch in epochs), default=stale.info.start_time)
            store.client.set_terminated(stale.info.run_id, "KILLED", ended)
    return runs


def unfinished(trials: list[Trial], runs: dict[str, "Run"]) -> dict[str, int]:
    """The keys of the trials that MLflow does not have whole, and how many epochs it has."""
    from ..records.mlflow_store import is_finished, logged_epochs

    left = (trial for trial in trials if not is_finished(runs.get(trial.key), trial))
    return {trial.key: logged_epochs(runs.get(trial.key), trial) for trial in left}


def train(
    experiment: Experiment,
    remaining: dict[str, int],
    study: Study,
    open_store: Callable[[], "Store"],
    address: str | None,
) -> bool:
    """Trains the trials whose keys are `remaining`. Returns whether MLflow can be read
    afterwards."""
    trials = [trial for trial in experiment.trials if trial.key in remaining]
    started = time.monotonic()
    marker = _prepare_storage(study, trials)
    concurrency = experiment.options.concurrency
    at_once = min(concurrency or len(trials), len(trials))

    with connected(address, at_once if concurrency else 0, experiment):
        from .sweep import sweep
        from .worker import Shared

        keys = keys_in_environment(study.storage)
        shared = Shared(study.checkpoints, marker, experiment.options, keys)
        nodes = _cluster_nodes(experiment, trials, shared) if address else OneMachine()
        nodes.start()
        invocation = _new_invocation(study, min(at_once, max(1, nodes.most_cores)))
        recorder = Recorder(study, open_store)
        progress = Progress(trials, remaining)

        def on_update(update: Update) -> None:
            recorder.put(update)
            progress.update(update)

        patience = _PATIENCE_IF_INTERRUPTED
        try:
            with progress:
                sweep(trials, shared, nodes, on_update)
            if not nodes.most_cores:
                nodes.settle()
            patience = _PATIENCE
        finally:
            recorder.close(patience)
            if recorder.longest_lag is not None:
                invocation["mlflow_lag"] = round(recorder.longest_lag, 1)
            invocation["seconds"] = round(time.monotonic() - started, 1)
            invocation["concurrency"] = min(at_once, max(1, nodes.most_cores))
            study.save()

    recorder.raise_if_disk_is_full()
    say(f"Trained for {duration(invocation['seconds'])}.")
    if recorder.unrecorded:
        why = f"is still down ({recorder.outage})" if recorder.outage else "refused some records"
        say(f"MLflow {why}. Nothing is lost: the same command fills them in from the checkpoints.")
    return not (recorder.unrecorded and recorder.outage)


def _prepare_storage(study: Study, trials: list[Trial]) -> str:
    """Returns the marker by which a node knows that it sees the same storage."""
    try:
        marker = leave_marker(study.checkpoints)
        hand_out_starts(study, trials)
    except (OSError, ValueError) as error:
        raise storage_error(study.checkpoints, "write to", error) from None
    return marker


def _cluster_nodes(experiment: Experiment, trials: list[Trial], shared: "Shared") -> Nodes:
    """Each node will be checked for what these trials need."""
    modules = experiment.modules.named if experiment.modules else []
    libraries = versions("mujoco" in sys.modules or _has_robots(trials))
    return Nodes(modules, _tasks(trials), libraries, shared.checkpoints, shared.marker, shared.keys)


def _new_invocation(study: Study, concurrency: int) -> dict[str, Any]:
    """Records in the folder that training has begun, and with which code."""
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    invocation = {"started": now, **code_version(), "seconds": None, "concurrency": concurrency}
    study.invocations.append(invocation)
    study.save()
    return invocation


def _tasks(trials: list[Trial]) -> list[tuple[str, dict[str, Any]]]:
    """Each Gymnasium environment once. Only making one shows which extras it needs."""
    cells = (trial.cell for trial in trials if not names_system(trial.cell.system))
    return list({cell.system: cell.parameters for cell in cells}.items())


def _has_robots(trials: list[Trial]) -> bool:
    return any(task_name(trial.cell.system) for trial in trials)
