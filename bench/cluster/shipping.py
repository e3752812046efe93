"""Which code goes to the workers: this package, and the user's modules that were imported."""

import json
import shutil
import sys
from collections.abc import Iterable
from pathlib import Path

from ...experiments.user_code import is_installed
from ..records.provenance import PACKAGE, SHIPPED, code_version

_SUBPACKAGES = ("algos", "analysis", "bench", "envs", "experiments")
_MODULES = ("__init__.py", "inputs.py", "moved.py")


def stage_package(scratch: Path) -> str:
    """Copy the package under its own name. A checkout has another name, and much else in it."""
    target = scratch / "barrierbench"
    files = (file for name in _SUBPACKAGES for file in (PACKAGE / name).rglob("*.*"))
    sources = [file for file in files if file.suffix in (".py", ".jinja", ".yaml")]
    for source in (*(PACKAGE / name for name in _MODULES), *sources):
        copy = target / source.relative_to(PACKAGE)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, copy)
    (target / SHIPPED).write_text(json.dumps(code_version()))
    return str(target)


def stage_user_modules(names: Iterable[str], scratch: Path) -> list[str]:
    """Copy the top-level module or package of each, unless it is an installed library."""
    staged = []
    for top in sorted({name.partition(".")[0] for name in names} - {"barrierbench", "__mp_main__"}):
        attributes = getattr(sys.modules.get(top), "__dict__", {})
        location = next(iter(attributes.get("__path__", ())), attributes.get("__file__"))
        if location is None or is_installed(Path(location)):
            continue
        if Path(location).is_dir():
            clutter = shutil.ignore_patterns(".*", "__pycache__")
            staged.append(shutil.copytree(location, scratch / top, ignore=clutter))
        elif Path(location).is_file():
            staged.append(shutil.copyfile(location, scratch / Path(location).name))
    return list(map(str, staged))
