"""Saved states, on a disk or in a bucket: a NumPy archive each, with no pickles."""

import contextlib
import functools
import io
import json
import re
import uuid
import zipfile
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from pyarrow import fs

from ...common.inputs import InputError
from ...common.secrets import escaped, hide, public

_BUCKETS = {"s3", "gcs"}
"""There an object appears whole or not at all, and moving one would copy it."""
_NAME = re.compile(r"epoch-(?P<epoch>\d{6})(-(?P<writer>\w+))?\.npz")


def open_storage(location: str) -> tuple[fs.FileSystem, str]:
    """Returns the file system of a path or a URI, and the path within it."""
    if "://" in location:
        return _open_uri(location)
    return fs.LocalFileSystem(), location


@functools.cache
def _open_uri(uri: str) -> tuple[fs.FileSystem, str]:
    try:
        return fs.FileSystem.from_uri(escaped(uri))
    except ValueError as error:
        # To its callers, a malformed URI is one more storage that cannot be opened.
        raise OSError(str(error)) from None


def storage_error(location: str, action: str, error: Exception) -> InputError:
    """Returns the error for a storage that cannot be used, as in "cannot read the storage"."""
    message = f"cannot {action} the storage {location}: {error}"
    # PyArrow has no type or number for a refused key, so this says what else may be wrong.
    if "://" in location and public(location) == location:
        message += (
            ". If it needs keys, the folder keeps none: give --storage again, or set them in the "
            "environment"
        )
    # `load_policy` raises this in a user's program, where no terminal of ours filters it.
    return InputError(hide(message))


class Archive(NamedTuple):
    """The file of one saved state."""

    epoch: int
    name: str


class Archives:
    """The states that have been saved under one key.

    A storage outside the output folder may also serve copies of that folder, of which nobody knows.
    So each `run` there is a *writer* with a name of its own, which its files carry. A folder sees
    only the files of the writers that its manifest lists, and a writer changes only its own.
    """

    def __init__(self, root: str, key: str, writers: Sequence[str] = ()) -> None:
        """Opens the storage.

        Args:
            root: Its path or URI.
            key: The name of the folder in it, such as a trial's key.
            writers: The study's writers, with the present one last. There are none where the
                storage is inside the output folder.
        """
        self._files, path = open_storage(root)
        self._folder = f"{path}/{key}"
        # None stands for the files that name no writer.
        self._writers = [None, *writers]
        self._suffix = f"-{writers[-1]}" if writers else ""

    def save(self, epoch: int, state: dict[str, Any]) -> Archive:
        """Writes a state of nested dicts, lists, numbers and arrays, whole or not at all."""
        arrays: dict[str, Any] = {}
        tree = json.dumps(_pack(state, arrays)).encode()
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, tree=np.frombuffer(tree, np.uint8), **arrays)

        archive = Archive(epoch, self._own_name(epoch))
        if self._files.type_name in _BUCKETS:
            self._write(archive.name, buffer.getvalue())
            return archive
        self._files.create_dir(self._folder)
        draft_prefix = f"draft{self._suffix}-"
        draft = draft_prefix + uuid.uuid4().hex
        self._write(draft, buffer.getvalue())
        self._files.move(f"{self._folder}/{draft}", f"{self._folder}/{archive.name}")
        # A process that was killed while it wrote has left its draft.
        for name in self._names():
            if name.startswith(draft_prefix):
                self._delete(name)
        return archive

    def load(self, archive: Archive) -> dict[str, Any] | None:
        """Returns the state, or None if the archive's checksums show that it is damaged."""
        with self._files.open_input_stream(f"{self._folder}/{archive.name}") as file:
            content = io.BytesIO(file.read())
        damage = zipfile.BadZipFile, EOFError, KeyError, ValueError, OSError, RuntimeError
        with contextlib.suppress(*damage), np.load(content) as arrays:
            return _unpack(json.loads(arrays["tree"].tobytes()), arrays)
        return None

    def newest_first(self) -> list[Archive]:
        """Returns the archives that this folder sees. At one epoch, the later writer's is newer."""
        found = []
        for name in self._names():
            parts = _NAME.fullmatch(name)
            if parts and parts["writer"] in self._writers:
                writer_index = self._writers.index(parts["writer"])
                found.append((int(parts["epoch"]), writer_index, name))
        return [Archive(epoch, name) for epoch, _, name in sorted(found, reverse=True)]

    def own(self) -> list[Archive]:
        """Returns the archives that the present writer may delete, the newest first."""
        return [found for found in self.newest_first() if found.name == self._own_name(found.epoch)]

    def delete(self, archive: Archive) -> None:
        self._delete(archive.name)

    def delete_all(self) -> None:
        if self._names():
            self._files.delete_dir(self._folder)

    def _own_name(self, epoch: int) -> str:
        return f"epoch-{epoch:06}{self._suffix}.npz"

    def _write(self, name: str, content: bytes) -> None:
        with self._files.open_output_stream(f"{self._folder}/{name}") as file:
            file.write(content)

    def _delete(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            self._files.delete_file(f"{self._folder}/{name}")

    def _names(self) -> list[str]:
        selector = fs.FileSelector(self._folder, allow_not_found=True)
        return [info.base_name for info in self._files.get_file_info(selector)]


def _pack(value: Any, arrays: dict[str, Any]) -> Any:
    """Returns a state as JSON data, with its arrays moved to `arrays`. Keys need not be text."""
    if isinstance(value, dict):
        return {"dict": [[key, _pack(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_pack(item, arrays) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    name = f"array{len(arrays)}"
    arrays[name] = np.asarray(value)
    return {"array": name}


def _unpack(value: Any, arrays: Any) -> Any:
    """Returns the state that `_pack` was given."""
    if isinstance(value, list):
        return [_unpack(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    return {key: _unpack(item, arrays) for key, item in value["dict"]}
