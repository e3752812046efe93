"""The user's own modules behind a trial, found by following import statements."""

import ast
import hashlib
import importlib.util
import re
import site
import sys
import sysconfig
from collections.abc import Iterable, Iterator
from pathlib import Path

from ..envs.adapters.other_python.batch import module_folders

_LIBRARIES = "barrierbench", "ray"
"""A name such as `ray.rllib.algorithms.sac:SAC` does not make these the user's."""
_SEPARATOR = "-"
"""It stands between the two hashes of a digest."""


def find_modules_in(*folders: Path) -> None:
    """Lets `module:attribute` name modules in these folders and in the working directory."""
    for folder in (*folders, Path.cwd()):
        # At the end, so that a stray `random.py` there cannot stand in for a library.
        if str(folder) not in sys.path:
            sys.path.append(str(folder))
    # A task that runs in another Python is looked for in these.
    for folder in folders:
        if folder not in module_folders:
            module_folders.append(folder)


def modules_named(*names: str) -> list[str]:
    """Returns the modules in `module:attribute`, `module:Name-v0` and `ppo+module:attribute`."""
    parts = [part for name in names for part in name.split("+")]
    return sorted({part.partition(":")[0] for part in parts if ":" in part})


def is_installed(path: Path) -> bool:
    """Returns whether a file belongs to an installed package or to the standard library."""
    folders = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    return any(path.resolve().is_relative_to(Path(folder).resolve()) for folder in folders)


def digests(named: Iterable[str], also_local: Iterable[str] = ()) -> dict[str, str]:
    """Returns a digest of each of the user's modules, which shows later whether it has changed.

    A digest has two hashes: one of the source, and one that leaves out comments and layout.

    Args:
        named: The modules that an experiment names. Those that they import count too.
        also_local: Further modules, which count unless they are installed.
    """
    by_module = {}
    for module, source in sorted(_sources(named, also_local).items()):
        source_hash = _hash(source.replace(b"\r\n", b"\n"))
        statements_hash = _hash(_statements(source))
        by_module[module] = source_hash + _SEPARATOR + statements_hash
    return by_module


def is_same_code(first: str, second: str) -> bool:
    """Returns whether two digests agree in their source, or else in their statements."""
    # Folders of formats 1 to 3 have only the first hash.
    hashes = zip(first.split(_SEPARATOR), second.split(_SEPARATOR), strict=False)
    return any(first_hash == second_hash for first_hash, second_hash in hashes)


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _statements(source: bytes) -> bytes:
    """Returns the source without its comments, in a standard layout."""
    try:
        return ast.unparse(ast.parse(source)).encode(errors="backslashreplace")
    except (SyntaxError, ValueError):
        return source


def reads_attribute(named: Iterable[str], attribute: str) -> str | None:
    """Returns the first of the user's modules that has `.attribute` in its code, or None."""
    for module, source in _sources(named).items():
        for node in _nodes(source):
            if isinstance(node, ast.Attribute) and node.attr == attribute:
                return module
    return None


def paths_in_source(source: bytes) -> Iterator[str]:
    """Yields each string of a module as a pattern for the files that it may name.

    A * stands for what the module computes, as in an f-string, at a `{}` or before a bare suffix.
    """
    for node in _nodes(source):
        if isinstance(node, ast.JoinedStr):
            pattern = ""
            for part in node.values:
                pattern += str(part.value) if isinstance(part, ast.Constant) else "*"
            yield pattern
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            is_suffix = re.fullmatch(r"\.\w+", node.value)
            yield f"*{node.value}" if is_suffix else node.value.replace("{}", "*")


def texts_in(value: object) -> Iterator[str]:
    """Yields each text in a value, however deep in its lists and mappings."""
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict):
        yield from texts_in(list(value.values()))
    elif isinstance(value, list):
        for item in value:
            yield from texts_in(item)


def changed_since(recorded: dict[str, str]) -> list[str]:
    """Returns the modules whose code is no longer what their `recorded` digests say."""
    now = digests(recorded)
    return [
        name for name, digest in recorded.items() if not is_same_code(now.get(name, ""), digest)
    ]


def _sources(named: Iterable[str], also_local: Iterable[str] = ()) -> dict[str, bytes]:
    """Returns the source of these modules, and of all the user's modules that they import.

    An installed package counts as the user's only if it is named.
    """
    pending = list(named)
    named_packages = {module.partition(".")[0] for module in pending}
    pending += also_local
    sources: dict[str, bytes] = {}
    seen = set()
    while pending:
        module = pending.pop()
        if module in seen:
            continue
        seen.add(module)
        # Importing a module also runs the package that it is in.
        parent = module.rpartition(".")[0]
        if parent:
            pending.append(parent)

        top_package = module.partition(".")[0]
        file = _file_of(module)
        if file is None or top_package in _LIBRARIES:
            continue
        if top_package in named_packages or not is_installed(file):
            sources[module] = file.read_bytes()
            package = module if file.stem == "__init__" else parent
            pending += _imports(sources[module], package)
    return sources


def _file_of(module: str) -> Path | None:
    """Returns a module's file without importing anything, or None if it has none."""
    top, *rest = module.split(".")
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    if not rest:
        return Path(spec.origin) if spec.has_location and spec.origin else None
    # `find_spec` would import the package of a submodule, so we look in its folders ourselves.
    for folder in spec.submodule_search_locations or ():
        stem = Path(folder, *rest)
        for file in (stem / "__init__.py", stem.with_suffix(".py")):
            if file.is_file():
                return file
    return None


def _imports(source: bytes, package: str) -> Iterator[str]:
    """Yields each name that a module of this package imports, which may be a module itself."""
    for node in _nodes(source):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            relative_name = "." * node.level + (node.module or "")
            try:
                origin = importlib.util.resolve_name(relative_name, package)
            except ImportError:
                continue  # It has more dots than there are packages above it.
            yield from (f"{origin}.{alias.name}" for alias in node.names)


def _nodes(source: bytes) -> Iterator[ast.AST]:
    """Returns every node of a module's syntax tree."""
    try:
        return ast.walk(ast.parse(source))
    except (SyntaxError, ValueError):
        return iter(())  # An extension module, or one that fails when it is imported.
