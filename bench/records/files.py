"""Writing to an output folder: one process at a time, and each file whole or not at all."""

import contextlib
import uuid
from collections.abc import Iterator
from pathlib import Path

import filelock

from ...common.inputs import InputError

_RECORDS_LOCK = ".records-lock"


@contextlib.contextmanager
def locked(folder: Path, name: str = ".lock") -> Iterator[None]:
    """Holds the folder, or raises if it is held. The system lets go if the process dies."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = filelock.FileLock(folder / name)
        lock.acquire(blocking=False)
    except filelock.Timeout:
        raise InputError(f"{folder} is in use by another barrierbench process") from None
    except OSError as error:
        raise InputError(f"cannot write to {folder}: {error.strerror}") from None
    try:
        yield
    finally:
        lock.release()


@contextlib.contextmanager
def locked_for_training(folder: Path) -> Iterator[None]:
    """Holds the folder and its records. It waits for a `report` or a `ui` that has the records."""
    with locked(folder), filelock.FileLock(folder / _RECORDS_LOCK):
        yield


@contextlib.contextmanager
def records_if_free(folder: Path) -> Iterator[bool]:
    """Holds the journals and their mirror, unless a `run` does. Gives whether it holds them."""
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(locked(folder, _RECORDS_LOCK))
        except InputError:
            is_free = False
        else:
            is_free = True
        yield is_free


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Gives a draft to write to, which then takes the file's place in one step."""
    draft = path.with_name(f".{uuid.uuid4().hex}-{path.name}")
    try:
        yield draft
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)
