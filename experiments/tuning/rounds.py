"""A search, round by round: suggest candidates, save them, train them and rank them.

Training and ranking belong to other packages, so the command passes them in.
"""

import dataclasses
import importlib.util
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from ...common.folder_format import MANIFEST
from ...common.inputs import InputError
from ...common.plain_data import from_json, to_json
from ...common.secrets import public_values
from ..trials import Experiment
from .best_file import BEST, WriteFile, remove_best, write_best
from .search import Candidate, Search

CANDIDATES = "candidates.json"

Rank = Callable[[list[str]], list[tuple[str, float, float, float]]]
"""Takes algorithms' labels. Returns each with its reward, cost and excess, with the best first."""


class Outcome(NamedTuple):
    """How a candidate did, as means over the tuning seeds and the environments."""

    candidate: Candidate
    reward: float
    cost: float
    excess: float
    """How far its costs are over their limits: 0 if it keeps them, and NaN if a trial failed."""


Rankings = dict[str, list[Outcome]]
"""For each algorithm that is searched, the outcomes of its candidates, with the best first."""


def require_optuna() -> None:
    if importlib.util.find_spec("optuna") is None:
        raise InputError("tune needs Optuna: pip install 'barrierbench[tune]'")


@dataclasses.dataclass(frozen=True)
class Rounds:
    """A search in its output folder."""

    search: Search
    folder: Path
    train: Callable[[Experiment], Rank]
    """Trains what is missing of an experiment, and returns the function that ranks its results."""
    write: WriteFile
    """Replaces a file in one step, so that an interruption leaves the old one whole."""
    say: Callable[[str], None]
    """Shows the user a line."""

    def run(self) -> Rankings:
        """Trains all candidates, beginning with those that an earlier call has saved."""
        # Imported late, since Optuna is an extra.
        from .suggesting import suggest

        options = self.search.options
        spaces = self.search.searched
        per_round = math.ceil(options.candidates / options.rounds)

        candidates = self._saved_candidates()
        rankings: Rankings = {space.label: [] for space in spaces}
        if candidates:
            rankings = self._train_and_rank(candidates)

        # Each algorithm has as many candidates as any other.
        already_tried = len(candidates) // len(spaces)
        for tried in range(already_tried, options.candidates, per_round):
            count = min(per_round, options.candidates - tried)
            self.say(f"Candidates {tried + 1} to {tried + count} of {options.candidates}.")
            for space in spaces:
                best_first = [outcome.candidate for outcome in rankings[space.label]]
                candidates += suggest(space, best_first, count, options.seeds[0])
            self._save(candidates)
            rankings = self._train_and_rank(candidates)
        return rankings

    def write_winners(self, rankings: Rankings) -> Path | None:
        """Writes best.yaml and returns its path, or None if an algorithm has no winner."""
        winners = {}
        for label, outcomes in rankings.items():
            best = outcomes[0]
            if best.excess != 0:
                remove_best(self.folder)
                return None
            winners[label] = best.candidate
        content = public_values(self.search.best_file(winners))
        return write_best(self.folder, content, self.write)

    def _train_and_rank(self, candidates: list[Candidate]) -> Rankings:
        experiment = self.search.experiment(candidates)
        rank = self.train(experiment)

        by_label = {candidate.label: candidate for candidate in candidates}
        by_trained_label = {}
        for trial in experiment.trials:
            label = trial.cell.algorithm
            by_trained_label[label] = by_label[Candidate.label_in(label)]

        rankings: Rankings = {}
        for space in self.search.searched:
            labels = [
                label
                for label, candidate in by_trained_label.items()
                if candidate.algorithm == space.label
            ]
            rankings[space.label] = [
                Outcome(by_trained_label[label], reward, cost, excess)
                for label, reward, cost, excess in rank(labels)
            ]
        return rankings

    def _saved_candidates(self) -> list[Candidate]:
        """Returns the candidates of an earlier call. Raises if that was for another search."""
        folder = self.folder
        if not (folder / CANDIDATES).exists():
            if (folder / MANIFEST).exists() or (folder / BEST).exists():
                raise InputError(
                    f"{folder} holds other results than a search's: choose another --out"
                )
            return []
        saved = from_json((folder / CANDIDATES).read_bytes())
        for key, value in self._what_is_searched().items():
            if saved[key] != value:
                raise InputError(f"{folder} holds a search with other {key}: choose another --out")
        candidates = [Candidate(*fields) for fields in saved["candidates"]]
        tried = len(candidates) // len(self.search.searched)
        if tried > self.search.options.candidates:
            raise InputError(
                f"{folder} holds {tried} candidates, and their number can only be raised"
            )
        return candidates

    def _save(self, candidates: list[Candidate]) -> None:
        # Values that cannot go together are refused now, and so never hold the folder up.
        self.search.experiment(candidates)
        content = self._what_is_searched() | {"candidates": candidates}
        self.write(self.folder / CANDIDATES, to_json(content, indent=1).encode())

    def _what_is_searched(self) -> dict[str, Any]:
        """Returns the ranges and the seeds, as they come back from the saved file."""
        ranges = {space.label: space.ranges for space in self.search.searched}
        searched = {"ranges": ranges, "seeds": self.search.options.seeds}
        return from_json(to_json(public_values(searched)))
