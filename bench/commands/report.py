"""`barrierbench report`: gather a folder's results for the analysis, and file the report."""

import json
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from ...analysis.report import write_report
from ...analysis.results import KEYS, Results
from ...analysis.writing import read_csv, write_csv
from ...envs.inputs import InputError
from ...experiments.secrets import hide, public_values
from ..records.study import DATABASE, METRICS, OUTCOMES, STRESS, Study, replacing
from ..records.update import OF_LAST_EPOCH
from ..terminal import say, show_table

if TYPE_CHECKING:
    from ..records.mlflow_store import Store

_OUTCOME_TAGS = ("cause", "cpu", "commit")


def report(folder: Path, tracking_uri: str | None) -> None:
    study = Study.load(folder)
    if not study.trials:
        raise InputError(f"{folder} has no results yet: its job has not brought any back")
    study.reach_tracking(tracking_uri)
    store = None
    if study.tracking_uri or (folder / DATABASE).exists():
        from ..records.mlflow_store import Store

        try:
            store = Store(study)
            if store.experiment_id is None:
                raise InputError(f"{store.place} has no runs of {folder}: `run` restores them")
        except InputError as error:
            if not (folder / METRICS).exists():
                raise
            say(f"Using the folder's {METRICS}, from its last report: {error}")
            store = None
    report_on(study, store)


def report_on(
    study: Study, store: "Store | None", show_timing: bool = False, quiet: bool = False
) -> None:
    runs = store.runs() if store else {}
    metrics, outcomes = _fetch(study, store, runs) if store else read_copies(study)
    trials = pd.DataFrame(
        {**public_values(vars(trial.cell)), "seed": trial.seed, "epochs": trial.epochs}
        | dict.fromkeys(("status", *_OUTCOME_TAGS), "")
        | outcomes.get(trial.key, {})
        for trial in study.trials
    )
    folder = study.folder / "report"
    results = Results(
        study.name,
        metrics,
        trials,
        study.invocations,
        study.accepted_changes,
        _stress(study, trials),
    )
    tables = write_report(results, folder)
    if store and runs:
        _file_as_artifact(store, next(runs[t.key] for t in study.trials if t.key in runs), folder)
    if quiet:
        return

    for name in (
        "missing",
        "outside",
        "results",
        "reference",
        "unaided",
        "gap",
        *["timing"] * show_timing,
    ):
        if table := tables.get(name):
            show_table(table.title, list(table.shown.columns), table.shown.to_numpy().tolist())
            say(table.note)
    say(f"\nReport: {folder / 'index.html'}")


def _stress(study: Study, trials: pd.DataFrame) -> pd.DataFrame | None:
    """Without the trials that have been trained for longer since."""
    if not (path := study.folder / STRESS).exists():
        return None
    return trials[[*KEYS, "epochs"]].merge(read_csv(path, text=KEYS[:2]))


def _fetch(study: Study, store: "Store", runs: dict[str, Any]) -> tuple[pd.DataFrame, Any]:
    histories, outcomes = [pd.DataFrame(columns=[*KEYS, "epoch"])], {}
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


def write_copies(study: Study, metrics: pd.DataFrame, outcomes: Any) -> None:
    with replacing(study.folder / METRICS) as draft:
        write_csv(metrics, draft, float_format="%.9g", compression={"method": "gzip", "mtime": 0})
    with replacing(study.folder / OUTCOMES) as draft:
        draft.write_text(json.dumps(outcomes, indent=1) + "\n")


def read_copies(study: Study) -> tuple[pd.DataFrame, Any]:
    try:
        metrics = Results.tidy(read_csv(study.folder / METRICS, text=KEYS[:2]))
        return metrics, json.loads((study.folder / OUTCOMES).read_bytes())
    except (OSError, ValueError, EOFError, KeyError) as error:
        raise InputError(f"{study.folder} has no mlflow.db, and no usable copy: {error}") from None


def _file_as_artifact(store: "Store", run: Any, folder: Path) -> None:
    """MLflow has artifacts for runs only, so the first run carries the report."""
    from ..records.mlflow_store import short_cause

    link = f"#/experiments/{store.experiment_id}/runs/{run.info.run_id}/artifacts/report/index.html"
    try:
        store.prepare()
        store.client.log_artifacts(run.info.run_id, str(folder), "report")
        experiment = store.client.get_experiment(store.experiment_id)
        if "mlflow.note.content" not in experiment.tags:
            note = f"[Open the report]({link}), an artifact of the first run."
            store.client.set_experiment_tag(store.experiment_id, "mlflow.note.content", note)
    except Exception as error:
        say(f"The report is written, but MLflow did not take a copy: {short_cause(error)}")
