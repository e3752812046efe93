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
from ..records.checkpoints import storage_error
from ..records.late_tracker import LateTracker
from ..records.provenance import code_version
from ..records.starts import hand_out_starts
from ..records.study import Study
from ..records.update import Update
from ..terminal import Progress, duration, say
from .connection import connected
from .nodes import Nodes, OneMachine
from .preflight import leave_marker, versions

if TYPE_CHECKING:
    from ..records.mlflow_store import Store
    from ..records.tracker import Tracker

_PATIENCE, _PATIENCE_IF_INTERRUPTED = 300, 10
"""Seconds to wait at the end for a tracking server that is down."""


def opened_store(study: Study) -> "Store":
    from ..records.mlflow_store import Store

    store = Store(study)
    if store.restore():
        say("The experiment was deleted in MLflow, and has been restored.")
    return store


def settled_runs(store: "Store") -> dict[str, Any]:
    """The store's runs. Any that an earlier driver left open is ended."""
    runs = store.runs()
    for stale in runs.values():
        if stale.info.status == "RUNNING":
            store.client.set_terminated(stale.info.run_id, "KILLED")
    return runs


def unfinished(trials: list[Trial], runs: dict[str, Any]) -> dict[str, int]:
    """The keys of the trials that MLflow does not have whole, and how many epochs it has."""
    from ..records.mlflow_store import is_finished, logged_epochs

    left = (trial for trial in trials if not is_finished(runs.get(trial.key), trial))
    return {trial.key: logged_epochs(runs.get(trial.key), trial) for trial in left}


def train(
    experiment: Experiment,
    to_do: dict[str, int],
    study: Study,
    open_store: Callable[[], "Store"],
    address: str | None,
) -> bool:
    """Returns whether MLflow can be read for a report."""
    trials = [trial for trial in experiment.trials if trial.key in to_do]
    options, started = experiment.options, time.monotonic()
    try:
        marker = leave_marker(study.checkpoints)
        hand_out_starts(study, trials)
    except (OSError, ValueError) as error:
        raise storage_error(study.checkpoints, "write to", error) from None

    modules, at_once = experiment.modules, min(options.concurrency or len(trials), len(trials))
    cpus = at_once if options.concurrency else 0
    with connected(address, cpus, experiment):
        from .sweep import Shared, sweep

        shared = Shared(study.checkpoints, marker, options, keys_in_environment(study.storage))
        needs = (
            modules.named if modules else [],
            _tasks(trials),
            versions("mujoco" in sys.modules or _has_robots(trials)),
        )
        nodes = Nodes(*needs, shared.checkpoints, marker, shared.keys) if address else OneMachine()
        nodes.start()
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        invocation: dict[str, Any] = {"started": now, **code_version(), "seconds": None}
        invocation["concurrency"] = min(at_once, max(1, nodes.most_cores))
        study.invocations.append(invocation)
        study.save()

        def open_tracker() -> "Tracker":
            from ..records.tracker import Tracker

            open_store().prepare()
            return Tracker(open_store(), say)

        if study.tracking_uri:
            open_store().prepare()  # A server that refuses us should say so before training.
        news, progress = LateTracker(open_tracker), Progress(trials, to_do)
        patience = _PATIENCE_IF_INTERRUPTED

        def on_update(update: Update) -> None:
            news.put(update)
            progress.update(update)

        try:
            with progress:
                sweep(trials, shared, nodes, on_update)
            if not nodes.most_cores:
                nodes.settle()
            patience = _PATIENCE
        finally:
            unrecorded, outage = [], None
            if tracker := news.opened():
                unrecorded, outage = tracker.close(patience), tracker.outage
                invocation["mlflow_lag"] = round(tracker.longest_lag, 1)
            invocation["seconds"] = round(time.monotonic() - started, 1)
            invocation["concurrency"] = min(at_once, max(1, nodes.most_cores))
            study.save()
    say(f"Trained for {duration(invocation['seconds'])}.")
    if unrecorded:
        why = f"is still down ({outage})" if outage else "refused some records"
        say(f"MLflow {why}. Nothing is lost: the same command fills them in from the checkpoints.")
    return not (unrecorded and outage)


def _tasks(trials: list[Trial]) -> list[tuple[str, dict[str, Any]]]:
    """Each Gymnasium environment once. Only making one shows which extras it needs."""
    cells = (trial.cell for trial in trials if not names_system(trial.cell.system))
    return list({cell.system: cell.parameters for cell in cells}.items())


def _has_robots(trials: list[Trial]) -> bool:
    return any(task_name(trial.cell.system) for trial in trials)
