"""`barrierbench tune`: rounds of candidates, each trained as `run` trains, and the best of them."""

import dataclasses
import importlib.util
import math
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from ...analysis.candidates import ranked
from ...analysis.records import FAILED, FINISHED
from ...analysis.results import Results
from ...analysis.writing import MISSING, Table, number, text_frame
from ...common.folder_format import MANIFEST
from ...common.inputs import InputError
from ...common.plain_data import from_json, to_json
from ...common.secrets import public_values
from ...experiments.trials import Experiment
from ...experiments.tuning.best_file import BEST, remove_best, write_best
from ...experiments.tuning.search import Candidate, Search
from ..records.files import locked, replacing
from ..records.results import results_of
from ..records.study import Study
from ..terminal import say, show_table

CANDIDATES = "candidates.json"


def tune(search: Search, folder: Path, train: Callable[[Experiment], None]) -> int:
    """Runs a search, or goes on with it. Returns the exit status.

    Args:
        search: What to search.
        folder: The output folder.
        train: Trains what is missing of an experiment, into that folder.
    """
    if importlib.util.find_spec("optuna") is None:
        raise InputError("tune needs Optuna: pip install 'barrierbench[tune]'")
    from ...experiments.tuning.suggesting import suggest

    options = search.options
    per_round = math.ceil(options.candidates / options.rounds)
    with locked(folder, ".search-lock"):
        candidates = _saved_candidates(search, folder)
        orders: dict[str, list[Candidate]] = {space.label: [] for space in search.searched}
        while True:
            if candidates:
                experiment = search.experiment(candidates)
                train(experiment)
                results = _results_of(experiment, folder)
                tables = {label: _ranked(results, label, candidates) for label in orders}
                orders = {label: list(table.candidate) for label, table in tables.items()}
            tried = len(candidates) // len(orders)
            count = min(per_round, options.candidates - tried)
            if not count:
                break
            say(f"Candidates {tried + 1} to {tried + count} of {options.candidates}.")
            for space in search.searched:
                candidates += suggest(space, orders[space.label], count, options.seeds[0])
            _save_candidates(search, folder, candidates)
        return _conclude(search, folder, tables, has_modules=experiment.modules is not None)


def _results_of(experiment: Experiment, folder: Path) -> Results:
    """Only the experiment's. The folder may also hold environments that the file no longer has."""
    study = Study.load(folder)
    results = results_of(dataclasses.replace(study, trials=study.as_stored(experiment.trials)))
    if not results.trials.status.isin([FINISHED, FAILED]).all():
        raise InputError("some candidates have not been trained. The same command continues")
    return results


def _ranked(results: Results, algorithm: str, candidates: list[Candidate]) -> pd.DataFrame:
    own = {c.label: c for c in candidates if c.algorithm == algorithm}
    by_label = {}
    for label in results.cells.algorithm.unique():
        candidate = own.get(Candidate.label_in(label))
        if candidate:
            by_label[label] = candidate
    table = ranked(results, list(by_label))
    return table.assign(candidate=pd.Series(by_label, dtype=object))


def _what_is_searched(search: Search) -> dict[str, object]:
    ranges = {space.label: space.ranges for space in search.searched}
    return from_json(to_json(public_values({"ranges": ranges, "seeds": search.options.seeds})))


def _saved_candidates(search: Search, folder: Path) -> list[Candidate]:
    """Those of an earlier call, which were saved before they trained."""
    if not (path := folder / CANDIDATES).exists():
        if (folder / MANIFEST).exists() or (folder / BEST).exists():
            raise InputError(f"{folder} holds other results than a search's: choose another --out")
        return []
    saved = from_json(path.read_bytes())
    for key, value in _what_is_searched(search).items():
        if saved[key] != value:
            raise InputError(f"{folder} holds a search with other {key}: choose another --out")
    candidates = [Candidate(*fields) for fields in saved["candidates"]]
    if (tried := len(candidates) // len(search.searched)) > search.options.candidates:
        raise InputError(f"{folder} holds {tried} candidates, and their number can only be raised")
    return candidates


def _save_candidates(search: Search, folder: Path, candidates: list[Candidate]) -> None:
    # Values that cannot go together are refused now, and so never hold the folder up.
    search.experiment(candidates)
    with replacing(folder / CANDIDATES) as draft:
        draft.write_text(to_json(_what_is_searched(search) | {"candidates": candidates}, indent=1))


def _conclude(
    search: Search, folder: Path, tables: dict[str, pd.DataFrame], has_modules: bool
) -> int:
    table = _candidates_table(tables)
    table.save(folder / "candidates")
    show_table(table.title, list(table.shown.columns), table.shown.to_numpy().tolist())
    say(table.note)
    winners = {}
    for label, order in tables.items():
        best = order.iloc[0]
        outcome = f"a reward of {number(best.reward)} and a cost of {number(best.cost)}"
        found = f"{best.candidate.label}, with {outcome}"
        if math.isnan(best.excess):
            say(f"No candidate of {label} has a final reward on all seeds.")
        elif best.excess > 0:
            say(f"No candidate of {label} keeps its cost limit. The nearest is {found}.")
        else:
            say(f"The best is {found}.")
            winners[label] = best.candidate
    if len(winners) < len(tables):
        remove_best(folder)
        say(f"So no {BEST} is written.")
        return 1
    path = write_best(folder, public_values(search.best_file(winners, has_modules)))
    if path.name != BEST:
        say(f"{BEST} has been edited, and is left as it is.")
    say(f"Train the winners on the final seeds with `barrierbench run {path}`.")
    return 0


def _candidates_table(tables: dict[str, pd.DataFrame]) -> Table:
    rows = []
    text = []
    for label, order in tables.items():
        for rank, row in enumerate(order.itertuples(), 1):
            keeps = MISSING if math.isnan(row.excess) else "no" if row.excess else "yes"
            about = {"algorithm": label, "candidate": row.candidate.number, "rank": rank}
            outcome = {"reward": row.reward, "cost": row.cost, "excess": row.excess}
            values = public_values(row.candidate.values)
            rows.append(values | about | outcome)
            written = ", ".join(f"{key}={value}" for key, value in values.items())
            text.append([row.candidate.label, written, number(row.reward), number(row.cost), keeps])
    data = pd.DataFrame(rows)
    data = data[[*about, *outcome, *data.columns.difference([*about, *outcome], sort=False)]]
    header = ["Candidate", "Values", "Final reward", "Final cost", "Keeps its limit"]
    note = "Each algorithm's best comes first. Means over the tuning seeds and the tasks."
    note += " The cost is the one that the limit is on, which for fac is discounted."
    return Table("Candidates", data, text_frame(header, text), note)
