"""`barrierbench tune`: rounds of candidates, each trained as `run` trains, and the best of them."""

import importlib.util
import math
from collections.abc import Callable
from pathlib import Path

import pandas as pd
import yaml

from ...analysis.candidates import ranked
from ...analysis.results import Results
from ...analysis.writing import MISSING, Table, number, text_frame
from ...experiments.search import Candidate, Search
from ...experiments.secrets import public_values
from ...experiments.trials import Experiment
from ...folder_format import MANIFEST
from ...inputs import InputError
from ...plain_data import from_json, to_json
from ..records.files import locked, replacing
from ..records.results import results_of
from ..records.study import Study
from ..terminal import say, show_table

CANDIDATES, BEST = "candidates.json", "best.yaml"


def tune(name: str, folder: Path | None, train: Callable[[Experiment, Path], None]) -> int:
    """`train` trains what is missing of an experiment, into a folder. Returns the exit status."""
    if importlib.util.find_spec("optuna") is None:
        raise InputError("tune needs Optuna: pip install 'barrierbench[tune]'")
    from ..run.suggesting import suggest

    search = Search.load(name)
    folder = folder or Path("runs", search.title)
    options = search.options
    per_round = math.ceil(options.candidates / options.rounds)
    with locked(folder, ".search-lock"):
        candidates = _saved_candidates(search, folder)
        orders: dict[str, list[Candidate]] = {space.label: [] for space in search.searched}
        while True:
            if candidates:
                train(experiment := search.experiment(candidates), folder)
                results = _results_in(folder)
                tables = {label: _ranked(results, label, candidates) for label in orders}
                orders = {label: list(table.candidate) for label, table in tables.items()}
            tried = len(candidates) // len(orders)
            if not (count := min(per_round, options.candidates - tried)):
                break
            say(f"Candidates {tried + 1} to {tried + count} of {options.candidates}.")
            for space in search.searched:
                candidates += suggest(space, orders[space.label], count, options.seeds[0])
            _save_candidates(search, folder, candidates)
        return _conclude(search, folder, tables, has_modules=experiment.modules is not None)


def _results_in(folder: Path) -> Results:
    results = results_of(Study.load(folder))
    if not results.trials.status.isin(["FINISHED", "FAILED"]).all():
        raise InputError("MLflow lacks some candidates' results. The same command continues")
    return results


def _ranked(results: Results, algorithm: str, candidates: list[Candidate]) -> pd.DataFrame:
    by_label = {c.label: c for c in candidates if c.algorithm == algorithm}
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
        if math.isnan(best.excess):
            say(f"No candidate of {label} has a final reward on all seeds, so there is no {BEST}.")
            return 1
        winners[label] = best.candidate
        outcome = f"a reward of {number(best.reward)} and a cost of {number(best.cost)}"
        found = f"{best.candidate.label}, with {outcome}"
        if best.excess > 0:
            say(f"warning: no candidate of {label} keeps its cost limit. The nearest is {found}.")
        else:
            say(f"The best is {found}.")
    content = public_values(search.best_file(winners, has_modules))
    with replacing(folder / BEST) as draft:
        draft.write_text(yaml.safe_dump(content, sort_keys=False, allow_unicode=True), "utf-8")
    say(f"Train the winners on the final seeds with `barrierbench run {folder / BEST}`.")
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
    return Table("Candidates", data, text_frame(header, text), note)
