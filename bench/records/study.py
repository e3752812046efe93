"""An output folder: which trials it holds, with which settings, and where their data are."""

import contextlib
import dataclasses
import os
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import filelock

from ...experiments.plain_data import from_json, to_json
from ...experiments.secrets import public, public_values, within
from ...experiments.trials import Cell, Experiment, Trial
from ...inputs import InputError
from .comparability import ACCEPT_FLAG, changed_modules, refuse_mixing

FORMAT = 3
"""The version of the folder's layout, of `study.json` and of the checkpoints."""
_SINCE_FORMAT_1 = {"normalise_observations": False}
"""Settings that format 1 lacks, with the values that its trials had in effect."""
MANIFEST, DATABASE = "study.json", "mlflow.db"
METRICS, OUTCOMES = "metrics.csv.gz", "outcomes.json"
"""Copies of what MLflow holds. With the manifest they are all that a report needs."""
STRESS, STARTS = "stress.csv", "starts"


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

    @classmethod
    def load(cls, folder: Path) -> Self:
        path = folder / MANIFEST
        if not path.is_file():
            raise InputError(f"{folder} is not an output folder of `run`: it has no {MANIFEST}")
        try:
            saved = from_json(path.read_bytes())
            if (version := saved.pop("format")) not in range(1, FORMAT + 1):
                raise InputError(
                    f"{path} has format {version}, and this barrierbench reads up to "
                    f"{FORMAT}: upgrade barrierbench"
                )
            trials = []
            for fields in saved.pop("cells"):
                seeds = fields.pop("seeds")
                fields["settings"] = _SINCE_FORMAT_1 | fields["settings"]
                trials += [Trial(Cell(**fields), seed) for seed in seeds]
            return cls(folder, trials=trials, **saved)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from None

    @classmethod
    def extended(cls, folder: Path, experiment: Experiment, accept_code: bool = False) -> Self:
        """The folder's study, or a new one, with the experiment's trials added. Saves nothing."""
        if (folder / MANIFEST).exists():
            study = cls.load(folder)
        else:
            _refuse_foreign_files(folder)
            study = cls(folder, experiment.name)
        refuse_mixing(folder, study.trials, experiment.trials)
        if changed := changed_modules(study.trials, experiment.trials):
            if not accept_code:
                raise InputError(
                    f"the module {', '.join(changed)} has changed since it made the results in "
                    f"{folder}. Choose another --out, or pass {ACCEPT_FLAG} if they still compare"
                )
            study.accepted_changes = sorted({*study.accepted_changes, *changed})
        study._add(experiment.trials)
        if experiment.modules:
            study.module_folder = str(experiment.modules.folder)
        return study

    def _add(self, trials: list[Trial]) -> None:
        """Trials that are here already take on their cell's new length and code."""
        cells = {trial.cell.labels: trial.cell for trial in trials}
        code = {module: digest for cell in cells.values() for module, digest in cell.code.items()}
        for cell in (trial.cell for trial in self.trials):
            own = {module: code.get(module, digest) for module, digest in cell.code.items()}
            cells.setdefault(cell.labels, dataclasses.replace(cell, code=own))
        joined = {t.key: Trial(cells[t.cell.labels], t.seed) for t in (*self.trials, *trials)}
        self.trials = list(joined.values())

    def save(self) -> None:
        cells: dict[tuple[str, str], dict[str, Any]] = {}
        for trial in self.trials:
            saved = cells.setdefault(trial.cell.labels, vars(trial.cell) | {"seeds": []})
            saved["seeds"].append(trial.seed)
        own = {key: value for key, value in vars(self).items() if key not in ("folder", "trials")}
        content = public_values({"format": FORMAT, **own, "cells": list(cells.values())})
        with replacing(self.folder / MANIFEST) as draft:
            draft.write_text(to_json(content, indent=1) + "\n")

    @property
    def checkpoints(self) -> str:
        """A path or a URI."""
        if self.storage is None:
            return str(self.folder.resolve() / "checkpoints")
        return within(self.storage, f"barrierbench-{self.id}")

    def use_storage(self, given: str | None) -> None:
        if given:
            # Links stay unresolved: a link may be the very name that the nodes share.
            self.storage = given if "://" in given else str(Path(given).expanduser().absolute())

    def reach_tracking(self, given: str | None) -> None:
        """For reading. The variable counts only where it adds a password to the recorded URI."""
        ambient = os.environ.get("MLFLOW_TRACKING_URI", "")
        is_same = self.tracking_uri and public(ambient) == public(self.tracking_uri)
        self.tracking_uri = given or (ambient if is_same else self.tracking_uri)


@contextlib.contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Hold the folder. The operating system lets go if the process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / ".lock")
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
    """Files that a new study would overwrite, or take for its own."""
    for pattern in ("report/*", METRICS, "checkpoints/*/*"):
        if found := next(folder.glob(pattern), None):
            raise InputError(
                f"{found} exists, but no {MANIFEST} says whose it is: use another --out"
            )
