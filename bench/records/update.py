"""News of a trial, on its way from a worker to MLflow and the terminal."""

from collections.abc import Sequence
from typing import NamedTuple

from ...experiments.trials import Trial

Row = dict[str, float]
"""An epoch's metrics, with its `epoch` and its `timestamp` in milliseconds."""


class Update(NamedTuple):
    """Its rows are already in a checkpoint, and may have been reported before."""

    trial: Trial
    rows: list[Row]
    status: str = "RUNNING"
    cause: str = ""
    details: str = ""
    cpu: str = ""
    cautions: Sequence[str] = ()
