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

REQUEST = "barrierbench-request.json"
FOLDER = "barrierbench-folder.zip"
SECRETS = "BARRIERBENCH_JOB_SECRETS"
"""The variable that carries those parts of the request that hold a secret."""
_LARGEST_UPLOAD = 95 * 2**20
"""A job server takes 100 MiB at a time."""
_PARTS = ("checkpoints", "artifacts", STARTS, JOURNALS, DATABASE, METRICS, OUTCOMES, MANIFEST)
"""What travels of an output folder. The report is written again on the laptop."""


def describe(experiment: Experiment) -> dict[str, Any]:
    """Returns an experiment as plain data, from which `experiment_from` makes it again."""
    cells = {trial.cell.labels: trial.cell for trial in experiment.trials}
    cell_index = {labels: index for index, labels in enumerate(cells)}
    modules = None
    if experiment.modules:
        modules = [str(experiment.modules.folder), experiment.modules.named]
    return {
        "name": experiment.name,
        "cells": [dataclasses.asdict(cell) for cell in cells.values()],
        "trials": [[cell_index[trial.cell.labels], trial.seed] for trial in experiment.trials],
        "options": experiment.options.model_dump(),
        "modules": modules,
    }


def experiment_from(described: dict[str, Any]) -> Experiment:
    """Returns the experiment that `describe` turned into plain data."""
    cells = [Cell.from_plain(cell) for cell in described["cells"]]
    trials = [Trial(cells[index], seed) for index, seed in described["trials"]]
    modules = None
    if described["modules"]:
        folder, named = described["modules"]
        modules = UserModules(Path(folder), named, [])
    return Experiment(described["name"], trials, RunOptions(**described["options"]), modules)


def split_secrets(content: dict[str, Any], keys: dict[str, str]) -> tuple[str, dict[str, str]]:
    """Divides a request, since a job's files stay on the cluster's disk and its variables do not.

    Args:
        content: The request, as plain data.
        keys: The environment variables that open the storage and the store.

    Returns:
        The text of the request's file, and the variable that completes it.
    """
    public_part = public_values(content)
    secret_part = {key: value for key, value in content.items() if value != public_part[key]}
    secret_part["keys"] = keys
    # Ray would expand $NAME and ${NAME} in a variable.
    secret_text = to_json(secret_part).replace("$", "\\u0024")
    return to_json(public_part), {SECRETS: secret_text}


def refuse_if_too_large(staged: Path) -> None:
    """Raises if the code and the data in this folder are more than a job server takes."""
    sizes = {file: file.stat().st_size for file in staged.rglob("*") if file.is_file()}
    total = sum(sizes.values())
    if total > _LARGEST_UPLOAD:
        largest = max(sizes, key=lambda file: sizes[file])
        raise InputError(
            f"your modules and their data have {total / 2**20:.0f} MiB, and a job takes "
            f"{_LARGEST_UPLOAD // 2**20}. The largest is {largest.name}: "
            "put it where all nodes can read it, and give its absolute path"
        )


def pack_in_parts(folder: Path, scratch: Path) -> list[Path]:
    """Packs a folder into parts that are small enough to upload, each as a Python package."""
    archive = scratch / FOLDER
    pack(folder, archive)
    parts: list[Path] = []
    with archive.open("rb") as whole:
        while content := whole.read(_LARGEST_UPLOAD):
            part = scratch / f"barrierbench_folder_{len(parts)}"
            part.mkdir()
            (part / FOLDER).write_bytes(content)
            parts.append(part)
    return parts


def unpack_parts(names: list[str], folder: Path) -> None:
    """Joins the packages of these names, which `pack_in_parts` made, and fills the folder."""
    with tempfile.TemporaryDirectory() as scratch:
        archive = Path(scratch, FOLDER)
        with archive.open("wb") as whole:
            for name in names:
                whole.write((importlib.resources.files(name) / FOLDER).read_bytes())
        unpack(archive, folder)


def pack(folder: Path, archive: Path) -> None:
    """Writes an output folder into a ZIP file."""
    with zipfile.ZipFile(archive, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
        for name in _PARTS:
            part = folder / name
            for path in (part, *part.rglob("*")):
                if path.is_file():
                    packed.write(path, path.relative_to(folder))


def unpack(archive: Path, folder: Path) -> None:
    """Replaces the folder's files by the archive's, if that is whole. The manifest goes last."""
    with tempfile.TemporaryDirectory(dir=folder, prefix=".") as scratch:
        with zipfile.ZipFile(archive) as packed:
            packed.extractall(scratch)
        for name in _PARTS:
            part = Path(scratch, name)
            if part.is_dir():
                shutil.rmtree(folder / name, ignore_errors=True)
            if part.exists():
                part.replace(folder / name)


def archive_name(job: str) -> str:
    """Returns the name of a job's results in Ray's log folder, which a job server serves."""
    return f"{job}.zip"
