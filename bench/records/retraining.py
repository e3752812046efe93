"""The end of `run --retrain`: new trials take the places of old ones, whose data are deleted."""

from collections.abc import Iterable

from ...analysis.frames import KEYS
from ...analysis.writing import read_csv, write_csv
from ...folder_format import STRESS
from .checkpoints import Checkpoints
from .mlflow_store import Run, Store, is_finished
from .study import Study, replacing


def finish_retraining(
    study: Study, store: Store, runs: dict[str, Run], labels: Iterable[str]
) -> None:
    """The manifest is saved before anything is deleted, so this can be interrupted anywhere."""
    for label in labels:
        new = [trial for trial in study.retraining if trial.cell.algorithm == label]
        if all(is_finished(runs.get(trial.key), trial) for trial in new):
            _forget_stress(study, label)
            study.adopt_retrained(label)
    if not study.discarded:
        return
    study.save()
    for key in study.discarded:
        if run := runs.pop(key, None):
            store.client.delete_run(run.info.run_id)
        Checkpoints(study.checkpoints, key).delete()
        study.started_from.pop(key, None)
    study.discarded = []
    study.save()


def _forget_stress(study: Study, label: str) -> None:
    """What `stress` measured on the old policies says nothing of the new ones."""
    if (path := study.folder / STRESS).exists():
        rows = read_csv(path, text=KEYS[:2])
        with replacing(path) as draft:
            write_csv(rows[rows.algorithm != label], draft)
