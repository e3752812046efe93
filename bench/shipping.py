"""Which code goes to the workers: this package, and the user's modules that were imported."""

import shutil
import site
import sys
import sysconfig
from pathlib import Path

from .provenance import PACKAGE

_SUBPACKAGES = ("algos", "bench", "envs", "experiments")


def stage_package(scratch: Path) -> str:
    """Copy the package under its own name. A checkout has another name, and much else in it."""
    target = scratch / "barrierbench"
    sources = [file for name in _SUBPACKAGES for file in (PACKAGE / name).rglob("*.py")]
    for source in (PACKAGE / "__init__.py", *sources):
        copy = target / source.relative_to(PACKAGE)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(source, copy)
    return str(target)


def stage_user_modules(scratch: Path) -> list[str]:
    """Copy each imported top-level module or package that is not an installed library."""
    installed = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    libraries = [Path(folder).resolve() for folder in installed]
    staged = {}
    for name, module in list(sys.modules.items()):
        top, file = name.partition(".")[0], getattr(module, "__dict__", {}).get("__file__")
        if top.startswith("__") or top == "barrierbench" or not isinstance(file, str):
            continue
        path = Path(file).resolve()
        if top in staged or not path.is_file() or any(map(path.is_relative_to, libraries)):
            continue
        if folders := list(getattr(sys.modules.get(top), "__path__", [])):
            clutter = shutil.ignore_patterns(".*", "__pycache__")
            staged[top] = shutil.copytree(folders[0], scratch / top, ignore=clutter)
        elif name == top:
            staged[top] = shutil.copyfile(path, scratch / f"{top}{path.suffix}")
    return [str(path) for path in staged.values()]
