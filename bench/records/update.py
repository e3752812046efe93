"""An update on a trial, on its way from a worker to the folder and the terminal."""

from collections.abc import Sequence
from typing import NamedTuple

from ...algos.clock import Clock
from ...analysis.records import RUNNING, JournalLine, Row
from ...common.secrets import hide
from ...experiments.trials import Trial

MEAN_TIMES = {f"mean_{name}": name for name in (*Clock().collect(), "time_other", "time_epoch")}
"""The metrics of a whole run in MLflow, each with the epochs' metric whose mean it is."""
FINALS = {"final/reward": "episode_reward", "final/cost": "episode_cost"}
"""The final values of a run in MLflow, each with the metric whose last epochs it averages."""


class Update(NamedTuple):
    """A trial's new epochs, which may be repeats, and its status."""

    trial: Trial
    rows: list[Row]
    status: str = RUNNING
    cause: str = ""
    details: str = ""
    """If the trial has failed, this is the traceback, and `cause` is one line."""
    cpu: str = ""
    our_warnings: Sequence[str] = ()
    other_warnings: Sequence[tuple[str, str]] = ()
    """Other warnings, such as those of a user's code: each one's place and its text."""
    started: int | None = None
    """When the trial's training began, in milliseconds."""
    resumed_after: int | None = None
    """In a worker's first update on a trial, the epochs of the checkpoint that it has found."""
    full_disk_errno: int | None = None
    """It is set if a full disk made the trial fail."""

    def for_journal(self) -> JournalLine:
        """Returns what the trial's journal keeps of this update, without any secret."""
        failure = {"cause": self.cause, "details": self.details}
        line = {name: printable(hide(text)) for name, text in failure.items() if text}
        return line | {
            "rows": self.rows,
            "status": self.status,
            "cpu": self.cpu,
            "started": self.started,
        }


def printable(text: str) -> str:
    """Escapes a NUL, which PostgreSQL refuses, and half a surrogate pair, which all stores do."""
    return text.replace("\0", "\\x00").encode(errors="backslashreplace").decode()
