"""What the terminal shows. Nothing here is read as markup, so users' names stay text."""

import datetime
import re
import time
from collections.abc import Iterable, Sequence
from typing import Self

from rich import box, progress
from rich.console import Console
from rich.table import Table

from ..common.secrets import hide
from ..experiments.trials import Trial
from .records.update import Update

_PLAIN_WIDTH = 200
_PLAIN_EVERY = 30.0
_warned: set[tuple[str, str]] = set()
console = Console(markup=False, highlight=False, emoji=False)
if not console.is_terminal:
    console.width = _PLAIN_WIDTH


def say(text: str) -> None:
    """Prints a line, without any secret that it quotes."""
    console.print(hide(text), soft_wrap=True)


def is_new_warning(place: str, text: str) -> bool:
    """A warning is shown once, whichever process and trial gives it, and whatever its numbers."""
    key = place, re.sub(r"[\d.]+", "", text)
    is_new = key not in _warned
    _warned.add(key)
    return is_new


def show_table(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    for name in header:
        table.add_column(name, overflow="fold")
    for row in rows:
        table.add_row(*map(str, row))
    console.print(f"\n{title}", style="bold")
    console.print(table)


def duration(seconds: float) -> str:
    return str(datetime.timedelta(seconds=round(seconds)))


class Progress:
    """A bar on a terminal, and a line now and then in a log."""

    def __init__(self, trials: list[Trial], epochs_done: dict[str, int]) -> None:
        self._done = {trial.key: epochs_done.get(trial.key, 0) for trial in trials}
        self._left = sum(trial.epochs for trial in trials) - sum(self._done.values())
        self._trained = self._ended = 0
        self._started: float | None = None
        self._last_line = time.monotonic()
        self._said: set[object] = set()
        columns = progress.BarColumn(), progress.TaskProgressColumn(), "{task.description}"
        self._bar = progress.Progress(*columns, console=console, disable=not console.is_terminal)
        self._task = self._bar.add_task("starting", total=self._left)

    def __enter__(self) -> Self:
        self._bar.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._bar.stop()

    def update(self, update: Update) -> None:
        trial = update.trial
        status = update.status
        cause = update.cause
        now = time.monotonic()
        self._say_warnings(update)
        self._started = self._started or now
        self._note_lost_epochs(update)
        self._count(update)

        text = f"{self._ended}/{len(self._done)} trials"
        if self._trained:
            text += f", {duration(self._left * (now - self._started) / self._trained)} remaining"
        total = self._trained + self._left
        self._bar.update(self._task, completed=self._trained, total=total, description=text)
        if cause:
            say(f"FAILED {trial.name}: {cause}")
        elif not console.is_terminal and (
            status != "RUNNING" or now > self._last_line + _PLAIN_EVERY
        ):
            say(f"{trial.name}: epoch {self._done[trial.key]}/{trial.epochs}. {text}")
            self._last_line = now

    def _say_warnings(self, update: Update) -> None:
        trial = update.trial
        for warning in update.our_warnings:
            # It is said once for all of a cell's seeds, whose numbers differ.
            kind = trial.cell.labels, warning[:20]
            if kind not in self._said:
                self._said.add(kind)
                say(f"warning: {trial.name}: {warning}")
        for place, warning in update.other_warnings:
            if is_new_warning(place, warning):
                say(f"warning: {trial.name}: {place}: {warning}")

    def _note_lost_epochs(self, update: Update) -> None:
        """Says so if a trial has resumed from further back than its record goes."""
        trial = update.trial
        recorded = self._done[trial.key]
        if update.resumed_after is None or update.resumed_after >= recorded:
            return
        say(
            f"warning: {trial.name} has had {recorded} epochs, but their checkpoint is missing or "
            f"unusable. It is trained again from epoch {update.resumed_after + 1}."
        )
        self._done[trial.key] = update.resumed_after
        self._left += recorded - update.resumed_after

    def _count(self, update: Update) -> None:
        trial = update.trial
        epoch = int(update.rows[-1]["epoch"]) if update.rows else 0
        gained = max(0, epoch - self._done[trial.key])
        self._done[trial.key] += gained
        self._trained += gained
        self._left -= gained
        if update.status != "RUNNING":
            self._ended += 1
            self._left -= trial.epochs - self._done[trial.key]
