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


def find_modules_in(*folders: Path) -> None:
    """Let `module:attribute` name modules in these folders and the working directory."""
    # At the end, so that a stray `random.py` there cannot stand in for a library.
    sys.path += [str(f) for f in dict.fromkeys((*folders, Path.cwd())) if str(f) not in sys.path]
    module_folders.extend(folder for folder in folders if folder not in module_folders)


def modules_named(*names: str) -> list[str]:
    """The modules in `module:attribute`, `module:Name-v0` and `learner+module:attribute`."""
    parts = (part for name in names for part in name.split("+"))
    return sorted({part.partition(":")[0] for part in parts if ":" in part})


def is_installed(path: Path) -> bool:
    folders = [*site.getsitepackages(), site.getusersitepackages(), sysconfig.get_path("stdlib")]
    return any(path.resolve().is_relative_to(Path(folder).resolve()) for folder in folders)


def digests(named: Iterable[str], also_local: Iterable[str] = ()) -> dict[str, str]:
    """For each module, a hash of its source, and one that leaves out comments and layout."""
    return {
        module: _hash(source.replace(b"\r\n", b"\n")) + _SEPARATOR + _hash(_statements(source))
        for module, source in sorted(_sources(named, also_local).items())
    }


def is_same_code(first: str, second: str) -> bool:
    """For two of those digests. Folders of formats 1 to 3 have only the hash of the source."""
    return any(map(str.__eq__, first.split(_SEPARATOR), second.split(_SEPARATOR)))


def _hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def _statements(source: bytes) -> bytes:
    try:
        return ast.unparse(ast.parse(source)).encode(errors="backslashreplace")
    except (SyntaxError, ValueError):
        return source


def reads_attribute(named: Iterable[str], attribute: str) -> str | None:
    """The first of the modules that has `.attribute` in its code."""
    for module, source in _sources(named).items():
        if any(isinstance(n, ast.Attribute) and n.attr == attribute for n in _nodes(source)):
            return module
    return None


def paths_in_source(source: bytes) -> Iterator[str]:
    """Patterns for the files that a module may read: its strings, with * for what it computes."""
    for node in _nodes(source):
        if isinstance(node, ast.JoinedStr):
            parts = (str(p.value) if isinstance(p, ast.Constant) else "*" for p in node.values)
            yield "".join(parts)
        elif isinstance(node, ast.Constant) and isinstance(node.value, str):
            is_suffix = re.fullmatch(r"\.\w+", node.value)
            yield f"*{node.value}" if is_suffix else node.value.replace("{}", "*")


def texts_in(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from texts_in(item)


def changed_since(recorded: dict[str, str]) -> list[str]:
    """The modules that would be imported with another source than the one that was hashed."""
    now = digests(recorded)
    return [
        name for name, digest in recorded.items() if not is_same_code(now.get(name, ""), digest)
    ]


def _sources(named: Iterable[str], also_local: Iterable[str] = ()) -> dict[str, bytes]:
    """The source of these modules, and of all the user's modules that they import.

    An installed package counts as the user's only if it is named.
    """
    pending = list(named)
    packages = {module.partition(".")[0] for module in pending}
    pending += also_local
    sources: dict[str, bytes] = {}
    seen = set()
    while pending:
        if (module := pending.pop()) in seen:
            continue
        seen.add(module)
        top = module.partition(".")[0]
        file = _file_of(module)
        pending += filter(None, [module.rpartition(".")[0]])
        if file and top not in _LIBRARIES and (top in packages or not is_installed(file)):
            sources[module] = file.read_bytes()
            package = module if file.stem == "__init__" else module.rpartition(".")[0]
            pending += _imports(sources[module], package)
    return sources


def _file_of(module: str) -> Path | None:
    """A module's file, found without importing anything."""
    top, *rest = module.split(".")
    try:
        spec = importlib.util.find_spec(top)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    if not rest:
        return Path(spec.origin) if spec.has_location and spec.origin else None
    stems = [Path(folder, *rest) for folder in spec.submodule_search_locations or ()]
    files = (file for stem in stems for file in (stem / "__init__.py", stem.with_suffix(".py")))
    return next(filter(Path.is_file, files), None)


def _imports(source: bytes, package: str) -> Iterator[str]:
    for node in _nodes(source):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            above = package.split(".")[: package.count(".") + 2 - node.level] if node.level else []
            if base := ".".join(filter(None, [*above, node.module])):
                yield from (f"{base}.{alias.name}" for alias in node.names)


def _nodes(source: bytes) -> Iterator[ast.AST]:
    try:
        return ast.walk(ast.parse(source))
    except (SyntaxError, ValueError):
        return iter(())  # An extension module, or one that fails when it is imported.
