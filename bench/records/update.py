"""An update on a trial, on its way from a worker to MLflow and the terminal."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...algos.clock import Clock
from ...algos.gap import GAP_METRICS
from ...experiments.trials import Trial

Row = dict[str, float]
"""An epoch's metrics, with its `epoch` and its `timestamp` in milliseconds."""
PLACING = frozenset({"epoch", "timestamp"})
MEAN_TIMES = {f"mean_{name}": name for name in (*Clock().collect(), "time_other", "time_epoch")}
"""The metrics that describe a whole run, each with the epochs' metric whose mean it is."""
FINALS = {"final/reward": "episode_reward", "final/cost": "episode_cost"}
"""Likewise for its final values, which MLflow gets with each report."""
OF_LAST_EPOCH = GAP_METRICS | {
    f"{prefix}_{name}"
    for prefix in ("aided", "unaided")
    for name in ("reward", "unsafe_rate", "override_rate", "chatter")
}


class Update(NamedTuple):
    """A trial's new epochs and its status. The rows are in a checkpoint, and may be repeats."""

    trial: Trial
    rows: list[Row]
    status: str = "RUNNING"
    cause: str = ""
    details: str = ""
    cpu: str = ""
    our_warnings: Sequence[str] = ()
    other_warnings: Sequence[tuple[str, str]] = ()
    """Other warnings, such as those of a user's code: each one's place and its text."""
    started: int | None = None
    """When the trial's training began, in milliseconds."""
    reached: int | None = None
    """When its last epoch so far ended."""
    means: Mapping[str, float] = {}
    """With the last epoch, the values of `MEAN_TIMES`."""
