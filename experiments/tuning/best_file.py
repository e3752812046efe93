"""The experiment file that a search writes. Once a user has edited it, it is theirs.

Its first line holds a checksum of its name and its content, which shows whether it has been edited.
"""

import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ..reading import yaml_text

BEST = "best.yaml"

WriteFile = Callable[[Path, bytes], object]
"""Gives a file this content."""


def write_best(folder: Path, content: dict[str, Any], write: WriteFile) -> Path:
    """Writes best.yaml, or if that has been edited best-2.yaml, and so on. Returns the path."""
    path = folder / BEST
    number = 1
    while path.exists() and not _is_unedited(path):
        number += 1
        path = folder / f"best-{number}.yaml"
    body = yaml_text(content).encode()
    write(path, _first_line(path.name, body) + body)
    remove_best(folder, keep=path)
    return path


def remove_best(folder: Path, keep: Path | None = None) -> None:
    """Deletes what an earlier search wrote, unless it has been edited, copied or renamed."""
    for path in folder.glob("best*.yaml"):
        if path != keep and _is_unedited(path):
            path.unlink()


def _is_unedited(path: Path) -> bool:
    first_line, line_break, body = path.read_bytes().partition(b"\n")
    return first_line + line_break == _first_line(path.name, body)


def _first_line(name: str, body: bytes) -> bytes:
    checksum = hashlib.sha256(os.fsencode(name) + body).hexdigest()[:12]
    line = f"# From barrierbench tune, which leaves it alone once you edit it. {checksum}\n"
    return line.encode()
