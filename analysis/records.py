"""The one record of each trial: its epochs, and how it ended. Resuming and reports both read it.

A trial's record is a journal in the output folder, with a line of JSON for each time that the trial
reported. Lines are only appended, so a crash can tear at most the last one. A folder without
journals, such as a published one, is read from the summary that each report leaves beside them.
"""

import contextlib
import dataclasses
import functools
import json
import math
import threading
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from ..common.folder_format import JOURNALS, METRICS, OUTCOMES, Cell
from ..common.inputs import InputError
from .writing import read_csv

CELL_KEYS = ["env", "algorithm"]
"""The columns that name a *cell*, which is one algorithm on one environment."""
KEYS = [*CELL_KEYS, "seed"]
"""The columns that name a trial, which is one seed of a cell."""
RUNNING, FINISHED, FAILED, KILLED = "RUNNING", "FINISHED", "FAILED", "KILLED"
"""The states of a trial, by MLflow's names for them."""
Row = dict[str, float]
"""An epoch's metrics, with its `epoch` and its `timestamp` in milliseconds."""
JournalLine = dict[str, Any]
"""Some fields of a `Record`, and the number of `epochs` that the trial was to have at the time."""

_FINAL_METRICS = {
    "gap_samples", "gap_grid", "gap_applied", "gap_bf_single", "gap_bf_line", "gap_bf_optimal",
    "aided_reward", "aided_unsafe_rate", "aided_override_rate", "aided_chatter",
    "unaided_reward", "unaided_unsafe_rate", "unaided_override_rate", "unaided_chatter",
}  # fmt: skip
"""These are measured only in a trial's last epoch."""
_FIRST_COLUMNS = [
    *KEYS, "epoch", "env_steps", "episode_reward", "episode_cost", "episode_length",
    "unsafe_episodes", "override_rate", "override_distance", "action_std", "policy_std",
    "proposal_unsafe_rate", "time_epoch",
]  # fmt: skip
_WHOLE_COLUMNS = ["seed", "epoch", "env_steps", "unsafe_episodes"]


@dataclasses.dataclass(frozen=True)
class Record:
    """A trial at the length that it is now to have."""

    rows: list[Row] = dataclasses.field(default_factory=list)
    status: str = ""
    """Empty if it has not started."""
    cause: str = ""
    details: str = ""
    """This and `cause` say why it failed."""
    cpu: str = ""
    version: str = ""
    commit: str = ""
    started: int | None = None
    """When its training began, in milliseconds."""


class _Journal:
    """The latest report of each of a trial's epochs, also beyond a length that was taken back."""

    def __init__(self, lines: Iterable[JournalLine]) -> None:
        self.rows: dict[int, Row] = {}
        self._finished_lengths: set[int] = set()
        self._last_line: JournalLine = {}
        self._provenance: dict[str, Any] = {}
        for line in lines:
            self.apply(line)

    def apply(self, line: JournalLine) -> None:
        """Brings the journal up to date with its next line."""
        for row in line["rows"]:
            epoch = int(row["epoch"])
            # A trial that restarts repeats epochs. What was measured at an earlier end stays.
            earlier = self.rows.get(epoch, {})
            final_metrics = {name: earlier[name] for name in earlier.keys() & _FINAL_METRICS}
            self.rows[epoch] = final_metrics | row
        if line["status"] == FINISHED:
            self._finished_lengths.add(line["epochs"])
        self._last_line = line
        for name in ("cpu", "version", "commit", "started"):
            if line.get(name):
                self._provenance[name] = line[name]

    def record(self, epochs: int, is_training: bool) -> Record:
        """Returns the trial's record, if it is to have this many epochs."""
        if not self._last_line:
            return Record()
        rows = []
        for epoch in range(1, epochs):
            if epoch not in self.rows:
                break
            rows.append(_without_final_metrics(self.rows[epoch]))

        # The last epoch counts only if it was trained as the last, with its final measurements.
        has_all_others = len(rows) == epochs - 1
        if has_all_others and epochs in self.rows and epochs in self._finished_lengths:
            return Record([*rows, self.rows[epochs]], FINISHED, **self._provenance)
        if self._last_line["status"] == FAILED:
            cause = self._last_line.get("cause", "")
            details = self._last_line.get("details", "")
            return Record(rows, FAILED, cause, details, **self._provenance)
        return Record(rows, RUNNING if is_training else KILLED, **self._provenance)


def _without_final_metrics(row: Row) -> Row:
    """Returns an epoch that is not the last, though it may have been before `epochs` was raised."""
    if _FINAL_METRICS.isdisjoint(row):
        return row
    return {name: value for name, value in row.items() if name not in _FINAL_METRICS}


class _Summary:
    """The two files that a report leaves, which stand in for the journals that a folder lacks."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder

    def lines(self, cell: Cell, seed: int) -> list[JournalLine]:
        """Returns what the summary has of a trial, in the form of its journal."""
        outcome = self._outcomes.get(cell.trial_key(seed))
        if outcome is None:
            return []
        frame = self._epochs.get((*cell.labels, seed))
        rows = [] if frame is None else _rows_of(frame.drop(columns=KEYS))
        return [outcome | {"rows": rows, "epochs": len(rows)}]

    def finished_epochs(self, cell: Cell, seed: int) -> pd.DataFrame | None:
        """Returns a trial's epochs, or None unless it has finished at the cell's length."""
        outcome = self._outcomes.get(cell.trial_key(seed))
        if outcome is None or outcome["status"] != FINISHED:
            return None
        frame = self._epochs.get((*cell.labels, seed))
        if frame is None or frame.epoch.tolist() != list(range(1, cell.epochs + 1)):
            return None
        return frame

    @functools.cached_property
    def _outcomes(self) -> dict[str, dict[str, str]]:
        """How each trial ended, by its key."""
        if not (self._folder / METRICS).exists() or not (self._folder / OUTCOMES).exists():
            return {}
        with self._naming_damage():
            return json.loads((self._folder / OUTCOMES).read_bytes())

    @functools.cached_property
    def _epochs(self) -> dict[tuple[str, str, int], pd.DataFrame]:
        """The rows of each trial, by its labels and its seed."""
        with self._naming_damage():
            metrics = read_csv(self._folder / METRICS, text=CELL_KEYS)
            is_last = metrics["epoch"] == metrics.groupby(KEYS)["epoch"].transform("max")
            for name in _FINAL_METRICS.intersection(metrics.columns):
                metrics[name] = metrics[name].where(is_last)
            unmeasured = metrics.columns[metrics.isna().all()].difference(KEYS)
            # The copy joins the columns into a few arrays, which are far quicker to split.
            return dict(iter(metrics.drop(columns=unmeasured).copy().groupby(KEYS)))

    @contextlib.contextmanager
    def _naming_damage(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, EOFError, KeyError) as error:
            raise InputError(
                f"the summary in {self._folder} is damaged ({error}). Delete {METRICS} and "
                f"{OUTCOMES}, and `run` takes the epochs from the checkpoints"
            ) from None


class Records:
    """The records of a folder's trials. One thread may read them while another adds to them."""

    def __init__(self, folder: Path, writes: bool = True) -> None:
        """Opens an output folder's records. Without `writes`, what is added stays in memory."""
        self._folder = folder
        self._writes = writes
        self._summary = _Summary(folder)
        self._in_memory: dict[str, _Journal] = {}
        self._training: set[str] = set()
        self._lock = threading.Lock()

    @property
    def has_journals(self) -> bool:
        return bool(self._in_memory) or (self._folder / JOURNALS).is_dir()

    def of(self, cell: Cell, seed: int) -> Record:
        """Returns the record of one trial, at the length that the cell has."""
        key = cell.trial_key(seed)
        with self._lock:
            journal = self._in_memory.get(key) or _Journal(self._lines(cell, seed))
            return journal.record(cell.epochs, key in self._training)

    def epochs_of(self, cell: Cell, seed: int) -> pd.DataFrame:
        """Returns a row for each epoch of a trial's record, for `tidy`."""
        key = cell.trial_key(seed)
        has_journal = key in self._in_memory or self._path(key).exists()
        # The summary is a frame already. Going through a record would take four times as long.
        frame = None if has_journal else self._summary.finished_epochs(cell, seed)
        if frame is not None:
            return frame
        return epochs_frame(cell, seed, self.of(cell, seed))

    def add(self, cell: Cell, seed: int, line: JournalLine) -> None:
        """Appends to a trial's journal. `line` has `rows`, `status` and any other fields."""
        key = cell.trial_key(seed)
        with self._lock:
            lines_from_summary = []
            if key not in self._in_memory:
                lines = self._lines(cell, seed)
                self._in_memory[key] = _Journal(lines)
                # Once there is a journal the summary is not read, so a new one begins with it.
                if not self._path(key).exists():
                    lines_from_summary = lines
            journal = self._in_memory[key]

            # A trial that resumes reports its whole history again.
            new_rows = [row for row in line["rows"] if journal.rows.get(int(row["epoch"])) != row]
            line = {"epochs": cell.epochs} | line | {"rows": new_rows}
            if self._writes:
                self._append(key, [*lines_from_summary, line])
            journal.apply(line)

            if line["status"] == RUNNING:
                self._training.add(key)
                return
            self._training.discard(key)
            if self._writes:
                # A large grid's epochs would not all fit into the driver's memory.
                del self._in_memory[key]

    def end_training(self) -> None:
        """Makes the trials that were running count as interrupted from now on."""
        with self._lock:
            self._training.clear()

    def delete(self, key: str) -> None:
        """Deletes the journal of the trial with this key."""
        self._path(key).unlink(missing_ok=True)

    def _path(self, key: str) -> Path:
        return self._folder / JOURNALS / f"{key}.jsonl"

    def _append(self, key: str, lines: list[JournalLine]) -> None:
        self._path(key).parent.mkdir(exist_ok=True)
        with self._path(key).open("a", encoding="ascii") as file:
            # The line break comes first, so that it also ends a line that a crash has torn.
            file.write("".join(f"\n{json.dumps(line)}" for line in lines))

    def _lines(self, cell: Cell, seed: int) -> list[JournalLine]:
        path = self._path(cell.trial_key(seed))
        if not path.exists():
            return self._summary.lines(cell, seed)
        lines = []
        for text in path.read_bytes().splitlines():
            # The epochs of a torn line are in a checkpoint, from which the next run reports them.
            with contextlib.suppress(ValueError):
                lines.append(json.loads(text))
        return lines


def _rows_of(frame: pd.DataFrame) -> list[Row]:
    """Returns a frame's rows, each without the metrics that it has no value for."""
    names = list(frame.columns)
    return [
        {name: value for name, value in zip(names, values, strict=True) if not math.isnan(value)}
        for values in frame.to_numpy(float).tolist()
    ]


def epochs_frame(cell: Cell, seed: int, record: Record) -> pd.DataFrame:
    """Returns a row for each epoch of a record, with the trial's labels and seed."""
    frame = pd.DataFrame(record.rows, dtype=float).drop(columns="timestamp", errors="ignore")
    return frame.assign(env=cell.env, algorithm=cell.algorithm, seed=seed)


def tidy(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Joins frames of epochs into one that has the columns of metrics.csv, with their types."""
    filled = [frame for frame in frames if len(frame)]
    metrics = pd.concat(filled, ignore_index=True) if filled else pd.DataFrame()

    later_columns = sorted(set(metrics.columns) - set(_FIRST_COLUMNS))
    times = [name for name in later_columns if name.startswith("time_")]
    others = [name for name in later_columns if name not in times]
    metrics = metrics.reindex(columns=[*_FIRST_COLUMNS, *times, *others])

    types: dict[str, type] = dict.fromkeys(metrics.columns, float)
    types |= dict.fromkeys(_WHOLE_COLUMNS, int)
    types |= dict.fromkeys(CELL_KEYS, str)
    # The copy joins the columns into a few arrays, without which pandas warns of each new column.
    return metrics.astype(types).copy()
