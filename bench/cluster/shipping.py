"""The copy of this package that goes to the workers. The user's files travel inside it."""

import json
import shutil
from pathlib import Path

from ...experiments.trials import Experiment
from ..records.provenance import PACKAGE, SHIPPED, code_version
from . import user_files

_SUBPACKAGES = (
    "algos",
    "analysis",
    "bench",
    "common",
    "compiler",
    "envs",
    "experiments",
    "verification",
)
_SUFFIXES = ".py", ".jinja", ".yaml"


def stage_package(scratch: Path, experiment: Experiment | None, is_local: bool) -> str:
    """Copies the package under its own name. A checkout has another name, and much else in it.

    Args:
        scratch: The folder to copy it into.
        experiment: The experiment whose modules and data files go along.
        is_local: Whether the workers are on this machine, where data files need no copy.

    Returns:
        The path of the copy.
    """
    target = scratch / "barrierbench"
    sources = [PACKAGE / "__init__.py"]
    for name in _SUBPACKAGES:
        sources += [file for file in (PACKAGE / name).rglob("*.*") if file.suffix in _SUFFIXES]
    for source in sources:
        copy = target / source.relative_to(PACKAGE)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, copy)
    (target / SHIPPED).write_text(json.dumps(code_version()))
    if (PACKAGE / user_files.FOLDER).exists():
        # In a job, they go on as they came from the laptop.
        shutil.copytree(PACKAGE / user_files.FOLDER, target / user_files.FOLDER)
    elif experiment:
        local_mirror = scratch / "user" if is_local else None
        user_files.stage(experiment, target, local_mirror)
    return str(target)
