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


def stage_package(scratch: Path, experiment: Experiment | None, is_local: bool) -> str:
    """Copy the package under its own name. A checkout has another name, and much else in it."""
    target = scratch / "barrierbench"
    files = (file for name in _SUBPACKAGES for file in (PACKAGE / name).rglob("*.*"))
    sources = [file for file in files if file.suffix in (".py", ".jinja", ".yaml")]
    for source in (PACKAGE / "__init__.py", *sources):
        copy = target / source.relative_to(PACKAGE)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, copy)
    (target / SHIPPED).write_text(json.dumps(code_version()))
    if (PACKAGE / user_files.FOLDER).exists():
        # In a job, they go on as they came from the laptop.
        shutil.copytree(PACKAGE / user_files.FOLDER, target / user_files.FOLDER)
    elif experiment:
        user_files.stage(experiment, target, scratch / "user" if is_local else None)
    return str(target)
