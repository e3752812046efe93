"""What the terminal shows. Nothing here is read as markup, so users' names stay text."""

import datetime
import re
import time
from collections.abc import Iterable, Sequence
from typing import Self

from rich import box, progress
from rich.console import Console
from rich.table import Table

from ..analysis.records import RUNNING
from ..common.secrets import hide
from ..experiments.trials import Trial
from .records.update import Update

_WIDTH_IN_LOG = 200
_SECONDS_BETWEEN_LOG_LINES = 30.0
_OPENING_OF_WARNING = 20
"""Two of a cell's warnings that begin with the same this many characters are of one kind."""
_warned: set[tuple[str, str]] = set()
console = Console(markup=False, highlight=False, emoji=False)
if not console.is_terminal:
    console.width = _WIDTH_IN_LOG


def say(text: str) -> None:
    """Prints a line, without any secret that it quotes."""
    console.print(hide(text), soft_wrap=True)


def is_new_warning(place: str, text: str) -> bool:
    """Returns True only the first time that a place gives a warning, whatever its numbers."""
    key = place, re.sub(r"[\d.]+", "", text)
    is_new = key not in _warned
    _warned.add(key)
    return is_new


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Prints a table under its title."""
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*map(str, row))
    console.print(f"\n{title}", style="bold")
    console.print(table)


def duration(seconds: float) -> str:
    """Returns a time such as 1:02:03."""
    return str(datetime.timedelta(seconds=round(seconds)))


class Progress:
    """A bar on a terminal, and a line now and then in a log."""

    def __init__(self, trials: list[Trial], epochs_done: dict[str, int]) -> None:
        """Follows these trials. `epochs_done` says, by key, how many each has had before."""
        self._epochs_done = {trial.key: epochs_done.get(trial.key, 0) for trial in trials}
        self._epochs_left = sum(trial.epochs for trial in trials) - sum(self._epochs_done.values())
        self._epochs_trained = 0
        self._trials_ended = 0
        self._first_update_at: float | None = None
        self._last_line_at = time.monotonic()
        self._warnings_shown: set[object] = set()
        columns = progress.BarColumn(), progress.TaskProgressColumn(), "{task.description}"
        self._bar = progress.Progress(*columns, console=console, disable=not console.is_terminal)
        self._task = self._bar.add_task("starting", total=self._epochs_left)

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._bar.stop()

    def update(self, update: Update) -> None:
        """Counts a trial's new epochs, and shows its warnings and its failure."""
        trial = update.trial
        now = time.monotonic()
        self._say_warnings(update)
        self._note_lost_epochs(update)
        self._count(update)

        text = self._summary(now)
        total = self._epochs_trained + self._epochs_left
        self._bar.update(self._task, completed=self._epochs_trained, total=total, description=text)
        has_ended = update.status != RUNNING
        is_line_due = has_ended or now > self._last_line_at + _SECONDS_BETWEEN_LOG_LINES
        if update.cause:
            say(f"FAILED {trial.name}: {update.cause}")
        elif is_line_due and not console.is_terminal:
            say(f"{trial.name}: epoch {self._epochs_done[trial.key]}/{trial.epochs}. {text}")
            self._last_line_at = now

    def _summary(self, now: float) -> str:
        """Returns how many trials have ended, and how long the rest will take at this pace."""
        if self._first_update_at is None:
            self._first_update_at = now
        text = f"{self._trials_ended}/{len(self._epochs_done)} trials"
        if self._epochs_trained:
            seconds_per_epoch = (now - self._first_update_at) / self._epochs_trained
            text += f", {duration(self._epochs_left * seconds_per_epoch)} remaining"
        return text

    def _say_warnings(self, update: Update) -> None:
        trial = update.trial
        for warning in update.our_warnings:
            # It is said once for all of a cell's seeds, whose numbers differ.
            kind = trial.cell.labels, warning[:_OPENING_OF_WARNING]
            if kind not in self._warnings_shown:
                self._warnings_shown.add(kind)
                say(f"warning: {trial.name}: {warning}")
        for place, warning in update.other_warnings:
            if is_new_warning(place, warning):
                say(f"warning: {trial.name}: {place}: {warning}")

    def _note_lost_epochs(self, update: Update) -> None:
        """Says so if a trial has resumed from further back than its record goes."""
        trial = update.trial
        recorded = self._epochs_done[trial.key]
        if update.resumed_after is None or update.resumed_after >= recorded:
            return
        say(
            f"warning: {trial.name} has had {recorded} epochs, but their checkpoint is missing or "
            f"unusable. It is trained again from epoch {update.resumed_after + 1}."
        )
        self._epochs_done[trial.key] = update.resumed_after
        self._epochs_left += recorded - update.resumed_after

    def _count(self, update: Update) -> None:
        trial = update.trial
        latest = int(update.rows[-1]["epoch"]) if update.rows else 0
        # A trial that resumes reports its earlier epochs again.
        gained = max(0, latest - self._epochs_done[trial.key])
        self._epochs_done[trial.key] += gained
        self._epochs_trained += gained
        self._epochs_left -= gained
        if update.status != RUNNING:
            self._trials_ended += 1
            # A trial that has failed will not train its other epochs.
            self._epochs_left -= trial.epochs - self._epochs_done[trial.key]
