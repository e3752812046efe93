"""A folder's results for the analysis: from MLflow, or from the copies that the folder keeps."""

import json
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...analysis.frames import KEYS
from ...analysis.results import Results
from ...analysis.writing import read_csv, write_csv
from ...experiments.secrets import hide, public_values
from ...folder_format import METRICS, OUTCOMES, STRESS, Cell
from ...inputs import InputError
from .study import Study, replacing
from .update import OF_LAST_EPOCH

if TYPE_CHECKING:
    from .mlflow_store import Run, Store

Outcomes = dict[str, dict[str, str]]
"""By trial key: the status of its run, and the tags below."""
_OUTCOME_TAGS = ("cause", "cpu", "commit")


def results_of(study: Study, store: "Store | None", runs: dict[str, "Run"]) -> Results:
    metrics, outcomes = fetch(study, store, runs) if store else read_copies(study)
    trials = pd.DataFrame(
        public_values(_about(trial.cell))
        | {"seed": trial.seed}
        | dict.fromkeys(("status", *_OUTCOME_TAGS), "")
        | outcomes.get(trial.key, {})
        for trial in study.trials
    )
    return Results(
        study.name,
        metrics,
        trials,
        study.invocations,
        study.accepted_changes,
        _stress(study, trials),
    )


def _about(cell: Cell) -> dict[str, Any]:
    """The columns of `Results.trials` that a cell's trials share."""
    return {
        "env": cell.env,
        "algorithm": cell.algorithm,
        "system": cell.system,
        "method": cell.method,
        "has_override": cell.override is not None,
        "parameters": cell.parameters,
        "settings": cell.settings,
        "algorithm_keys": cell.algorithm_keys,
        "epochs": cell.epochs,
        "code": cell.code,
        "guarantee": cell.guarantee,
    }


def _stress(study: Study, trials: pd.DataFrame) -> pd.DataFrame | None:
    """What `stress` measured, except for trials that have been trained for longer since."""
    if not (path := study.folder / STRESS).exists():
        return None
    return trials[[*KEYS, "epochs"]].merge(read_csv(path, text=KEYS[:2]))


def fetch(study: Study, store: "Store", runs: dict[str, "Run"]) -> tuple[pd.DataFrame, Outcomes]:
    """Reads the metrics and the runs' outcomes from MLflow, and renews the folder's copies."""
    histories = [pd.DataFrame(columns=[*KEYS, "epoch"])]
    outcomes = {}
    for trial in study.trials:
        if run := runs.get(trial.key):
            tags = {name: run.data.tags.get(name, "") for name in _OUTCOME_TAGS}
            outcomes[trial.key] = (
                {"status": run.info.status} | tags | {"cause": hide(tags["cause"])}
            )
            labels = dict(zip(KEYS, (*trial.cell.labels, trial.seed), strict=True))
            history = store.history(run).assign(**labels)
            # MLflow keeps these of what was the last epoch before `epochs` was raised.
            history.loc[history.epoch < trial.epochs, history.columns.isin(OF_LAST_EPOCH)] = None
            histories.append(history)
    metrics = Results.tidy(pd.concat(histories, ignore_index=True))
    write_copies(study, metrics, outcomes)
    return metrics, outcomes


def write_copies(study: Study, metrics: pd.DataFrame, outcomes: Outcomes) -> None:
    with replacing(study.folder / METRICS) as draft:
        write_csv(metrics, draft, float_format="%.9g", compression={"method": "gzip", "mtime": 0})
    with replacing(study.folder / OUTCOMES) as draft:
        draft.write_text(json.dumps(outcomes, indent=1) + "\n")


def read_copies(study: Study) -> tuple[pd.DataFrame, Outcomes]:
    try:
        metrics = Results.tidy(read_csv(study.folder / METRICS, text=KEYS[:2]))
        return metrics, json.loads((study.folder / OUTCOMES).read_bytes())
    except (OSError, ValueError, EOFError, KeyError) as error:
        raise InputError(f"{study.folder} has no mlflow.db, and no usable copy: {error}") from None
