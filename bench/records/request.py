"""What `run` was asked to do, here or as a job."""

import dataclasses
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ...analysis.records import FINISHED, Records
from ...common.folder_format import MANIFEST
from ...common.inputs import InputError
from ...common.secrets import public
from ...experiments.trials import Experiment, Trial
from .archives import Archives
from .comparability import retrain_flags
from .study import Study

TICKET = "job.json"
"""In a folder whose trials are away in a Ray job: which job that is."""


class Request(NamedTuple):
    experiment: Experiment
    folder: Path
    tracking_uri: str | None
    storage: str | None
    accept_code: bool
    retrain: Sequence[str] = ()
    """The labels of the algorithms to train again."""

    def study(self, check_storage: bool = True) -> Study:
        """The folder's study as this request would leave it. Saves nothing."""
        study = Study.extended(self.folder, self.experiment, self.accept_code, self.retrain)
        # A new store needs no training: it is filled in from the folder.
        uri = self.tracking_uri or os.environ.get("MLFLOW_TRACKING_URI") or study.tracking_uri
        if uri and uri.startswith("sqlite:///") and not uri.startswith("sqlite:////"):
            uri = f"sqlite:///{Path.cwd() / uri.removeprefix('sqlite:///')}"
        study.tracking_uri = uri
        before = study.checkpoints
        study.use_storage(self.storage)

        has_moved = study.invocations and public(before) != public(study.checkpoints)
        is_here = has_moved and check_storage and _holds_any(study.trials, study.writers, before)
        if is_here and not _holds_any(study.trials, study.writers, study.checkpoints):
            raise InputError(
                f"the checkpoints of {self.folder} are in {public(before)}: leave out "
                f"--storage, or copy them to {public(study.checkpoints)} first"
            )
        if check_storage:
            self._require_checkpoints(study)
        return study

    def _require_checkpoints(self, study: Study) -> None:
        """Raises if a finished trial would have to start again, and so replace its results."""
        lengths = {trial.key: trial.epochs for trial in study.trials}
        longer = [
            trial for trial in self._held().trials if lengths.get(trial.key, 0) > trial.epochs
        ]
        records = Records(self.folder)
        for trial in longer:
            is_finished = records.of(trial.cell, trial.seed).status == FINISHED
            if is_finished and not _holds_any([trial], study.writers, study.checkpoints):
                raise InputError(
                    f"{trial.name} cannot go on, since {public(study.checkpoints)} has no "
                    "checkpoint of it. Name their place with --storage, or start it again with "
                    + retrain_flags([trial.cell.algorithm])
                )

    def experiment_in(self, study: Study) -> Experiment:
        """The experiment, with its trials as that study keeps them."""
        trials = study.as_stored(self.experiment.trials, self.retrain)
        return dataclasses.replace(self.experiment, trials=trials)

    def what_is_replaced(self, study: Study) -> Iterator[str]:
        for label in self.retrain:
            old = [trial for trial in study.trials if trial.cell.algorithm == label]
            envs = ", ".join(dict.fromkeys(trial.cell.env for trial in old))
            yield (
                f"Retraining replaces the {len(old)} trials of {label} on {envs}. Their results "
                "stay until all the new ones have finished."
            )
        held = {trial.key: trial.epochs for trial in self._held().trials}
        lowered = {
            (held[trial.key], trial.epochs)
            for trial in study.trials
            if held.get(trial.key, 0) > trial.epochs
        }
        for before, now in sorted(lowered):
            yield f"epochs goes back from {before} to {now}. What was trained beyond that is kept."

    def names_new_store(self, study: Study) -> bool:
        """Whether the study's MLflow store is another than the one that the folder has had."""
        return public(study.tracking_uri or "") != public(self._held().tracking_uri or "")

    def _held(self) -> Study:
        """The folder's study before this request."""
        if (self.folder / MANIFEST).exists():
            return Study.load(self.folder)
        return Study(self.folder, self.experiment.name)

    def refuse_if_away(self) -> None:
        if (ticket := self.folder / TICKET).exists():
            raise InputError(
                f"{self.folder} is being trained by a Ray job: run it again with the address in "
                f"{ticket} to attach, or delete that file to give up the job's results"
            )


def _holds_any(trials: list[Trial], writers: list[str], root: str) -> bool:
    try:
        return any(Archives(root, trial.key, writers).newest_first() for trial in trials)
    except (OSError, ValueError):
        return False
