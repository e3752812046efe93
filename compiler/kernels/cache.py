"""Kernels' machine code on disk, in a file that is named by all that went into it.

Numba's own cache misses an edit to a callee in another file, which here would leave an override
checking an old barrier.
"""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
import uuid
import warnings
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np

from .fingerprint import fingerprint

_TOOLS = sys.version_info[:2], numba.__version__, llvmlite.__version__, np.__version__
_OUR_COMPILER = [
    hashlib.sha256(Path(__file__).with_name(name).read_bytes()).hexdigest()
    for name in ("fingerprint.py", "jit.py", "numba_internals.py", "powers.py")
]
"""These files decide how every kernel is compiled, although no kernel calls them."""
_CHECKSUM = hashlib.sha256().digest_size


@functools.cache
def cache_folder() -> Path | None:
    """Returns the first of the usual places that can be written to, or None."""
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


class KernelFiles:
    """One kernel's files. `variant` is what else decides its code, such as the argument types."""

    has_missed = False
    """Whether this process has had to compile any kernel."""

    def __init__(self, kernel: Any, *variant: Any) -> None:
        # Also without a folder: this is the moment at which Numba reads the kernel's constants.
        key = fingerprint(kernel, *variant, numba.config.BOUNDSCHECK, _TOOLS, *_OUR_COMPILER)
        self.name = f"{kernel.__name__.strip('<>')}_{key}"
        self._folder = cache_folder()

    def read(self) -> bytes | None:
        """Returns the machine code, or None if its file is missing or damaged."""
        if self._folder is not None:
            with contextlib.suppress(OSError):
                content = (self._folder / self.name).read_bytes()
                payload = content[_CHECKSUM:]
                if hashlib.sha256(payload).digest() == content[:_CHECKSUM]:
                    return payload
        KernelFiles.has_missed = True
        return None

    def write(self, payload: bytes) -> None:
        """Stores the machine code. It is renamed into place, so no process reads half a file."""
        if self._folder is None:
            return
        draft = self._folder / uuid.uuid4().hex
        with contextlib.suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(self._folder / self.name)
            finally:
                draft.unlink(missing_ok=True)
