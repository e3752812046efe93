"""`barrierbench run`: check, train what is missing, and report."""

import datetime
import os
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...envs.inputs import InputError
from ...experiments.trials import Experiment, Trial
from ..cluster.preflight import leave_marker
from ..records.checkpoints import Checkpoints
from ..records.provenance import code_version
from ..records.study import DATABASE, Study, locked
from ..terminal import Progress, duration, say, show_table

if TYPE_CHECKING:
    from ..records.mlflow_store import Store

_PATIENCE, _PATIENCE_IF_INTERRUPTED = 300, 10
"""Seconds to wait at the end for a tracking server that is down."""


def dry_run(
    experiment: Experiment, folder: Path, tracking_uri: str | None, accept_code: bool
) -> None:
    """List the trials and how far each has come. Writes nothing."""
    study = Study.extended(folder, experiment, accept_code)
    states = dict.fromkeys((trial.key for trial in experiment.trials), "to do")
    if study.invocations:
        from ..records.mlflow_store import is_finished, logged_epochs

        uri = _choose_tracking(study, tracking_uri)
        runs = _open(study, uri).runs() if uri or (folder / DATABASE).exists() else {}
        for trial in experiment.trials:
            if run := runs.get(trial.key):
                word = "failed" if run.info.status == "FAILED" else "unfinished"
                partly = f"{word} after epoch {logged_epochs(run, trial)}"
                states[trial.key] = "done" if is_finished(run, trial) else partly
    show_table(
        f"{len(states)} trials in {folder}, {list(states.values()).count('done')} done",
        ("env", "algorithm", "seed", "epochs", "steps_per_epoch", "state"),
        (
            (*t.cell.labels, t.seed, t.epochs, t.cell.settings["steps_per_epoch"], states[t.key])
            for t in experiment.trials
        ),
    )


def run(
    experiment: Experiment,
    folder: Path,
    address: str | None,
    tracking_uri: str | None,
    storage: str | None,
    accept_code: bool,
) -> bool:
    """Returns whether every trial has finished and is recorded."""
    from ..cluster.connection import cluster_address

    address = cluster_address(address)
    with locked(folder):
        study = Study.extended(folder, experiment, accept_code)
        _choose_storage(study, storage)
        store = _open(study, _choose_tracking(study, tracking_uri))

        from ..records.mlflow_store import is_finished
        from .report import report_on

        runs = store.runs()
        for stale in runs.values():
            if stale.info.status == "RUNNING":
                store.client.set_terminated(stale.info.run_id, "KILLED")
        to_do = [t for t in experiment.trials if not is_finished(runs.get(t.key), t)]
        done = len(experiment.trials) - len(to_do)
        say(f"{experiment.name}: {len(to_do)} trials to run, {done} already done, in {folder}")
        if to_do and not _train(experiment, to_do, store, runs, address):
            return False
        if accept_code and study.invocations:
            study.save()

        report_on(study, store, show_timing=experiment.options.concurrency == 1)
        runs = store.runs()
        unfinished = [t for t in to_do if not is_finished(runs.get(t.key), t)]
        if unfinished:
            say(f"{len(unfinished)} trials FAILED. The same command tries them again.")
        return not unfinished


def _train(
    experiment: Experiment,
    trials: list[Trial],
    store: "Store",
    runs: dict[str, Any],
    address: str | None,
) -> bool:
    """Returns whether MLflow has all that was trained."""
    from ..cluster.connection import check_embedded, check_nodes, connected
    from ..cluster.sweep import Update, sweep
    from ..records.mlflow_store import logged_epochs
    from ..records.mlflow_writer import Tracker

    study, options, started = store.study, experiment.options, time.monotonic()
    try:
        marker = leave_marker(study.checkpoints)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot write to the storage {study.checkpoints}: {error}") from None

    modules, cpus = experiment.modules, min(options.concurrency, len(trials))
    with connected(address, cpus, modules.imported if modules else ()):
        if address:
            check_nodes(modules.named if modules else [], study.checkpoints, marker)
        else:
            check_embedded()
        now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
        invocation: dict[str, Any] = {"started": now, **code_version(), "seconds": None}
        invocation["concurrency"] = min(options.concurrency or _cpus(), len(trials))
        study.invocations.append(invocation)
        study.save()
        store.prepare()

        tracker, patience = Tracker(store, say), _PATIENCE_IF_INTERRUPTED
        progress = Progress(trials, {t.key: logged_epochs(runs.get(t.key), t) for t in trials})

        said: set[object] = set()

        def on_update(update: Update) -> None:
            tracker.put(update)
            epoch = int(update.rows[-1]["epoch"]) if update.rows else 0
            progress.update(update.trial, epoch, update.status, update.cause)
            for caution in update.cautions:
                # Once for all of a cell's seeds, whose numbers differ.
                if (kind := (update.trial.cell.labels, caution[:20])) not in said:
                    said.add(kind)
                    say(f"warning: {update.trial.name}: {caution}")

        try:
            with progress:
                sweep(trials, study.checkpoints, marker, options, on_update)
            patience = _PATIENCE
        finally:
            recorded = tracker.close(patience)
            invocation["seconds"] = round(time.monotonic() - started, 1)
            study.save()
    say(f"Trained for {duration(invocation['seconds'])}.")
    if not recorded:
        say(
            f"MLflow is still down ({tracker.problem}). Nothing is lost: once it is back, the same "
            "command fills it in from the checkpoints."
        )
    return recorded


def _cpus() -> int:
    import ray

    return int(ray.cluster_resources().get("CPU", 0))


def _open(study: Study, uri: str | None) -> "Store":
    from ..records.mlflow_store import Store

    return Store(study, uri)


def _choose_tracking(study: Study, given: str | None) -> str | None:
    """A new store needs no training: it is filled in from the checkpoints."""
    from ..records.mlflow_store import without_password

    uri = given or os.environ.get("MLFLOW_TRACKING_URI") or study.tracking_uri
    if uri and uri.startswith("sqlite:///") and not uri.startswith("sqlite:////"):
        uri = f"sqlite:///{Path.cwd() / uri.removeprefix('sqlite:///')}"
    study.tracking_uri = without_password(uri) if uri else None
    return uri


def _choose_storage(study: Study, given: str | None) -> None:
    if given is None:
        return
    before = study.checkpoints
    # Links stay unresolved: a link may be the very name that the nodes share.
    study.storage = given if "://" in given else str(Path(given).expanduser().absolute())
    if before == study.checkpoints or not study.invocations:
        return

    def holds_any(root: str) -> bool:
        try:
            return any(Checkpoints(root, trial.key).exist() for trial in study.trials)
        except (OSError, ValueError):
            return False

    if holds_any(before) and not holds_any(study.checkpoints):
        raise InputError(
            f"the checkpoints of {study.folder} are in {before}: leave out --storage, or copy "
            f"them to {study.checkpoints} first"
        )
