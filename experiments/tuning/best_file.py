"""The experiment file that a search writes. Once a user has edited it, it is theirs."""

import hashlib
import itertools
import os
from pathlib import Path
from typing import Any

from ...bench.records.files import replacing
from ..reading import yaml_text

BEST = "best.yaml"


def write_best(folder: Path, content: dict[str, Any]) -> Path:
    """Writes best.yaml, or if that has been edited best-2.yaml, and so on. Returns the path."""
    body = yaml_text(content).encode()
    names = itertools.chain([BEST], (f"best-{number}.yaml" for number in itertools.count(2)))
    paths = (folder / name for name in names)
    path = next(path for path in paths if not path.exists() or _is_unedited(path))
    with replacing(path) as draft:
        draft.write_bytes(_first_line(path.name, body) + body)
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
    return (
        f"# From barrierbench tune, which leaves it alone once you edit it. {checksum}\n".encode()
    )
