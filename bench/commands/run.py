"""`barrierbench run`: check, train what is missing, and report."""

import datetime
import time
from typing import Any

from ...experiments.trials import Experiment, Trial
from ..cluster.connection import cluster_address, connected
from ..cluster.nodes import Nodes, OneMachine
from ..cluster.preflight import leave_marker
from ..records.checkpoints import storage_error
from ..records.mlflow_store import Store, is_finished, logged_epochs
from ..records.provenance import code_version
from ..records.study import locked
from ..records.tracker import Tracker
from ..records.update import Update
from ..terminal import Progress, duration, say
from .request import Request

_PATIENCE, _PATIENCE_IF_INTERRUPTED = 300, 10
"""Seconds to wait at the end for a tracking server that is down."""


def run(request: Request, address: str | None, with_report: bool = True) -> bool:
    """Returns whether every trial has finished and is recorded."""
    experiment, folder, address = request.experiment, request.folder, cluster_address(address)
    with locked(folder):
        request.refuse_if_away()
        study = request.study()
        store = Store(study)
        if store.restore():
            say("The experiment was deleted in MLflow, and has been restored.")
        runs = store.runs()
        for stale in runs.values():
            if stale.info.status == "RUNNING":
                store.client.set_terminated(stale.info.run_id, "KILLED")
        to_do = [t for t in experiment.trials if not is_finished(runs.get(t.key), t)]
        done = len(experiment.trials) - len(to_do)
        say(f"{experiment.name}: {len(to_do)} trials to run, {done} already done, in {folder}")
        if to_do and not _train(experiment, to_do, store, runs, address):
            return False
        if study.invocations:
            study.save()

        from .report import report_on

        report_on(study, store, experiment.options.concurrency == 1, quiet=not with_report)
        runs = store.runs()
        unfinished = [t for t in to_do if not is_finished(runs.get(t.key), t)]
        if unfinished:
            say(f"{len(unfinished)} trials FAILED. The same command tries them again.")
        return not unfinished


def _train(
    experiment: Experiment,
    trials: list[Trial],
    store: Store,
    runs: dict[str, Any],
    address: str | None,
) -> bool:
    """Returns whether MLflow can be read for a report."""
    from ..cluster.sweep import Shared, sweep

    study, options, started = store.study, experiment.options, time.monotonic()
    try:
        marker = leave_marker(study.checkpoints)
    except (OSError, ValueError) as error:
        raise storage_error(study.checkpoints, "write to", error) from None

    modules, at_once = experiment.modules, min(options.concurrency or len(trials), len(trials))
    cpus = at_once if options.concurrency else 0
    with connected(address, cpus, modules.imported if modules else ()):
        named = modules.named if modules else []
        nodes = (Nodes if address else OneMachine)(named, study.checkpoints, marker)
        nodes.start()
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        invocation: dict[str, Any] = {"started": now, **code_version(), "seconds": None}
        invocation["concurrency"] = min(at_once, max(1, nodes.most_cores))
        study.invocations.append(invocation)
        study.save()
        store.prepare()

        tracker, patience = Tracker(store, say), _PATIENCE_IF_INTERRUPTED
        progress = Progress(trials, {t.key: logged_epochs(runs.get(t.key), t) for t in trials})

        def on_update(update: Update) -> None:
            tracker.put(update)
            progress.update(update)

        try:
            with progress:
                sweep(trials, Shared(study.checkpoints, marker, options), nodes, on_update)
            if not nodes.most_cores:
                nodes.settle()
            patience = _PATIENCE
        finally:
            unrecorded = tracker.close(patience)
            invocation["seconds"] = round(time.monotonic() - started, 1)
            invocation["concurrency"] = min(at_once, max(1, nodes.most_cores))
            invocation["mlflow_lag"] = round(tracker.longest_lag, 1)
            study.save()
    say(f"Trained for {duration(invocation['seconds'])}.")
    if unrecorded:
        why = f"is still down ({tracker.outage})" if tracker.outage else "refused some records"
        say(f"MLflow {why}. Nothing is lost: the same command fills them in from the checkpoints.")
    return not (unrecorded and tracker.outage)
