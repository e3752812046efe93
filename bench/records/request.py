"""What `run` was asked to do, here or as a job, and what that means for its folder."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from ...analysis.records import FINISHED, Records
from ...common.folder_format import MANIFEST
from ...common.inputs import InputError
from ...common.secrets import public
from ...experiments.trials import Experiment, Trial
from .archives import Archives, storage_error
from .comparability import retrain_flags
from .lengths import lengthened, notes_on_shortening
from .refusals import Conflict
from .study import Study

TICKET = "job.json"
"""In a folder whose trials are away in a Ray job, this file says which job that is."""


class Plan(NamedTuple):
    """What a request would make of its folder. None of it has been saved."""

    study: Study
    experiment: Experiment
    """The experiment, with its trials as the study keeps them."""
    notes: list[str]
    """Sentences that tell the user which results are to be replaced."""
    has_new_store: bool
    """Whether the MLflow store is another than the one that the folder has had."""


class Request(NamedTuple):
    """An experiment, with the flags of `run`."""

    experiment: Experiment
    folder: Path
    tracking_uri: str | None
    storage: str | None
    accept_code: bool
    retrain: Sequence[str] = ()
    """The labels of the algorithms to train again."""

    def plan(self, check_storage: bool = True) -> Plan:
        """Joins the experiment to what the folder holds, or raises if the two do not fit.

        Args:
            check_storage: False on a laptop that submits a job, where only the cluster may be
                able to reach the storage.
        """
        study = Study.load_or_begin(self.folder, self.experiment.name)
        held_trials = list(study.trials)
        held_store = study.tracking_uri
        held_checkpoints = study.checkpoints

        study.extend(self.experiment, self.accept_code, self.retrain)
        # A new store needs no training: it is filled in from the folder.
        store = self.tracking_uri or os.environ.get("MLFLOW_TRACKING_URI") or held_store
        study.tracking_uri = store and _with_absolute_path(store)
        study.use_storage(self.storage)
        if check_storage:
            _refuse_leaving_checkpoints_behind(study, held_checkpoints)
            _require_checkpoints(study, lengthened(held_trials, study.trials))

        trials = study.as_stored(self.experiment.trials, self.retrain)
        notes = [_note_on_retraining(study, label) for label in self.retrain]
        notes += notes_on_shortening(held_trials, study.trials)
        has_new_store = public(study.tracking_uri or "") != public(held_store or "")
        experiment = dataclasses.replace(self.experiment, trials=trials)
        return Plan(study, experiment, notes, has_new_store)

    def refuse_if_away(self) -> None:
        """Raises if a Ray job has the folder's trials."""
        ticket = self.folder / TICKET
        if ticket.exists():
            raise InputError(
                f"{self.folder} is being trained by a Ray job: run it again with the address in "
                f"{ticket} to attach, or delete that file to give up the job's results"
            )


def _with_absolute_path(uri: str) -> str:
    """Lets an SQLite file be found again from another working directory."""
    is_relative = uri.startswith("sqlite:///") and not uri.startswith("sqlite:////")
    if not is_relative:
        return uri
    return f"sqlite:///{Path.cwd() / uri.removeprefix('sqlite:///')}"


def _note_on_retraining(study: Study, label: str) -> str:
    old = [trial for trial in study.trials if trial.cell.algorithm == label]
    envs = ", ".join(dict.fromkeys(trial.cell.env for trial in old))
    return (
        f"Retraining replaces the {len(old)} trials of {label} on {envs}. Their results "
        "stay until all the new ones have finished."
    )


def _refuse_leaving_checkpoints_behind(study: Study, old_place: str) -> None:
    """Raises if the study has a new storage, and its checkpoints are still in the old one."""
    has_moved = public(old_place) != public(study.checkpoints)
    if not (study.invocations and has_moved):
        return
    # The new place is asked first, since the old one may be gone once they have been copied.
    if _holds_any(study.checkpoints, study.trials, study.writers):
        return
    try:
        are_left_behind = _holds_any(old_place, study.trials, study.writers)
    except InputError as error:
        raise InputError(
            f"{error}. It may hold the checkpoints of {study.folder}: copy them to "
            f'{study.checkpoints} or, if they are lost, set "storage" to null in {MANIFEST}'
        ) from None
    if are_left_behind:
        raise InputError(
            f"the checkpoints of {study.folder} are in {public(old_place)}: leave out --storage, "
            f"or copy them to {study.checkpoints} first"
        )


def _require_checkpoints(study: Study, trials: list[Trial]) -> None:
    """Raises if one of these trials has finished, and would have to replace its results."""
    records = Records(study.folder)
    for trial in trials:
        is_finished = records.of(trial.cell, trial.seed).status == FINISHED
        if is_finished and not _holds_any(study.checkpoints, [trial], study.writers):
            raise Conflict(
                f"{trial.name} cannot go on, since {study.checkpoints} has no checkpoint of it. "
                "Name their place with --storage",
                f"or start it again with {retrain_flags([trial.cell.algorithm])}",
            )


def _holds_any(place: str, trials: list[Trial], writers: list[str]) -> bool:
    """Returns whether a storage has a checkpoint of any of the trials. Raises if it cannot tell."""
    try:
        return any(Archives(place, trial.key, writers).newest_first() for trial in trials)
    except (OSError, ValueError) as error:
        raise storage_error(place, "read", error) from None
