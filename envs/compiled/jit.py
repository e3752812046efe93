"""The `kernel` decorator: Numba compilation with a cache that follows the source."""

import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

import filelock
import numba
from numba.core import caching

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, with IEEE arithmetic: no fastmath, and x / 0 does not raise."""
    compiled = numba.njit(error_model="numpy", forceinline=True)(function)
    if not numba.config.DISABLE_JIT:
        compiled._cache = _SharedCache(function)
    return cast(Function, compiled)


@functools.cache
def _source_digest(folder: Path) -> str:
    """A hash of every kernel that one in `folder` may call: beside it, above it, or a system's."""
    folders = {folder, folder.parent, folder.parent / "networks"} - {Path(__file__).parents[2]}
    files = sorted(
        {*Path(__file__).parents[1].rglob("*.py"), *(f for d in folders for f in d.glob("*.py"))}
    )
    sources = (file.read_bytes() for file in files)
    return hashlib.sha256(b"".join(s for s in sources if b"@kernel" in s)).hexdigest()[:16]


class _ByContent(caching.UserWideCacheLocator):
    """Numba's own cache misses an edit to a callee in another file, which here would leave an
    override checking an old barrier. Naming the folder by content also lets each new copy of the
    code on a cluster node reuse the machine code."""

    def __init__(self, py_func: Callable[..., Any], py_file: str) -> None:
        super().__init__(py_func, py_file)
        home = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
        root = Path(numba.config.CACHE_DIR or home) / "barrierbench"
        folder = Path(py_file).parent
        self._cache_path = str(root / f"{py_func.__module__}-{_source_digest(folder)}")


class _Implementation(caching.CompileResultCacheImpl):
    _locator_classes: ClassVar = [_ByContent, caching.InTreeCacheLocator]


class _SharedCache(caching.FunctionCache):
    _impl_class = _Implementation

    def save_overload(self, sig: Any, data: Any) -> None:
        # Two trials that compile one kernel for different systems would claim the same file.
        with filelock.FileLock(Path(self.cache_path) / "lock"):
            super().save_overload(sig, data)
