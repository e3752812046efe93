"""`barrierbench tune`: rounds of candidates, each trained as `run` trains, and the best of them."""

import dataclasses
import math
from collections.abc import Callable
from pathlib import Path

from ...analysis.candidates import CandidateRow, candidates_table, ranked
from ...analysis.records import FAILED, FINISHED
from ...analysis.results import Results
from ...analysis.writing import number
from ...common.inputs import InputError
from ...common.secrets import public_values
from ...experiments.trials import Experiment
from ...experiments.tuning.best_file import BEST
from ...experiments.tuning.rounds import Outcome, Rank, Rankings, Rounds, require_optuna
from ...experiments.tuning.search import Search
from ..records.files import locked, replacing
from ..records.results import results_of
from ..records.study import Study
from ..terminal import say, show_table


def tune(search: Search, folder: Path, train: Callable[[Experiment], None]) -> int:
    """Runs a search, or goes on with it. Returns the exit status.

    Args:
        search: What to search.
        folder: The output folder.
        train: Trains what is missing of an experiment, into that folder.
    """

    def train_for_ranking(experiment: Experiment) -> Rank:
        train(experiment)
        results = _results_of(experiment, folder)
        return lambda labels: list(ranked(results, labels).itertuples(name=None))

    require_optuna()
    rounds = Rounds(search, folder, train_for_ranking, _write, say)
    with locked(folder, ".search-lock"):
        rankings = rounds.run()
        _show_candidates(rankings, folder)
        for label, outcomes in rankings.items():
            say(_verdict(label, outcomes[0]))
        best_file = rounds.write_winners(rankings)

    if best_file is None:
        say(f"So no {BEST} is written.")
        return 1
    if best_file.name != BEST:
        say(f"{BEST} has been edited, and is left as it is.")
    say(f"Train the winners on the final seeds with `barrierbench run {best_file}`.")
    return 0


def _results_of(experiment: Experiment, folder: Path) -> Results:
    """Returns the experiment's results alone. The folder may hold other environments too."""
    study = Study.load(folder)
    study = dataclasses.replace(study, trials=study.as_stored(experiment.trials))
    results = results_of(study)
    if not results.trials.status.isin([FINISHED, FAILED]).all():
        raise InputError("some candidates have not been trained. The same command continues")
    return results


def _write(path: Path, content: bytes) -> None:
    with replacing(path) as draft:
        draft.write_bytes(content)


def _show_candidates(rankings: Rankings, folder: Path) -> None:
    """Prints the table of all candidates, and saves it in the folder."""
    rows = []
    for label, outcomes in rankings.items():
        for rank, (candidate, reward, cost, excess) in enumerate(outcomes, 1):
            row = CandidateRow(
                label=candidate.label,
                algorithm=label,
                number=candidate.number,
                rank=rank,
                reward=reward,
                cost=cost,
                excess=excess,
                values=public_values(candidate.values),
            )
            rows.append(row)
    table = candidates_table(rows)
    table.save(folder / "candidates")
    show_table(table.title, list(table.shown.columns), table.shown.to_numpy().tolist())
    say(table.note)


def _verdict(algorithm: str, best: Outcome) -> str:
    """Returns a sentence on an algorithm's best candidate."""
    if math.isnan(best.excess):
        return f"No candidate of {algorithm} has a final reward on all seeds."
    scores = f"a reward of {number(best.reward)} and a cost of {number(best.cost)}"
    candidate = f"{best.candidate.label}, with {scores}"
    if best.excess > 0:
        return f"No candidate of {algorithm} keeps its cost limit. The nearest is {candidate}."
    return f"The best is {candidate}."
