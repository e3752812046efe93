"""A trial's checkpoints. Each names the settings that made it, and is taken for no others."""

import dataclasses
from collections.abc import Sequence
from typing import Any

from ...common.folder_format import FORMAT, Cell
from ...common.inputs import InputError
from ...common.plain_data import from_json, to_json
from ...common.secrets import public_values
from ...common.upgrades import upgraded_cell
from ...experiments.trials import Trial
from .archives import Archive, Archives
from .comparability import Change, changes
from .lengths import why_training_depends_on_length

_KEPT = 2
"""The older one stands in if the newest turns out damaged."""


class Checkpoints:
    """Saves and finds the checkpoints of one trial."""

    def __init__(self, root: str, trial: Trial, writers: Sequence[str] = ()) -> None:
        """Opens the study's storage at `root`, as the last of its `writers`: see `Archives`."""
        self._trial = trial
        self._archives = Archives(root, trial.key, writers)
        self._unusable: set[Archive] = set()

    def save(self, epoch: int, state: dict[str, Any]) -> None:
        """Writes the state after an epoch, and deletes the checkpoints that it makes needless."""
        trial = self._trial
        made_with = {"cell": dataclasses.asdict(trial.cell), "seed": trial.seed}
        state = state | {"made_with": to_json(public_values(made_with))}
        saved = self._archives.save(epoch, state)
        # It may have taken the place of a damaged file.
        self._unusable.discard(saved)

        # Newer ones stay, unless we found them unusable: this may be a worker that was cut off, and
        # whose trial has long gone on elsewhere. Those of other lengths stay too, so that a change
        # of `epochs` can be taken back.
        own = [archive for archive in self._archives.own() if archive.epoch <= trial.epochs]
        kept = [archive for archive in own if archive not in self._unusable][:_KEPT]
        for archive in own:
            if archive not in kept and archive.epoch not in trial.cell.earlier_epochs:
                self._archives.delete(archive)

    def load(self) -> dict[str, Any] | None:
        """Returns the newest whole checkpoint that the trial at its length would have made."""
        for archive in self._archives.newest_first():
            if archive.epoch > self._trial.epochs:
                continue
            state = self._archives.load(archive)
            if state is not None and self._fits(archive, state):
                return state
            self._unusable.add(archive)
        return None

    def _fits(self, archive: Archive, state: dict[str, Any]) -> bool:
        """Returns False if it suits only another length, and raises for any other difference."""
        if "made_with" not in state:
            return True  # Up to format 4, only its place said whose a checkpoint is.
        trial = self._trial
        made_with = from_json(state["made_with"])
        made_for = Cell.from_plain(upgraded_cell(made_with["cell"], FORMAT))
        found = [change for change in changes(made_for, trial.cell) if change.key != "epochs"]
        if made_with["seed"] != trial.seed:
            found.append(Change("seed", made_with["seed"], trial.seed))
        if found:
            key, before, now = found[0]
            raise InputError(
                f"the checkpoint {trial.key}/{archive.name} was made with {key} = {before}, and "
                f"{trial.name} has {key} = {now}: put its own checkpoints back, or train it again "
                "with `run --retrain`"
            )
        if made_for.epochs == trial.epochs:
            return True
        # The last epoch also measures the final policy, which a longer trial has not done yet.
        is_last = archive.epoch == trial.epochs
        return not is_last and not why_training_depends_on_length(made_for, trial.cell)
