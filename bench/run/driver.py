"""The driver's part of a run: have the missing trials trained, and record what they report."""

import datetime
import sys
import time
from typing import TYPE_CHECKING, Any

from ...analysis.records import Records
from ...common.full_disk import full_disk_error
from ...common.secrets import keys_in_environment
from ...envs.adapters.batches import names_system
from ...envs.systems.velocity.tasks import task_name
from ...experiments.memory import largest_need
from ...experiments.trials import Experiment, Trial
from ..cluster.connection import connected
from ..cluster.nodes import Nodes, OneMachine
from ..cluster.preflight import leave_marker, remove_marker, versions
from ..records.archives import storage_error
from ..records.provenance import code_version
from ..records.starts import hand_out_starts
from ..records.study import Study
from ..records.update import Update
from ..terminal import Progress, duration, say
from .mirroring import LiveMirror

if TYPE_CHECKING:
    from .worker import Shared

_PATIENCE, _PATIENCE_IF_INTERRUPTED = 300, 10
"""Seconds to wait at the end for a tracking server that has gone down."""


def train(
    experiment: Experiment,
    remaining: dict[str, int],
    study: Study,
    records: Records,
    address: str | None,
) -> None:
    """Trains some of an experiment's trials.

    Args:
        experiment: With its trials as the study keeps them.
        remaining: The keys of the trials to train, and how many epochs each has had.
        study: The folder's, which is saved before the first trial starts.
        records: Where the trials' epochs go.
        address: The Ray cluster's, or None for an embedded Ray.
    """
    trials = [trial for trial in experiment.trials if trial.key in remaining]
    started = time.monotonic()
    marker = _prepare_storage(study, trials)
    concurrency = experiment.options.concurrency
    at_once = min(concurrency or len(trials), len(trials))

    with connected(address, at_once if concurrency else 0, experiment):
        from .sweep import sweep
        from .worker import Shared

        keys = keys_in_environment(study.storage)
        shared = Shared(study.checkpoints, marker, experiment.options, keys, study.writers)
        nodes = _cluster_nodes(experiment, trials, shared) if address else OneMachine()
        nodes.start()
        code = code_version()
        invocation = _new_invocation(study, code, min(at_once, max(1, nodes.most_cores)))
        mirror = LiveMirror(study, records)
        progress = Progress(trials, remaining)

        def on_update(update: Update) -> None:
            # A full disk is no fault of the trial, and the others would fail likewise.
            if update.full_disk_errno:
                raise full_disk_error(update.full_disk_errno)
            records.add(update.trial.cell, update.trial.seed, update.for_journal() | code)
            mirror.note(update)
            progress.update(update)

        patience = _PATIENCE_IF_INTERRUPTED
        try:
            with progress:
                sweep(trials, shared, nodes, on_update)
            if not nodes.most_cores:
                nodes.settle()
            patience = _PATIENCE
        finally:
            mirror.close(patience)
            invocation["mlflow_lag"] = round(mirror.longest_lag, 1)
            invocation["seconds"] = round(time.monotonic() - started, 1)
            invocation["concurrency"] = min(at_once, max(1, nodes.most_cores))
            study.save()

    remove_marker(study.checkpoints, marker)
    mirror.raise_if_disk_is_full()
    say(f"Trained for {duration(invocation['seconds'])}.")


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
    storage = shared.checkpoints, shared.marker, shared.keys
    # As a plain tuple, which a node can unpickle before it is known to have our libraries.
    need = tuple(largest_need(trial.cell for trial in trials))
    return Nodes(modules, _tasks(trials), libraries, *storage, need)


def _new_invocation(study: Study, code: dict[str, str], concurrency: int) -> dict[str, Any]:
    """Records in the folder that training has begun, and with which code."""
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    invocation = {"started": now, **code, "seconds": None, "concurrency": concurrency}
    study.invocations.append(invocation)
    study.save()
    return invocation


def _tasks(trials: list[Trial]) -> list[tuple[str, dict[str, Any]]]:
    """Each Gymnasium environment once. Only making one shows which extras it needs."""
    cells = (trial.cell for trial in trials if not names_system(trial.cell.system))
    return list({cell.system: cell.parameters for cell in cells}.items())


def _has_robots(trials: list[Trial]) -> bool:
    return any(task_name(trial.cell.system) for trial in trials)
