"""A trial's checkpoints, on a disk or in a bucket: a NumPy archive each, with no pickles."""

import contextlib
import io
import json
import re
import uuid
import zipfile
from pathlib import Path
from typing import Any

import numpy as np
from pyarrow import fs

_KEPT = 2
"""The older one stands in if the newest turns out damaged."""
_NAME = re.compile(r"epoch-\d{6}\.npz")


def open_storage(location: str) -> tuple[fs.FileSystem, str]:
    if "://" in location:
        return fs.FileSystem.from_uri(location)
    return fs.LocalFileSystem(), Path(location).as_posix()


class Checkpoints:
    def __init__(self, root: str, trial_key: str) -> None:
        self._files, path = open_storage(root)
        self._folder = f"{path}/{trial_key}"

    def save(self, epoch: int, state: dict[str, Any]) -> None:
        arrays: dict[str, Any] = {}
        tree = json.dumps(_pack(state, arrays)).encode()
        buffer = io.BytesIO()
        np.savez(buffer, allow_pickle=False, tree=np.frombuffer(tree, np.uint8), **arrays)

        self._files.create_dir(self._folder)
        draft, name = f"{self._folder}/draft-{uuid.uuid4().hex}", f"epoch-{epoch:06}.npz"
        with self._files.open_output_stream(draft) as file:
            file.write(buffer.getvalue())
        self._files.move(draft, f"{self._folder}/{name}")

        # Any that are newer than this one could not be read, or we would have started from them.
        kept = [saved for saved in self._newest_first() if saved <= name][:_KEPT]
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
        return None

    def exist(self) -> bool:
        return bool(self._newest_first())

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
