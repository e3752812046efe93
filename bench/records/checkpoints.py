"""A trial's checkpoints, on a disk or in a bucket: a NumPy archive each, with no pickles."""

import contextlib
import functools
import io
import json
import re
import uuid
import zipfile
from typing import Any

import numpy as np
from pyarrow import fs

from ...experiments.secrets import escaped, hide, public
from ...inputs import InputError

_KEPT = 2
"""The older one stands in if the newest turns out damaged."""
_BUCKETS = {"s3", "gcs"}
"""There an object appears whole or not at all, and moving one would copy it."""
_NAME = re.compile(r"epoch-\d{6}\.npz")


def open_storage(location: str) -> tuple[fs.FileSystem, str]:
    return _open_uri(location) if "://" in location else (fs.LocalFileSystem(), location)


@functools.cache
def _open_uri(uri: str) -> tuple[fs.FileSystem, str]:
    try:
        return fs.FileSystem.from_uri(escaped(uri))
    except (OSError, ValueError) as error:
        public(uri)
        raise OSError(hide(str(error))) from None


def storage_error(location: str, action: str, error: Exception) -> InputError:
    where = public(location)
    denied = re.search("ACCESS_DENIED|403|credential", str(error)) and where == location
    hint = ". The folder keeps no keys: give --storage again, or set them in the environment"
    return InputError(
        f"cannot {action} the storage {where}: {hide(str(error))}{hint if denied else ''}"
    )


class Checkpoints:
    def __init__(self, root: str, trial_key: str) -> None:
        self._files, path = open_storage(root)
        self._folder = f"{path}/{trial_key}"
        self._damaged: set[str] = set()

    def save(self, epoch: int, state: dict[str, Any]) -> None:
        arrays: dict[str, Any] = {}
        tree = json.dumps(_pack(state, arrays)).encode()
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, tree=np.frombuffer(tree, np.uint8), **arrays)

        name = f"epoch-{epoch:06}.npz"
        if self._files.type_name in _BUCKETS:
            self._write(name, buffer.getvalue())
        else:
            self._files.create_dir(self._folder)
            self._write(draft := f"draft-{uuid.uuid4().hex}", buffer.getvalue())
            self._files.move(f"{self._folder}/{draft}", f"{self._folder}/{name}")

        # Newer ones stay, unless we found them damaged: this may be a worker that was cut off, and
        # whose trial has long gone on elsewhere.
        self._damaged.discard(name)
        kept = [saved for saved in self._newest_first() if saved not in self._damaged][:_KEPT]
        for other in self._names():
            if other not in kept and (_NAME.fullmatch(other) or other.startswith("draft-")):
                with contextlib.suppress(FileNotFoundError):
                    self._files.delete_file(f"{self._folder}/{other}")

    def load(self) -> dict[str, Any] | None:
        """The newest checkpoint that is whole. The archive's checksums tell."""
        for name in self._newest_first():
            with self._files.open_input_stream(f"{self._folder}/{name}") as file:
                content = io.BytesIO(file.read())
            damage = zipfile.BadZipFile, EOFError, KeyError, ValueError, OSError, RuntimeError
            with contextlib.suppress(*damage), np.load(content) as arrays:
                return _unpack(json.loads(arrays["tree"].tobytes()), arrays)
            self._damaged.add(name)
        return None

    def delete(self) -> None:
        if self._names():
            self._files.delete_dir(self._folder)

    def exist(self) -> bool:
        return bool(self._newest_first())

    def history(self) -> list[dict[str, float]]:
        """The metrics of every epoch so far."""
        saved = self.load()
        return json.loads(saved["history"]) if saved else []

    def _write(self, name: str, content: bytes) -> None:
        with self._files.open_output_stream(f"{self._folder}/{name}") as file:
            file.write(content)

    def _names(self) -> list[str]:
        selector = fs.FileSelector(self._folder, allow_not_found=True)
        return [info.base_name for info in self._files.get_file_info(selector)]

    def _newest_first(self) -> list[str]:
        return sorted(filter(_NAME.fullmatch, self._names()), reverse=True)


def _pack(value: Any, arrays: dict[str, Any]) -> Any:
    """JSON for a state, with its arrays moved to `arrays`. Dicts keep keys that are not text."""
    if isinstance(value, dict):
        return {"dict": [[key, _pack(item, arrays)] for key, item in value.items()]}
    if isinstance(value, list | tuple):
        return [_pack(item, arrays) for item in value]
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic):
        return value.item()
    arrays[name := f"array{len(arrays)}"] = np.asarray(value)
    return {"array": name}


def _unpack(value: Any, arrays: Any) -> Any:
    if isinstance(value, list):
        return [_unpack(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        return arrays[value["array"]]
    return {key: _unpack(item, arrays) for key, item in value["dict"]}
