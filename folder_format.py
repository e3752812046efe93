"""The files of an output folder, and its manifest as plain data, for training and analysis."""

import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .inputs import InputError
from .old_formats import upgraded_cell
from .plain_data import from_json

FORMAT = 4
"""The version of the folder's layout, of `study.json` and of the checkpoints."""
MANIFEST, DATABASE = "study.json", "mlflow.db"
METRICS, OUTCOMES = "metrics.csv.gz", "outcomes.json"
"""Copies of what MLflow holds. With the manifest they are all that a report needs."""
STRESS, STARTS = "stress.csv", "starts"


def read_manifest(folder: Path) -> dict[str, Any]:
    """What `study.json` holds, in today's format."""
    path = folder / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder} is not an output folder of `run`: it has no {MANIFEST}")
    with naming_damage(folder):
        saved = from_json(path.read_bytes())
        if (version := saved.pop("format")) not in range(1, FORMAT + 1):
            raise InputError(
                f"{path} has format {version}, and this barrierbench reads up to {FORMAT}: upgrade "
                "barrierbench"
            )
        return saved | {"cells": [upgraded_cell(cell, version) for cell in saved["cells"]]}


@contextlib.contextmanager
def naming_damage(folder: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{folder / MANIFEST} is damaged: {cause}") from None
