"""The end of `run --retrain`: new trials take the places of old ones, whose data are deleted."""

from collections.abc import Iterable

from ...analysis.records import FINISHED, KEYS, Records
from ...analysis.writing import read_csv, write_csv
from ...common.folder_format import STRESS
from .archives import Archives
from .files import replacing
from .starts import delete_start
from .study import Study


def adopt_retrained(study: Study, records: Records, labels: Iterable[str]) -> None:
    """Replaces the trials of each of these algorithms, if all its new ones have finished.

    The manifest is saved before anything is deleted, so this can be interrupted anywhere.
    """
    for label in labels:
        new = [trial for trial in study.retraining if trial.cell.algorithm == label]
        is_finished = all(records.of(trial.cell, trial.seed).status == FINISHED for trial in new)
        is_adopted = {trial.key for trial in new} <= {trial.key for trial in study.trials}
        if is_finished and not is_adopted:
            _forget_stress(study, label)
            study.adopt_retrained(label)
    for key in study.discarded:
        study.started_from.pop(key, None)
    study.save()

    for key in study.discarded:
        records.delete(key)
        delete_start(study, key)
        # In a storage they stay, since they may be the policies of a copy of this folder.
        if study.storage is None:
            Archives(study.checkpoints, key).delete_all()


def _forget_stress(study: Study, label: str) -> None:
    """Deletes what `stress` measured on the old policies, which says nothing of the new ones."""
    path = study.folder / STRESS
    if path.exists():
        rows = read_csv(path, text=KEYS[:2])
        with replacing(path) as draft:
            write_csv(rows[rows.algorithm != label], draft)
