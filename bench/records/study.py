"""An output folder: which trials it holds, with which settings, and where their data are."""

import dataclasses
import hashlib
import os
import uuid
from collections.abc import Collection
from pathlib import Path
from typing import Any, Self

from ...common.folder_format import (
    DATABASE,
    FORMAT,
    JOURNALS,
    MANIFEST,
    METRICS,
    Cell,
    naming_damage,
    read_manifest,
)
from ...common.inputs import InputError, unknown
from ...common.plain_data import to_json
from ...common.secrets import public, public_values, within
from ...experiments.trials import Experiment, Trial
from .comparability import (
    ACCEPT_FLAG,
    changed_modules,
    refuse_mixing,
    retrain_flags,
    with_stored_backup,
)
from .files import replacing
from .lengths import refuse_unreachable_lengths
from .refusals import Conflict


@dataclasses.dataclass
class Study:
    """All that an output folder's manifest records. Only `save` writes it."""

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
    """Trials of `--retrain`, which take the places of those in `trials` once they have finished.
    They stay here too until that command has ended."""
    discarded: list[str] = dataclasses.field(default_factory=list)
    """The keys of trials that have been replaced."""
    writers: list[str] = dataclasses.field(default_factory=list)
    """A name for each `run` that has written to the storage: see `Archives`."""
    place: list[str] = dataclasses.field(default_factory=list)
    """Hashes of the folder's path and of its inode, by which a copy knows that it is one."""
    copy_id: str = ""
    """What tells a copy from the folder that it was copied from, whose `id` it has."""
    stored_format: int = FORMAT

    @classmethod
    def load(cls, folder: Path) -> Self:
        """Returns the study of an output folder, or raises if it is none."""
        saved = read_manifest(folder)
        with naming_damage(folder):
            trials = _trials_of(saved.pop("cells"))
            retraining = _trials_of(saved.pop("retraining"))
            return cls(folder, trials=trials, retraining=retraining, **saved)

    @classmethod
    def load_or_begin(cls, folder: Path, name: str) -> Self:
        """Returns the folder's study, or an empty one of that name if it has none yet."""
        if (folder / MANIFEST).exists():
            return cls.load(folder)
        _refuse_foreign_files(folder)
        return cls(folder, name)

    @classmethod
    def extended(
        cls,
        folder: Path,
        experiment: Experiment,
        accept_code: bool = False,
        retrain: Collection[str] = (),
    ) -> Self:
        """Returns the folder's study, or a new one, after `extend` with these arguments."""
        study = cls.load_or_begin(folder, experiment.name)
        study.extend(experiment, accept_code, retrain)
        return study

    def extend(self, experiment: Experiment, accept_code: bool, retrain: Collection[str]) -> None:
        """Adds an experiment's trials, or raises if they would not compare. Saves nothing.

        Args:
            experiment: Its trials may be new, or here already, also with another length.
            accept_code: Whether to go on although the user's modules have changed.
            retrain: The labels of the algorithms that are to be trained again.
        """
        kept = [trial for trial in self.trials if trial.cell.algorithm not in retrain]
        refuse_mixing(self.folder, kept, experiment.trials)
        refuse_unreachable_lengths(self.folder, kept, experiment.trials)
        changed = changed_modules(kept, experiment.trials)
        if changed and not accept_code:
            raise self._code_conflict(kept, changed)
        self.accepted_changes = sorted({*self.accepted_changes, *changed})

        self.end_retraining(except_for=retrain)
        for label in retrain:
            self._plan_retraining(label, self.as_stored(experiment.trials))
        added = [trial for trial in experiment.trials if trial.cell.algorithm not in retrain]
        self._add(self.as_stored(added), retrain)
        # A seed that a retraining dropped may have been added again.
        keys = self._keys()
        self.discarded = [key for key in self.discarded if key not in keys]
        if experiment.modules:
            self.module_folder = str(experiment.modules.folder)

    def _code_conflict(self, trials: list[Trial], modules: list[str]) -> Conflict:
        """Returns the error for modules that have changed since they trained these trials."""
        affected = [trial.cell.algorithm for trial in trials if trial.cell.code.keys() & modules]
        return Conflict(
            f"the module {', '.join(modules)} has changed since it made the results in "
            f"{self.folder}. Choose another --out, or pass {ACCEPT_FLAG} if they still compare",
            f"or {retrain_flags(affected)} to replace them",
        )

    def as_stored(self, trials: list[Trial], retrain: Collection[str] = ()) -> list[Trial]:
        """Returns trials with what this folder knows of their past, and with its stored backups.

        Args:
            trials: An experiment's trials.
            retrain: The labels of the algorithms whose new generation is meant, and not the old.
        """
        retrained = [trial for trial in self.retraining if trial.cell.algorithm in retrain]
        held = {trial.cell.labels: trial.cell for trial in (*self.trials, *retrained)}
        cells = {trial.cell.labels: trial.cell for trial in trials}
        for labels, cell in cells.items():
            cell = with_stored_backup(cell, self.trials)
            if labels in held:
                old = held[labels]
                earlier = sorted({*old.earlier_epochs, old.epochs} - {cell.epochs})
                cell = dataclasses.replace(cell, generation=old.generation, earlier_epochs=earlier)
            cells[labels] = cell
        return [Trial(cells[trial.cell.labels], trial.seed) for trial in trials]

    def _plan_retraining(self, label: str, wanted: list[Trial]) -> None:
        """Takes the first of a retraining's three steps.

        Its trials are *planned* in `retraining` under a new generation, and train beside the old
        ones. Once all have finished they are *adopted* into `trials`, and the old ones discarded.
        When the command ends, the retraining is *forgotten*, so that the next one starts anew.
        """
        held = _of_algorithm(self.trials, label)
        begun = _of_algorithm(self.retraining, label)
        new = _of_algorithm(wanted, label)
        if not (held and new):
            labels = {trial.cell.algorithm for trial in self.trials}
            labels &= {trial.cell.algorithm for trial in wanted}
            raise unknown("algorithm to retrain", label, labels)
        names = {trial.name for trial in new}
        left_out = [trial.name for trial in held if trial.name not in names]
        if left_out:
            raise InputError(
                f"{self.folder} also holds {left_out[0]}, which would keep its old results: add it"
            )
        # The same command goes on after an interruption. After another edit, it starts again.
        values = {trial.cell.labels: trial.values for trial in new}
        is_same = all(values.get(trial.cell.labels) == trial.values for trial in begun)
        goes_on = bool(begun) and is_same and not changed_modules(begun, new)
        generation = max(trial.cell.generation for trial in (*held, *begun))
        if not goes_on:
            generation += 1
        planned = [_in_generation(trial, generation) for trial in new]
        others = [trial for trial in self.retraining if trial.cell.algorithm != label]
        self.retraining = others + planned
        self._discard(begun)

    def adopt_retrained(self, label: str) -> None:
        """Puts an algorithm's new trials in the places of its old ones."""
        old = self.trials
        by_name = {trial.name: trial for trial in old}
        for trial in _of_algorithm(self.retraining, label):
            by_name[trial.name] = trial
        self.trials = list(by_name.values())
        self._discard(old)

    def end_retraining(self, except_for: Collection[str] = ()) -> None:
        """Forgets the retrainings that are complete, so that `--retrain` begins another."""
        keys = {trial.key for trial in self.trials}
        going_on = {trial.cell.algorithm for trial in self.retraining if trial.key not in keys}
        going_on |= set(except_for)
        self.retraining = [trial for trial in self.retraining if trial.cell.algorithm in going_on]

    @property
    def all_trials(self) -> list[Trial]:
        """The study's trials, with those of a retraining that have yet to take their places."""
        return list({trial.key: trial for trial in (*self.retraining, *self.trials)}.values())

    def _keys(self) -> set[str]:
        return {trial.key for trial in self.all_trials}

    def _discard(self, trials: list[Trial]) -> None:
        """Notes which of these trials the study no longer has."""
        keys = self._keys()
        self.discarded += [trial.key for trial in trials if trial.key not in keys]

    def _add(self, trials: list[Trial], retrain: Collection[str]) -> None:
        """Adds trials. Those that are here already take on their cell's new length and code."""
        cells = {trial.cell.labels: trial.cell for trial in trials}
        code = {module: digest for cell in cells.values() for module, digest in cell.code.items()}
        for trial in self.trials:
            cell = trial.cell
            # A cell that is being retrained keeps the hashes of the code that made its results.
            now = {} if cell.algorithm in retrain else code
            updated = {module: now.get(module, digest) for module, digest in cell.code.items()}
            cells.setdefault(cell.labels, dataclasses.replace(cell, code=updated))
        by_key = {}
        for trial in (*self.trials, *trials):
            by_key[trial.key] = Trial(cells[trial.cell.labels], trial.seed)
        self.trials = list(by_key.values())

    def save(self) -> None:
        """Writes the manifest in today's format, and without secrets."""
        unsaved = "folder", "trials", "stored_format"
        fields = {key: value for key, value in vars(self).items() if key not in unsaved}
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

    @property
    def is_summary(self) -> bool:
        """Whether the folder has neither journals nor MLflow runs, as a published one."""
        has_files = any((self.folder / name).exists() for name in (JOURNALS, DATABASE))
        return not (has_files or self.tracking_uri)

    @property
    def own_id(self) -> str:
        """Names what belongs to this folder alone, and to no copy of it."""
        return self.copy_id or self.id

    def add_writer(self) -> None:
        """Gives this `run` a name for its files. Save the study before it writes a checkpoint."""
        if self.storage is not None:
            self.writers.append(uuid.uuid4().hex[:12])

    def note_place(self) -> None:
        """Finds out whether the folder is a copy. One that was renamed has kept its inode."""
        path = _digest(self.folder.resolve())
        inode = _digest(self.folder.stat().st_ino)
        if self.place:
            old_path, old_inode = self.place
            # A folder that a job has brought back keeps only its path.
            if path != old_path and inode != old_inode:
                # Not random, since `report` and `ui` must find the same id without saving it.
                self.copy_id = _digest([self.own_id, [path, inode]])
        self.place = [path, inode]

    def use_storage(self, given: str | None) -> None:
        """Takes the value of `--storage`. Without one, the folder's storage stays."""
        if not given:
            return
        if "://" in given:
            self.storage = given
        else:
            # Links stay unresolved: a link may be the very name that the nodes share.
            self.storage = str(Path(given).expanduser().absolute())

    def reach_tracking(self, given: str | None) -> None:
        """Chooses the MLflow store of a command that does not train.

        MLFLOW_TRACKING_URI counts only if it adds a password to the URI that the folder recorded.
        """
        self.note_place()
        variable = os.environ.get("MLFLOW_TRACKING_URI", "")
        if given:
            self.tracking_uri = given
        elif self.tracking_uri and public(variable) == public(self.tracking_uri):
            self.tracking_uri = variable


def _of_algorithm(trials: list[Trial], label: str) -> list[Trial]:
    return [trial for trial in trials if trial.cell.algorithm == label]


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()[:32]


def _cells_of(trials: list[Trial]) -> list[dict[str, Any]]:
    """Returns trials as the manifest lists them: each cell once, with its seeds."""
    cells = {trial.cell.labels: trial.cell for trial in trials}
    seeds: dict[tuple[str, str], list[int]] = {labels: [] for labels in cells}
    for trial in trials:
        seeds[trial.cell.labels].append(trial.seed)
    return [dataclasses.asdict(cell) | {"seeds": seeds[labels]} for labels, cell in cells.items()]


def _trials_of(cells: list[tuple[Cell, list[int]]]) -> list[Trial]:
    return [Trial(cell, seed) for cell, seeds in cells for seed in seeds]


def _in_generation(trial: Trial, generation: int) -> Trial:
    cell = dataclasses.replace(trial.cell, generation=generation, earlier_epochs=[])
    return Trial(cell, trial.seed)


def _refuse_foreign_files(folder: Path) -> None:
    """Raises if the folder has files that a new study would overwrite, or take for its own."""
    for pattern in ("report/*", METRICS, "checkpoints/*/*", f"{JOURNALS}/*.jsonl"):
        found = next(folder.glob(pattern), None)
        if found:
            raise InputError(
                f"{found} exists, but no {MANIFEST} says whose it is: use another --out"
            )
