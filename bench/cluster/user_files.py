"""The user's modules and data files on a worker, in a mirror of the folders that they came from.

So a path that is relative, to a module or to the working directory, means there what it meant here.
"""

import contextlib
import functools
import glob
import importlib.abc
import importlib.machinery
import importlib.util
import itertools
import json
import os
import shutil
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ...common.folder_format import MANIFEST
from ...envs.adapters.other_python.batch import module_folders
from ...experiments.trials import Experiment
from ...experiments.user_code import is_installed, paths_in_source, texts_in
from ..records.provenance import PACKAGE

FOLDER, _INDEX = "shipped-user-files", "index.json"


def stage(experiment: Experiment, package: Path, local_mirror: Path | None) -> None:
    """Copies the user's modules and data into the package that the workers get.

    For workers on this machine, only the code is copied, to `local_mirror`. The rest is linked.
    """
    (folder := package / FOLDER).mkdir()
    mirror = local_mirror or folder
    modules = _locations(experiment)
    files = [file for location in modules.values() for file in _files_in(location)]
    code = [file for file in files if file.suffix == ".py"]
    data = [] if local_mirror else [f for path in _data(experiment, code) for f in _files_in(path)]
    for file in code if local_mirror else {*files, *data}:
        (copy := mirror / _within(file)).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)
    if local_mirror:
        _link_the_rest(mirror)
    index = {
        "mirror": str(local_mirror or "."),
        "modules": {name: _within(location.parent) for name, location in modules.items()},
        "directory": str(Path.cwd()) if local_mirror else data and _within(Path.cwd()),
    }
    (folder / _INDEX).write_text(json.dumps(index))


def use() -> None:
    """Import the shipped modules before any namesake, and enter the user's working directory."""
    if directory := _installed():
        directory.mkdir(parents=True, exist_ok=True)
        os.chdir(directory)


@functools.cache
def _installed() -> Path | None:
    if not (path := PACKAGE / FOLDER / _INDEX).exists():
        return None
    index = json.loads(path.read_bytes())
    mirror = path.parent / index["mirror"]
    folders = {name: str(mirror / folder) for name, folder in index["modules"].items()}
    sys.meta_path.insert(0, _Finder(folders))
    module_folders.extend(map(Path, folders.values()))
    return mirror / index["directory"] if index["directory"] else None


class _Finder(importlib.abc.MetaPathFinder):
    def __init__(self, folders: dict[str, str]) -> None:
        self._folders = folders

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name not in self._folders:
            return None
        return importlib.machinery.PathFinder.find_spec(name, [self._folders[name]])


def _locations(experiment: Experiment) -> dict[str, Path]:
    """The file or folder of each top-level module that is not an installed library."""
    names = {name for trial in experiment.trials for name in trial.cell.code}
    names |= set(experiment.modules.imported if experiment.modules else ())
    found = {}
    for top in {name.partition(".")[0] for name in names} - {"barrierbench", "__mp_main__"}:
        with contextlib.suppress(ImportError, ValueError, AttributeError):
            spec: Any = importlib.util.find_spec(top)
            location = next(iter(spec.submodule_search_locations or ()), None)
            location = location or (spec.origin if spec.has_location else None)
            if location and Path(location).exists() and not is_installed(Path(location)):
                found[top] = Path(location).absolute()
    return found


def _data(experiment: Experiment, code: list[Path]) -> Iterator[Path]:
    """The files that the arguments or the code name, near the code or in the working directory."""
    values = (trial.cell.parameters | trial.cell.settings for trial in experiment.trials)
    arguments = {text for of_trial in values for text in texts_in(of_trial | {"start_from": None})}
    places = {(Path.cwd(), glob.escape(text)) for text in arguments}
    for file in code:
        patterns = {*paths_in_source(file.read_bytes()), *map(glob.escape, arguments)}
        places |= set(itertools.product((Path.cwd(), *file.parents[:2]), patterns))
    for folder, pattern in places:
        # A name that is all wildcards and dots would take a whole folder along.
        if Path(pattern).name.strip(".*") and not Path(pattern).is_absolute():
            with contextlib.suppress(ValueError):
                found = glob.glob(pattern, root_dir=folder)  # noqa: PTH207 (it allows "..")
                yield from (Path(os.path.normpath(folder / name)) for name in found)


def _files_in(path: Path) -> Iterator[Path]:
    """The files at or below a path, except hidden ones, caches, environments and output folders."""
    if path.is_file():
        yield path
    elif path.is_dir() and not any((path / name).exists() for name in (MANIFEST, "pyvenv.cfg")):
        for entry in path.iterdir():
            if not entry.name.startswith(".") and entry.name != "__pycache__":
                yield from _files_in(entry)


def _within(path: Path) -> str:
    """Where a file of this machine lies in the mirror."""
    return Path(*path.parts[1:]).as_posix()


def _link_the_rest(mirror: Path) -> None:
    for folder in [path for path in mirror.rglob("*") if path.is_dir()]:
        with contextlib.suppress(OSError):
            for entry in Path(mirror.anchor, folder.relative_to(mirror)).iterdir():
                if entry.name != "__pycache__" and not (folder / entry.name).exists():
                    (folder / entry.name).symlink_to(entry)
