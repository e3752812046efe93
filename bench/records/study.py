"""An output folder: which trials it holds, with which settings, and where their data are."""

import contextlib
import dataclasses
import os
import uuid
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Any, Self

import filelock

from ...experiments.secrets import public, public_values, within
from ...experiments.trials import Experiment, Trial
from ...folder_format import FORMAT, MANIFEST, METRICS, Cell, naming_damage, read_manifest
from ...inputs import InputError, unknown
from ...plain_data import to_json
from .comparability import (
    ACCEPT_FLAG,
    changed_modules,
    refuse_mixing,
    retrain_flags,
    with_stored_backup,
)


@dataclasses.dataclass
class Study:
    folder: Path
    name: str
    id: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)
    trials: list[Trial] = dataclasses.field(default_factory=list)
    tracking_uri: str | None = None
    storage: str | None = None
    """For this and `tracking_uri`, None means in the folder, wherever that is moved. Their secrets
    are not saved."""
    module_folder: str | None = None
    invocations: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    """Each `run` that trained: when, for how long and with which code."""
    accepted_changes: list[str] = dataclasses.field(default_factory=list)
    """The user's modules that changed between one result and another."""
    started_from: dict[str, dict[str, Any]] = dataclasses.field(default_factory=dict)
    """For the key of each trial with a warm start, where that came from."""
    retraining: list[Trial] = dataclasses.field(default_factory=list)
    """Trials of `--retrain`. They take the places of those in `trials` once they have finished."""
    discarded: list[str] = dataclasses.field(default_factory=list)
    """The keys of trials that have been replaced, and whose data have yet to be deleted."""

    @classmethod
    def load(cls, folder: Path) -> Self:
        saved = read_manifest(folder)
        with naming_damage(folder):
            trials = _trials_of(saved.pop("cells"))
            retraining = _trials_of(saved.pop("retraining"))
            return cls(folder, trials=trials, retraining=retraining, **saved)

    @classmethod
    def extended(
        cls,
        folder: Path,
        experiment: Experiment,
        accept_code: bool = False,
        retrain: Collection[str] = (),
    ) -> Self:
        """The folder's study, or a new one, with the experiment's trials added. Saves nothing.

        The algorithms with the labels in `retrain` are to be trained again.
        """
        if (folder / MANIFEST).exists():
            study = cls.load(folder)
        else:
            _refuse_foreign_files(folder)
            study = cls(folder, experiment.name)
        kept = [trial for trial in study.trials if trial.cell.algorithm not in retrain]
        refuse_mixing(folder, kept, experiment.trials)
        if changed := changed_modules(kept, experiment.trials):
            if not accept_code:
                users = (t.cell.algorithm for t in kept if t.cell.code.keys() & set(changed))
                raise InputError(
                    f"the module {', '.join(changed)} has changed since it made the results in "
                    f"{folder}. Choose another --out, or pass {ACCEPT_FLAG} if they still compare, "
                    f"or {retrain_flags(users)} to replace them"
                )
            study.accepted_changes = sorted({*study.accepted_changes, *changed})
        for label in retrain:
            study._plan_retraining(label, study.as_stored(experiment.trials))
        added = [trial for trial in experiment.trials if trial.cell.algorithm not in retrain]
        study._add(study.as_stored(added), retrain)
        if experiment.modules:
            study.module_folder = str(experiment.modules.folder)
        return study

    def as_stored(self, trials: list[Trial], retrain: Collection[str] = ()) -> list[Trial]:
        """An experiment's trials, with the generations and the backups that this folder keeps."""
        trials = [Trial(with_stored_backup(t.cell, self.trials), t.seed) for t in trials]
        again = [trial for trial in self.retraining if trial.cell.algorithm in retrain]
        generations = {t.cell.labels: t.cell.generation for t in (*self.trials, *again)}
        return [_in_generation(t, generations.get(t.cell.labels, 0)) for t in trials]

    def _plan_retraining(self, label: str, wanted: list[Trial]) -> None:
        def of_label(trials: list[Trial]) -> list[Trial]:
            return [trial for trial in trials if trial.cell.algorithm == label]

        held, begun, new = map(of_label, (self.trials, self.retraining, wanted))
        if not (held and new):
            labels = {t.cell.algorithm for t in self.trials} & {t.cell.algorithm for t in wanted}
            raise unknown("algorithm to retrain", label, labels)
        names = {trial.name for trial in new}
        for left_out in (trial.name for trial in held if trial.name not in names):
            raise InputError(
                f"{self.folder} also holds {left_out}, which would keep its old results: add it"
            )
        # The same command goes on after an interruption. After another edit, it starts again.
        values = {trial.cell.labels: trial.values for trial in new}
        is_same = all(values.get(trial.cell.labels) == trial.values for trial in begun)
        goes_on = bool(begun) and is_same and not changed_modules(begun, new)
        generation = max(trial.cell.generation for trial in (*held, *begun)) + (not goes_on)
        planned = [_in_generation(trial, generation) for trial in new]
        self.discarded += {trial.key for trial in begun} - {trial.key for trial in planned}
        self.retraining = [t for t in self.retraining if t.cell.algorithm != label] + planned

    def adopt_retrained(self, label: str) -> None:
        """Puts an algorithm's new trials in the places of its old ones."""
        new = {trial.name: trial for trial in self.retraining if trial.cell.algorithm == label}
        self.retraining = [trial for trial in self.retraining if trial.name not in new]
        self.discarded += [trial.key for trial in self.trials if trial.name in new]
        self.trials = list(({trial.name: trial for trial in self.trials} | new).values())

    def _add(self, trials: list[Trial], retrain: Collection[str]) -> None:
        """Adds trials. Those that are here already take on their cell's new length and code."""
        cells = {trial.cell.labels: trial.cell for trial in trials}
        code = {module: digest for cell in cells.values() for module, digest in cell.code.items()}
        for cell in (trial.cell for trial in self.trials):
            now = {} if cell.algorithm in retrain else code
            updated = {module: now.get(module, digest) for module, digest in cell.code.items()}
            cells.setdefault(cell.labels, dataclasses.replace(cell, code=updated))
        joined = {t.key: Trial(cells[t.cell.labels], t.seed) for t in (*self.trials, *trials)}
        self.trials = list(joined.values())

    def save(self) -> None:
        fields = {
            key: value for key, value in vars(self).items() if key not in ("folder", "trials")
        }
        fields |= {"retraining": _cells_of(self.retraining), "cells": _cells_of(self.trials)}
        content = public_values({"format": FORMAT, **fields})
        with replacing(self.folder / MANIFEST) as draft:
            draft.write_text(to_json(content, indent=1) + "\n")

    @property
    def checkpoints(self) -> str:
        """The path or the URI under which the checkpoints are."""
        if self.storage is None:
            return str(self.folder.resolve() / "checkpoints")
        return within(self.storage, f"barrierbench-{self.id}")

    def use_storage(self, given: str | None) -> None:
        if given:
            # Links stay unresolved: a link may be the very name that the nodes share.
            self.storage = given if "://" in given else str(Path(given).expanduser().absolute())

    def reach_tracking(self, given: str | None) -> None:
        """Chooses the MLflow store to read.

        MLFLOW_TRACKING_URI counts only if it adds a password to the URI that the folder recorded.
        """
        ambient = os.environ.get("MLFLOW_TRACKING_URI", "")
        is_same = self.tracking_uri and public(ambient) == public(self.tracking_uri)
        self.tracking_uri = given or (ambient if is_same else self.tracking_uri)


def _cells_of(trials: list[Trial]) -> list[dict[str, Any]]:
    cells = {trial.cell.labels: trial.cell for trial in trials}
    seeds: dict[tuple[str, str], list[int]] = {labels: [] for labels in cells}
    for trial in trials:
        seeds[trial.cell.labels].append(trial.seed)
    return [dataclasses.asdict(cell) | {"seeds": seeds[labels]} for labels, cell in cells.items()]


def _trials_of(cells: list[tuple[Cell, list[int]]]) -> list[Trial]:
    return [Trial(cell, seed) for cell, seeds in cells for seed in seeds]


def _in_generation(trial: Trial, generation: int) -> Trial:
    return Trial(dataclasses.replace(trial.cell, generation=generation), trial.seed)


@contextlib.contextmanager
def locked(folder: Path, name: str = ".lock") -> Iterator[None]:
    """Hold the folder. The operating system lets go if the process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / name)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"{folder} is in use by another barrierbench process") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A draft to write to, which then takes the file's place in one step."""
    draft = path.with_name(f".{uuid.uuid4().hex}-{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _refuse_foreign_files(folder: Path) -> None:
    """Raises if the folder has files that a new study would overwrite, or take for its own."""
    for pattern in ("report/*", METRICS, "checkpoints/*/*"):
        if found := next(folder.glob(pattern), None):
            raise InputError(
                f"{found} exists, but no {MANIFEST} says whose it is: use another --out"
            )
