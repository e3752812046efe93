"""An output folder: which trials it holds, with which settings, and where their data are."""

import contextlib
import dataclasses
import json
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Self

import filelock

from ...envs.inputs import InputError
from ...experiments.trials import Cell, Experiment, Trial

FORMAT = 1
"""The version of the folder's layout, of `study.json` and of the checkpoints."""
MANIFEST, DATABASE = "study.json", "mlflow.db"


@dataclasses.dataclass
class Study:
    folder: Path
    name: str
    id: str = dataclasses.field(default_factory=lambda: uuid.uuid4().hex)
    trials: list[Trial] = dataclasses.field(default_factory=list)
    tracking_uri: str | None = None
    storage: str | None = None
    """For this and `tracking_uri`, None means in the folder, wherever that is moved."""
    module_folder: str | None = None
    invocations: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    """Each `run` that trained: when, for how long and with which code."""

    @classmethod
    def load(cls, folder: Path) -> Self:
        path = folder / MANIFEST
        if not path.is_file():
            raise InputError(f"{folder} is not an output folder of `run`: it has no {MANIFEST}")
        try:
            saved = json.loads(path.read_bytes())
            if (version := saved.pop("format")) != FORMAT:
                raise InputError(
                    f"{path} has format {version}, and this barrierbench reads format {FORMAT}: "
                    "upgrade barrierbench"
                )
            trials = []
            for fields in saved.pop("cells"):
                seeds = fields.pop("seeds")
                trials += [Trial(Cell(**fields), seed) for seed in seeds]
            return cls(folder, trials=trials, **saved)
        except InputError:
            raise
        except (ValueError, KeyError, TypeError, AttributeError) as error:
            raise InputError(f"{path} is damaged: {type(error).__name__}: {error}") from None

    @classmethod
    def extended(cls, folder: Path, experiment: Experiment) -> Self:
        """The folder's study, or a new one, with the experiment's trials added. Saves nothing."""
        if (folder / MANIFEST).exists():
            study = cls.load(folder)
        else:
            _refuse_foreign_files(folder)
            study = cls(folder, experiment.name)
        old, new = _cells(study.trials), _cells(experiment.trials)
        for labels, cell in new.items():
            left_out = (other for key, other in old.items() if key not in new)
            for other in [old[labels]] if labels in old else left_out:
                _refuse_mixing(folder, other, cell)
        study.trials = list({t.key: t for t in (*study.trials, *experiment.trials)}.values())
        if experiment.modules:
            study.module_folder = str(experiment.modules.folder)
        return study

    def save(self) -> None:
        cells: dict[tuple[str, str], dict[str, Any]] = {}
        for trial in self.trials:
            saved = cells.setdefault(trial.cell.labels, vars(trial.cell) | {"seeds": []})
            saved["seeds"].append(trial.seed)
        own = {key: value for key, value in vars(self).items() if key not in ("folder", "trials")}
        content = {"format": FORMAT, **own, "cells": list(cells.values())}
        with replacing(self.folder / MANIFEST) as draft:
            draft.write_text(json.dumps(content, indent=1) + "\n")

    @property
    def checkpoints(self) -> str:
        """A path or a URI."""
        if self.storage is None:
            return str(self.folder.resolve() / "checkpoints")
        return f"{self.storage.rstrip('/')}/barrierbench-{self.id}"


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


def _cells(trials: list[Trial]) -> dict[tuple[str, str], Cell]:
    return {trial.cell.labels: trial.cell for trial in trials}


def _refuse_foreign_files(folder: Path) -> None:
    """Files that a new study would overwrite, or take for its own."""
    for pattern in ("report/*", "metrics.csv.gz", "checkpoints/*/*"):
        if found := next(folder.glob(pattern), None):
            raise InputError(
                f"{found} exists, but no {MANIFEST} says whose it is: use another --out"
            )


def _refuse_mixing(folder: Path, old: Cell, new: Cell) -> None:
    """The same cell must agree in everything. Different ones must agree in what they share."""
    keys = old.values.keys() | new.values.keys()
    if old.labels != new.labels:
        keys = (old.values.keys() & new.values.keys()) - {*old.algorithm_keys, *new.algorithm_keys}
        keys -= {"method"} if old.algorithm != new.algorithm else set()
        if old.env != new.env:
            keys -= {"system", *old.parameters, *old.env_keys, *new.env_keys}
    for key in sorted(keys, key=lambda key: (key not in ("system", "method", "solver"), key)):
        before, now = old.values.get(key), new.values.get(key)
        if before != now:
            raise InputError(
                f"{folder} holds {old.algorithm} on {old.env} with {key} = {before}, and this "
                f"experiment has {key} = {now}. Choose another --out, or set it for a new label"
            )
