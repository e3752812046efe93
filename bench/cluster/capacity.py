"""Whether this machine has the memory for some trials."""

import contextlib
from collections.abc import Iterable
from pathlib import Path

import psutil

from ...common.folder_format import Cell
from ...common.inputs import InputError
from ...experiments.memory import largest_need

_LIMITS_OF_CONTAINER = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def memory_here() -> int:
    """Returns this machine's memory in bytes, or its container's limit if that is lower."""
    limits = [psutil.virtual_memory().total]
    for path in _LIMITS_OF_CONTAINER:
        # Without a limit the file is missing, or says "max".
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return min(limits)


def require_memory(cells: Iterable[Cell]) -> None:
    """Raises if a trial of one of these cells could not fit, even with the machine to itself."""
    problem = largest_need(cells).problem_with(memory_here())
    if problem:
        raise InputError(f"this machine {problem}")
