"""A folder's results for the analysis, and the summary that is enough to report on them again."""

import json
from typing import Any

import pandas as pd

from ...analysis.conditions import conditions_of
from ...analysis.records import KEYS, Records, epochs_frame, tidy
from ...analysis.results import Results
from ...analysis.writing import read_csv, write_csv
from ...common.folder_format import METRICS, OUTCOMES, STRESS, Cell
from ...common.secrets import public_values
from .files import replacing
from .study import Study

_OUTCOME = ("status", "cause", "cpu", "commit")


def results_of(study: Study, records: Records | None = None) -> Results:
    """Returns a study's results, from the folder's own records unless others are given."""
    records = records or Records(study.folder)
    cells = {trial.cell.labels: trial.cell for trial in study.trials}
    shared = {labels: public_values(_shared_columns(cell)) for labels, cell in cells.items()}
    frames = []
    rows = []
    for trial in study.trials:
        record = records.of(trial.cell, trial.seed)
        frames.append(epochs_frame(trial.cell, trial.seed, record))
        outcome = {
            "status": record.status,
            "cause": record.cause,
            "cpu": record.cpu,
            "commit": record.commit,
        }
        rows.append(shared[trial.cell.labels] | {"seed": trial.seed} | outcome)
    trials = pd.DataFrame(rows)
    stress = _stress(study, trials)
    return Results(
        study.name, tidy(frames), trials, study.invocations, study.accepted_changes, stress
    )


def _shared_columns(cell: Cell) -> dict[str, Any]:
    """Returns the columns of `Results.trials` that a cell's trials share."""
    return {
        "env": cell.env,
        "algorithm": cell.algorithm,
        "system": cell.system,
        "method": cell.method,
        "has_override": cell.override is not None,
        "parameters": cell.parameters,
        "settings": cell.settings,
        "conditions": conditions_of(cell.system, public_values(cell.parameters), cell.settings),
        "epochs": cell.epochs,
        "code": cell.code,
        "guarantee": cell.guarantee,
    }


def _stress(study: Study, trials: pd.DataFrame) -> pd.DataFrame | None:
    """Returns what `stress` measured, except on trials that have been trained further since."""
    path = study.folder / STRESS
    if not path.exists():
        return None
    return trials[[*KEYS, "epochs"]].merge(read_csv(path, text=KEYS[:2]))


def write_summary(study: Study, results: Results) -> None:
    """Writes the two small files that, with the manifest, stand in for all the journals."""
    found = results.trials[list(_OUTCOME)].to_dict("records")
    outcomes = {
        trial.key: outcome
        for trial, outcome in zip(study.trials, found, strict=True)
        if outcome["status"]
    }
    # Without a time in it, the same results give the same file.
    compression = {"method": "gzip", "mtime": 0}
    with replacing(study.folder / METRICS) as draft:
        write_csv(results.metrics, draft, float_format="%.9g", compression=compression)
    with replacing(study.folder / OUTCOMES) as draft:
        draft.write_text(json.dumps(outcomes, indent=1) + "\n")
