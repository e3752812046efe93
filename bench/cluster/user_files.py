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
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from ...common.folder_format import MANIFEST
from ...envs.adapters.other_python.batch import module_folders
from ...experiments.trials import Experiment
from ...experiments.user_code import is_installed, paths_in_source, texts_in
from ..records.provenance import PACKAGE

FOLDER = "shipped-user-files"
_INDEX = "index.json"
"""It says where the mirror is, and where in it each module and the working directory are."""


def stage(experiment: Experiment, package: Path, local_mirror: Path | None) -> None:
    """Copies the user's modules and data for the workers.

    Args:
        experiment: The experiment that names them.
        package: The copy of our package that the workers get, in which they travel.
        local_mirror: For workers on this machine, the folder to use instead. Only the code is
            copied there, and the rest is linked.
    """
    folder = package / FOLDER
    folder.mkdir()
    modules = _locations(experiment)
    files = [file for location in modules.values() for file in _files_in(location)]
    code = [file for file in files if file.suffix == ".py"]
    if local_mirror:
        _copy(code, local_mirror)
        _link_the_rest(local_mirror)
        directory = str(Path.cwd())
    else:
        data = [file for path in _data(experiment, code) for file in _files_in(path)]
        _copy({*files, *data}, folder)
        # Without data files, a worker may stay in whichever directory it is.
        directory = _within(Path.cwd()) if data else ""
    index = {
        "mirror": str(local_mirror or "."),
        "modules": {name: _within(location.parent) for name, location in modules.items()},
        "directory": directory,
    }
    (folder / _INDEX).write_text(json.dumps(index))


def use() -> None:
    """Lets the shipped modules go before any namesake, and enters the user's working directory."""
    directory = _install()
    if directory:
        directory.mkdir(parents=True, exist_ok=True)
        os.chdir(directory)


@functools.cache
def _install() -> Path | None:
    """Makes the shipped modules importable, once. Returns the directory to work in, if any."""
    path = PACKAGE / FOLDER / _INDEX
    if not path.exists():
        return None
    index = json.loads(path.read_bytes())
    mirror = path.parent / index["mirror"]
    folders = {name: str(mirror / folder) for name, folder in index["modules"].items()}
    sys.meta_path.insert(0, _Finder(folders))
    module_folders.extend(map(Path, folders.values()))
    return mirror / index["directory"] if index["directory"] else None


class _Finder(importlib.abc.MetaPathFinder):
    """Finds each shipped module in its own folder, which `sys.path` could not do for namesakes."""

    def __init__(self, folders: dict[str, str]) -> None:
        self._folders = folders

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name not in self._folders:
            return None
        return importlib.machinery.PathFinder.find_spec(name, [self._folders[name]])


def _copy(files: Iterable[Path], mirror: Path) -> None:
    for file in files:
        copy = mirror / _within(file)
        copy.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(file, copy)


def _locations(experiment: Experiment) -> dict[str, Path]:
    """Returns the file or folder of each top-level module that is not an installed library."""
    names = {name for trial in experiment.trials for name in trial.cell.code}
    if experiment.modules:
        names.update(experiment.modules.imported)
    top_level = {name.partition(".")[0] for name in names} - {"barrierbench", "__mp_main__"}
    found = {}
    for name in top_level:
        location = _location(name)
        if location and location.exists() and not is_installed(location):
            found[name] = location.absolute()
    return found


def _location(module: str) -> Path | None:
    """Returns a package's folder or a module's file, or None if it has none."""
    try:
        spec = importlib.util.find_spec(module)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    folders = list(spec.submodule_search_locations or ())
    if folders:
        return Path(folders[0])
    if spec.has_location and spec.origin:
        return Path(spec.origin)
    return None


def _data(experiment: Experiment, code: list[Path]) -> Iterator[Path]:
    """Yields the files that the trials' values or the code name, by a relative path.

    A name is looked for in the working directory, beside each module, and one folder above it.
    """
    texts: set[str] = set()
    for trial in experiment.trials:
        # The networks of a warm start travel with the output folder.
        values = trial.cell.parameters | trial.cell.settings | {"start_from": None}
        texts.update(texts_in(values))
    value_patterns = {glob.escape(text) for text in texts}

    places = {(Path.cwd(), pattern) for pattern in value_patterns}
    for file in code:
        patterns = {*paths_in_source(file.read_bytes()), *value_patterns}
        folders = Path.cwd(), *file.parents[:2]
        places.update(itertools.product(folders, patterns))
    for folder, pattern in places:
        # A name that is all wildcards and dots would take a whole folder along.
        is_specific = bool(Path(pattern).name.strip(".*"))
        if is_specific and not Path(pattern).is_absolute():
            # A text with a NUL is no path, and raises.
            with contextlib.suppress(ValueError):
                found = glob.glob(pattern, root_dir=folder)  # noqa: PTH207 (it allows "..")
                yield from (Path(os.path.normpath(folder / name)) for name in found)


def _files_in(path: Path) -> Iterator[Path]:
    """Yields the files at or below a path, but no hidden ones, caches, venvs or output folders."""
    if path.is_file():
        yield path
    elif path.is_dir() and not any((path / name).exists() for name in (MANIFEST, "pyvenv.cfg")):
        for entry in path.iterdir():
            if not entry.name.startswith(".") and entry.name != "__pycache__":
                yield from _files_in(entry)


def _within(path: Path) -> str:
    """Returns where a file of this machine lies in the mirror."""
    return Path(*path.parts[1:]).as_posix()


def _link_the_rest(mirror: Path) -> None:
    """Gives each folder of the mirror a link to whatever else its original holds."""
    for folder in [path for path in mirror.rglob("*") if path.is_dir()]:
        with contextlib.suppress(OSError):
            original = Path(mirror.anchor, folder.relative_to(mirror))
            for entry in original.iterdir():
                if entry.name != "__pycache__" and not (folder / entry.name).exists():
                    (folder / entry.name).symlink_to(entry)
