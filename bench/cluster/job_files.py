"""What travels between a laptop and its Ray job: the request there, and the folder both ways."""

import dataclasses
import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import Any

from ...experiments.plain_data import to_json
from ...experiments.secrets import public_values
from ...experiments.trials import Cell, Experiment, RunOptions, Trial, UserModules
from ..records.study import DATABASE, MANIFEST, METRICS, OUTCOMES, STARTS

REQUEST, FOLDER = "barrierbench-request.json", "barrierbench-folder.zip"
SECRETS = "BARRIERBENCH_JOB_SECRETS"
"""The variable that carries those parts of the request that hold a secret."""
_PARTS = ("checkpoints", "artifacts", STARTS, DATABASE, METRICS, OUTCOMES, MANIFEST)


def describe(experiment: Experiment) -> dict[str, Any]:
    cells = {trial.cell.labels: trial.cell for trial in experiment.trials}
    index, modules = {labels: at for at, labels in enumerate(cells)}, experiment.modules
    return {
        "name": experiment.name,
        "cells": [dataclasses.asdict(cell) for cell in cells.values()],
        "trials": [[index[trial.cell.labels], trial.seed] for trial in experiment.trials],
        "options": experiment.options.model_dump(),
        "modules": modules and [str(modules.folder), modules.named],
    }


def experiment_from(described: dict[str, Any]) -> Experiment:
    cells, modules = [Cell(**cell) for cell in described["cells"]], described["modules"]
    return Experiment(
        described["name"],
        [Trial(cells[at], seed) for at, seed in described["trials"]],
        RunOptions(**described["options"]),
        modules and UserModules(Path(modules[0]), modules[1], []),
    )


def split_secrets(content: dict[str, Any]) -> tuple[str, dict[str, str]]:
    """The text of the request's file, and the variables that complete it."""
    shown = public_values(content)
    secret = {key: value for key, value in content.items() if value != shown[key]}
    return to_json(shown), {SECRETS: to_json(secret)} if secret else {}


def pack(folder: Path, archive: Path) -> None:
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
        for part in (folder / name for name in _PARTS):
            for file in filter(Path.is_file, (part, *part.rglob("*"))):
                packed.write(file, file.relative_to(folder))


def unpack(archive: Path, folder: Path) -> None:
    """Nothing changes unless the archive is whole, and the manifest changes last."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
        with zipfile.ZipFile(archive) as packed:
            packed.extractall(scratch)
        for name in _PARTS:
            if (part := Path(scratch, name)).is_dir():
                shutil.rmtree(folder / name, ignore_errors=True)
            if part.exists():
                part.replace(folder / name)


def archive_name(job: str) -> str:
    """In Ray's log folder, which is the one place that a job server serves files from."""
    return f"{job}.zip"
