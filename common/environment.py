"""Environment variables, changed for a while."""

import contextlib
import os
from collections.abc import Iterator, Mapping

FIXED_HASH_SEED = {"PYTHONHASHSEED": "0"}
"""For every process of ours that steps a task. Python otherwise hashes text differently in each
process, so a task that goes through a set of names would not repeat from its seed."""


def set_variables(values: Mapping[str, str | None]) -> None:
    """Sets environment variables, and unsets those whose value is None."""
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value


@contextlib.contextmanager
def environment(values: Mapping[str, str | None]) -> Iterator[dict[str, str | None]]:
    """Sets variables inside the block. Gives what they were before, with None for unset."""
    before = {name: os.environ.get(name) for name in values}
    set_variables(values)
    try:
        yield before
    finally:
        set_variables(before)
