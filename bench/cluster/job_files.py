"""What travels between a laptop and its Ray job: the request there, and the folder both ways."""

import dataclasses
import importlib.resources
import shutil
import tempfile
import zipfile
from pathlib import Path
from typing import Any

from ...common.folder_format import DATABASE, JOURNALS, MANIFEST, METRICS, OUTCOMES, STARTS, Cell
from ...common.inputs import InputError
from ...common.plain_data import to_json
from ...common.secrets import public_values
from ...experiments.trials import Experiment, RunOptions, Trial, UserModules

REQUEST, FOLDER = "barrierbench-request.json", "barrierbench-folder.zip"
SECRETS = "BARRIERBENCH_JOB_SECRETS"
"""The variable that carries those parts of the request that hold a secret."""
_LARGEST_UPLOAD = 95 * 2**20
"""A job server takes 100 MiB at a time."""
_PARTS = ("checkpoints", "artifacts", STARTS, JOURNALS, DATABASE, METRICS, OUTCOMES, MANIFEST)


def describe(experiment: Experiment) -> dict[str, Any]:
    """An experiment as plain data, from which `experiment_from` makes it again."""
    cells = {trial.cell.labels: trial.cell for trial in experiment.trials}
    index = {labels: at for at, labels in enumerate(cells)}
    modules = experiment.modules
    return {
        "name": experiment.name,
        "cells": [dataclasses.asdict(cell) for cell in cells.values()],
        "trials": [[index[trial.cell.labels], trial.seed] for trial in experiment.trials],
        "options": experiment.options.model_dump(),
        "modules": modules and [str(modules.folder), modules.named],
    }


def experiment_from(described: dict[str, Any]) -> Experiment:
    cells = [Cell.from_plain(cell) for cell in described["cells"]]
    modules = described["modules"]
    return Experiment(
        described["name"],
        [Trial(cells[at], seed) for at, seed in described["trials"]],
        RunOptions(**described["options"]),
        modules and UserModules(Path(modules[0]), modules[1], []),
    )


def split_secrets(content: dict[str, Any], keys: dict[str, str]) -> tuple[str, dict[str, str]]:
    """The text of the request's file, and the variable that completes it and has the `keys`."""
    shown = public_values(content)
    secret = {key: value for key, value in content.items() if value != shown[key]} | {"keys": keys}
    # Ray would expand $NAME and ${NAME} in it.
    return to_json(shown), {SECRETS: to_json(secret).replace("$", "\\u0024")}


def refuse_if_too_large(staged: Path) -> None:
    sizes = {file: file.stat().st_size for file in staged.rglob("*") if file.is_file()}
    if (total := sum(sizes.values())) > _LARGEST_UPLOAD:
        raise InputError(
            f"your modules and their data have {total / 2**20:.0f} MiB, and a job takes "
            f"{_LARGEST_UPLOAD // 2**20}. The largest is {max(sizes, key=sizes.__getitem__).name}: "
            "put it where all nodes can read it, and give its absolute path"
        )


def pack_in_parts(folder: Path, scratch: Path) -> list[Path]:
    """Packs a folder into parts that are small enough to upload, each as a Python package."""
    pack(folder, archive := scratch / FOLDER)
    parts: list[Path] = []
    with archive.open("rb") as whole:
        while content := whole.read(_LARGEST_UPLOAD):
            parts.append(scratch / f"barrierbench_folder_{len(parts)}")
            parts[-1].mkdir()
            (parts[-1] / FOLDER).write_bytes(content)
    return parts


def unpack_parts(names: list[str], folder: Path) -> None:
    with tempfile.TemporaryDirectory() as scratch:
        with (archive := Path(scratch, FOLDER)).open("wb") as whole:
            for name in names:
                whole.write((importlib.resources.files(name) / FOLDER).read_bytes())
        unpack(archive, folder)


def pack(folder: Path, archive: Path) -> None:
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
        for part in (folder / name for name in _PARTS):
            for file in filter(Path.is_file, (part, *part.rglob("*"))):
                packed.write(file, file.relative_to(folder))


def unpack(archive: Path, folder: Path) -> None:
    """Replaces the folder's files by the archive's, if that is whole. The manifest goes last."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
        with zipfile.ZipFile(archive) as packed:
            packed.extractall(scratch)
        for name in _PARTS:
            if (part := Path(scratch, name)).is_dir():
                shutil.rmtree(folder / name, ignore_errors=True)
            if part.exists():
                part.replace(folder / name)


def archive_name(job: str) -> str:
    """The name of a job's results in Ray's log folder, from which alone a job server serves."""
    return f"{job}.zip"
