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

_PATIENCE = 300
"""Seconds to wait at the end for a tracking server that has gone down."""
_PATIENCE_IF_INTERRUPTED = 10


def train(
    experiment: Experiment,
    unfinished: dict[str, int],
    study: Study,
    records: Records,
    address: str | None,
) -> None:
    """Trains some of an experiment's trials.

    Args:
        experiment: The experiment, with its trials as the study keeps them.
        unfinished: The keys of the trials to train, and how many epochs each has had.
        study: The folder's study, which is saved before the first trial starts.
        records: Where the trials' epochs go.
        address: The Ray cluster's address, or None for an embedded Ray.
    """
    trials = [trial for trial in experiment.trials if trial.key in unfinished]
    started = time.monotonic()
    marker = _prepare_storage(study, trials)
    concurrency = experiment.options.concurrency
    at_once = min(concurrency or len(trials), len(trials))
    # Without a limit, an embedded Ray takes all the cores.
    cpus = at_once if concurrency else 0

    with connected(address, cpus, experiment):
        # Tune is slow to load, and a command that cannot connect has no need of it.
        from .sweep import sweep
        from .worker import Shared

        keys = keys_in_environment(study.storage)
        shared = Shared(study.checkpoints, marker, experiment.options, keys, study.writers)
        nodes = _cluster_nodes(experiment, trials, shared) if address else OneMachine()
        nodes.start()
        code = code_version()
        invocation = _new_invocation(study, code, nodes.trials_at_once(at_once))
        mirror = LiveMirror(study, records)
        progress = Progress(trials, unfinished)

        def on_update(update: Update) -> None:
            """Takes a worker's news to the folder, which is the truth, and then to its views."""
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
            # On a cluster that began empty, the trials may end before any node's check has.
            if not nodes.most_cores:
                nodes.settle()
            patience = _PATIENCE
        finally:
            mirror.close(patience)
            invocation["mlflow_lag"] = round(mirror.longest_lag, 1)
            invocation["seconds"] = round(time.monotonic() - started, 1)
            invocation["concurrency"] = nodes.trials_at_once(at_once)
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
    """Returns the cluster's nodes, each of which will be checked for what these trials need."""
    modules = experiment.modules.named if experiment.modules else []
    libraries = versions("mujoco" in sys.modules or _has_robots(trials))
    # As a plain tuple, which a node can unpickle before it is known to have our libraries.
    need = tuple(largest_need(trial.cell for trial in trials))
    tasks = _tasks(trials)
    return Nodes(modules, tasks, libraries, shared.checkpoints, shared.marker, shared.keys, need)


def _new_invocation(study: Study, code: dict[str, str], concurrency: int) -> dict[str, Any]:
    """Records in the folder that training has begun, and with which code."""
    now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    invocation = {"started": now, **code, "seconds": None, "concurrency": concurrency}
    study.invocations.append(invocation)
    study.save()
    return invocation


def _tasks(trials: list[Trial]) -> list[tuple[str, dict[str, Any]]]:
    """Returns each Gymnasium environment once. Only making one shows which extras it needs."""
    cells = (trial.cell for trial in trials if not names_system(trial.cell.system))
    return list({cell.system: cell.parameters for cell in cells}.items())


def _has_robots(trials: list[Trial]) -> bool:
    return any(task_name(trial.cell.system) for trial in trials)
