"""What the terminal shows. Nothing here is read as markup, so users' names stay text."""

import datetime
import time
from collections.abc import Iterable, Sequence
from typing import Self

from rich import box, progress
from rich.console import Console
from rich.table import Table

from ..experiments.secrets import hide, public_values
from ..experiments.trials import Trial
from .records.update import Update

_PLAIN_WIDTH = 200
_PLAIN_EVERY = 30.0
console = Console(markup=False, highlight=False, emoji=False)
if not console.is_terminal:
    console.width = _PLAIN_WIDTH


def say(text: str) -> None:
    console.print(public_values(text), soft_wrap=True)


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

    def update(self, news: Update) -> None:
        trial, status, cause, now = news.trial, news.status, news.cause, time.monotonic()
        epoch = int(news.rows[-1]["epoch"]) if news.rows else 0
        for caution in news.cautions:
            # Once for all of a cell's seeds, whose numbers differ.
            if (kind := (trial.cell.labels, caution[:20])) not in self._said:
                self._said.add(kind)
                say(f"warning: {trial.name}: {hide(caution)}")
        self._started = self._started or now
        gained = max(0, epoch - self._done[trial.key])
        self._done[trial.key] += gained
        self._trained, self._left = self._trained + gained, self._left - gained
        if status != "RUNNING":
            self._ended += 1
            self._left -= trial.epochs - self._done[trial.key]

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
