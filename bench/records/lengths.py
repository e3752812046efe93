"""When a folder's trials may get another number of `epochs`.

A trial goes on only as if it had been that long from the start. A length can be taken back until
the trials have reached it, and that deletes nothing.
"""

import shlex
from pathlib import Path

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


def refuse_unreachable_lengths(folder: Path, held: list[Trial], wanted: list[Trial]) -> None:
    """Raises if the trials that the folder has `held` cannot get the lengths that are `wanted`."""
    cells = {trial.cell.labels: trial.cell for trial in wanted}
    keys = {(trial.cell.labels, trial.seed) for trial in wanted}
    records = Records(folder)
    changed: dict[tuple[str, str], tuple[Cell, Cell, list[Record]]] = {}
    for trial in held:
        old = trial.cell
        new = cells.get(old.labels, old)
        if new.epochs == old.epochs:
            continue
        if (old.labels, trial.seed) not in keys:
            raise InputError(
                f"{folder} also holds {trial.name}, with epochs = {trial.epochs}. The seeds of a "
                "result must be equally long: add that seed"
            )
        _, _, of_seeds = changed.setdefault(old.labels, (old, new, []))
        # A seed that has finished at the new length before needs no training to get there.
        is_back = new.epochs > old.epochs and records.of(new, trial.seed).status == FINISHED
        if not is_back:
            of_seeds.append(records.of(old, trial.seed))

    lowered = [of_seeds for old, new, of_seeds in changed.values() if new.epochs < old.epochs]
    is_reached = all(record.status == FINISHED for of_seeds in lowered for record in of_seeds)
    for old, new, of_seeds in changed.values():
        if new.epochs < old.epochs and is_reached:
            obstacle: str | None = "once the trials have finished, epochs can only be raised"
        else:
            obstacle = _obstacle(old, new, of_seeds)
        if obstacle:
            keeping = shlex.quote(f"{old.algorithm}.epochs={old.epochs}")
            raise Conflict(
                f"{folder} holds {old.algorithm} on {old.env} with epochs = {old.epochs}, and this "
                f"experiment has epochs = {new.epochs}. It cannot go on as if it had been that "
                f"long from the start: {obstacle}. Choose another --out",
                f"keep it as it is with --set {keeping}, or start it again with "
                + retrain_flags([old.algorithm]),
            )


def lengthened(held: list[Trial], now: list[Trial]) -> list[Trial]:
    """Returns those of the `held` trials that have more epochs in `now`."""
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


def _obstacle(old: Cell, new: Cell, of_seeds: list[Record]) -> str | None:
    if not any(record.rows for record in of_seeds):
        return None
    dependence = why_training_depends_on_length(old, new)
    # A trial that was interrupted goes on with new episodes whatever its length.
    goes_past_its_end = new.epochs > old.epochs and any(r.status == FINISHED for r in of_seeds)
    if dependence or not goes_past_its_end:
        return dependence
    if new.is_stock:
        return "RLlib's own algorithms resume with new episodes"
    if not findings_of(new.system, new.parameters).resumes_exactly:
        return f"a checkpoint cannot hold the episodes of {new.system}"
    return None


def why_training_depends_on_length(old: Cell, new: Cell) -> str | None:
    """Why two cells that differ only in `epochs` would not begin alike, or None if they would."""
    model = find_method(new.method).learner_settings
    if issubclass(model, USLSettings):
        before, now = (model.parse(model.values_in(cell.settings)).burn_in for cell in (old, new))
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
