"""When a folder's trials may get another number of `epochs`.

A trial goes on only as if it had been that long from the start. A length can be taken back until
the trials have reached it, and that deletes nothing.
"""

import shlex
from pathlib import Path
from typing import NamedTuple

from ...algos.registry import find_method
from ...algos.settings import USLSettings
from ...analysis.records import FINISHED, Record, Records
from ...common.folder_format import Cell
from ...common.inputs import InputError
from ...experiments.expansion import findings_of
from ...experiments.trials import Trial
from ...experiments.user_code import modules_named, reads_attribute
from .comparability import retrain_flags
from .refusals import Conflict


class _LengthChange(NamedTuple):
    """A cell that is to get another number of epochs."""

    old: Cell
    new: Cell
    records: list[Record]
    """The records of those of its seeds that would have to train for the new length."""

    @property
    def is_shorter(self) -> bool:
        return self.new.epochs < self.old.epochs


def refuse_unreachable_lengths(folder: Path, held: list[Trial], wanted: list[Trial]) -> None:
    """Raises if the trials that the folder has `held` cannot get the lengths that are `wanted`."""
    changes = _length_changes(folder, held, wanted)
    shortened = [record for change in changes if change.is_shorter for record in change.records]
    have_all_finished = all(record.status == FINISHED for record in shortened)
    for change in changes:
        if change.is_shorter and have_all_finished:
            rule = "once the trials have finished, epochs can only be raised"
            raise _conflict(folder, change, rule)
        obstacle = _obstacle(change)
        if obstacle:
            raise _conflict(folder, change, obstacle)


def _length_changes(folder: Path, held: list[Trial], wanted: list[Trial]) -> list[_LengthChange]:
    """Returns the cells whose lengths differ. Raises if a seed of one would be left behind."""
    wanted_cells = {trial.cell.labels: trial.cell for trial in wanted}
    wanted_seeds = {(trial.cell.labels, trial.seed) for trial in wanted}
    records = Records(folder)
    changes: dict[tuple[str, str], _LengthChange] = {}
    for trial in held:
        old = trial.cell
        new = wanted_cells.get(old.labels, old)
        if new.epochs == old.epochs:
            continue
        if (old.labels, trial.seed) not in wanted_seeds:
            raise InputError(
                f"{folder} also holds {trial.name}, with epochs = {trial.epochs}. The seeds of a "
                "result must be equally long: add that seed"
            )
        change = changes.setdefault(old.labels, _LengthChange(old, new, []))
        # A seed that has finished at the new length before needs no training to get there.
        is_back = not change.is_shorter and records.of(new, trial.seed).status == FINISHED
        if not is_back:
            change.records.append(records.of(old, trial.seed))
    return list(changes.values())


def _conflict(folder: Path, change: _LengthChange, obstacle: str) -> Conflict:
    old = change.old
    keeping = shlex.quote(f"{old.algorithm}.epochs={old.epochs}")
    retraining = retrain_flags([old.algorithm])
    return Conflict(
        f"{folder} holds {old.algorithm} on {old.env} with epochs = {old.epochs}, and this "
        f"experiment has epochs = {change.new.epochs}. It cannot go on as if it had been that "
        f"long from the start: {obstacle}. Choose another --out",
        f"keep it as it is with --set {keeping}, or start it again with {retraining}",
    )


def lengthened(held: list[Trial], now: list[Trial]) -> list[Trial]:
    """Returns the `held` trials that have more epochs in `now`."""
    return [trial for trial, epochs in _new_lengths(held, now) if epochs > trial.epochs]


def notes_on_shortening(held: list[Trial], now: list[Trial]) -> list[str]:
    """Returns a sentence for each length of the `held` trials that is lower in `now`."""
    changes = {(trial.epochs, epochs) for trial, epochs in _new_lengths(held, now)}
    return [
        f"epochs goes back from {before} to {after}. What was trained beyond that is kept."
        for before, after in sorted(changes)
        if after < before
    ]


def _new_lengths(held: list[Trial], now: list[Trial]) -> list[tuple[Trial, int]]:
    """Returns each held trial with its epochs in `now`, which has all that were held."""
    epochs = {trial.key: trial.epochs for trial in now}
    return [(trial, epochs[trial.key]) for trial in held]


def _obstacle(change: _LengthChange) -> str | None:
    """Returns why the cell's trials cannot go on to their new length, or None if they can."""
    old, new, records = change
    if not any(record.rows for record in records):
        return None
    dependence = why_training_depends_on_length(old, new)
    if dependence:
        return dependence
    # A trial that was interrupted goes on with new episodes whatever its length.
    has_finished = any(record.status == FINISHED for record in records)
    if change.is_shorter or not has_finished:
        return None
    if new.is_native:
        return "RLlib's own algorithms resume with new episodes"
    if not findings_of(new.system, new.parameters).resumes_exactly:
        return f"a checkpoint cannot hold the episodes of {new.system}"
    return None


def why_training_depends_on_length(old: Cell, new: Cell) -> str | None:
    """Returns why two cells that differ only in `epochs` would not begin alike, or else None."""
    model = find_method(new.method).learner_settings
    if issubclass(model, USLSettings):
        before = model.parse(model.values_in(old.settings)).burn_in
        now = model.parse(model.values_in(new.settings)).burn_in
        if before != now:
            return f"USL's burn-in is a share of the epochs, and would end at {now}, not {before}"
    if new.settings.get("override_penalty") and new.settings["penalty_ramp"]:
        return "penalty_ramp is a share of the epochs"
    if new.settings.get("anneal"):
        return "with anneal, the learning rate falls over all of the epochs"
    module = reads_attribute(modules_named(new.method), "epochs")
    if module:
        return f"the module {module} reads .epochs, so its earlier epochs may depend on it"
    return None
