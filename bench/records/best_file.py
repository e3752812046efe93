"""The experiment file that a search writes. Once a user has edited it, it is theirs."""

import hashlib
import itertools
from pathlib import Path
from typing import Any

from ...experiments.reading import yaml_text
from .files import replacing

BEST = "best.yaml"


def write_best(folder: Path, content: dict[str, Any]) -> Path:
    """Writes best.yaml, or if that has been edited best-2.yaml, and so on. Returns the path."""
    body = yaml_text(content).encode()
    remove_best(folder)
    names = itertools.chain([BEST], (f"best-{number}.yaml" for number in itertools.count(2)))
    path = next(folder / name for name in names if not (folder / name).exists())
    with replacing(path) as draft:
        draft.write_bytes(_first_line(body) + body)
    return path


def remove_best(folder: Path) -> None:
    """Deletes what an earlier search wrote, unless it has been edited."""
    for path in (*folder.glob(BEST), *folder.glob("best-[0-9]*.yaml")):
        first_line, line_break, body = path.read_bytes().partition(b"\n")
        if first_line + line_break == _first_line(body):
            path.unlink()


def _first_line(body: bytes) -> bytes:
    checksum = hashlib.sha256(body).hexdigest()[:12]
    return f"# From barrierbench tune, which tells an edited file by this: {checksum}\n".encode()
