"""News of a trial, on its way from a worker to MLflow and the terminal."""

from collections.abc import Sequence
from typing import NamedTuple

from ...algos.gap import GAP_METRICS
from ...experiments.trials import Trial

Row = dict[str, float]
"""An epoch's metrics, with its `epoch` and its `timestamp` in milliseconds."""
PLACING = frozenset({"epoch", "timestamp"})
OF_LAST_EPOCH = GAP_METRICS | {
    f"{prefix}_{name}"
    for prefix in ("aided", "unaided")
    for name in ("reward", "unsafe_rate", "override_rate", "chatter")
}


class Update(NamedTuple):
    """Its rows are already in a checkpoint, and may have been reported before."""

    trial: Trial
    rows: list[Row]
    status: str = "RUNNING"
    cause: str = ""
    details: str = ""
    cpu: str = ""
    cautions: Sequence[str] = ()
