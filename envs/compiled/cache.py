"""Kernels' machine code on disk, in a file that is named by all that went into it.

Numba's own cache misses an edit to a callee in another file, which here would leave an override
checking an old barrier.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import sys
import tempfile
import uuid
import warnings
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize

from .fingerprint import fingerprint

_TOOLS = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
_CHECKSUM = hashlib.sha256().digest_size


@functools.cache
def cache_folder() -> Path | None:
    """The first of the usual places that can be written to. Without one, nothing is kept."""
    homes = numba.config.CACHE_DIR, os.environ.get("XDG_CACHE_HOME")
    places = [Path(home, "barrierbench") for home in homes if home]
    with contextlib.suppress(RuntimeError):
        places.append(Path.home() / ".cache" / "barrierbench")
    for place in (*places, Path(__file__).with_name("__pycache__")):
        with contextlib.suppress(OSError):
            place.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=place).close()
            return place
    warnings.warn(
        "no folder can hold compiled kernels, so every process compiles its own: "
        "set NUMBA_CACHE_DIR to one that you can write to",
        stacklevel=1,
    )
    return None


class KernelCache(caching.NullCache):
    has_missed = False
    """Whether this process has had to compile any kernel."""

    def __init__(self, kernel: Any) -> None:
        self._kernel = kernel

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        try:
            content = path.read_bytes() if (path := self._path(sig, target_context)) else b""
        except OSError:
            return None
        checksum, payload = content[:_CHECKSUM], content[_CHECKSUM:]
        if hashlib.sha256(payload).digest() != checksum:
            return None
        return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))

    def save_overload(self, sig: Any, result: Any) -> None:
        path, KernelCache.has_missed = self._path(sig, result.target_context), True
        # Such code holds addresses that are good in this process only.
        if path is None or result.lifted or result.library.has_dynamic_globals:
            return
        payload, draft = serialize.dumps(result._reduce()), path.with_name(uuid.uuid4().hex)
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _path(self, sig: Any, target_context: Any) -> Path | None:
        # Also without a folder: this is the moment at which Numba reads the kernel's constants.
        processor, checks = target_context.codegen().magic_tuple(), numba.config.BOUNDSCHECK
        key = fingerprint(self._kernel, str(sig), processor, checks, _TOOLS)
        folder = cache_folder()
        return folder / f"{self._kernel.__name__.strip('<>')}-{key}" if folder else None
