"""`barrierbench report`: gather a folder's results for the analysis, and file the report."""

from pathlib import Path
from typing import TYPE_CHECKING

from ...analysis.answer import answer
from ...analysis.claims import why_no_claims
from ...analysis.report import write_report
from ...analysis.results import Results
from ...analysis.writing import Table
from ...folder_format import DATABASE, METRICS
from ...inputs import InputError
from ..records.request import TICKET
from ..records.results import results_of
from ..records.study import Study
from ..terminal import say, show_table

if TYPE_CHECKING:
    from ..records.mlflow_store import Run, Store


def report(folder: Path, tracking_uri: str | None) -> None:
    study = Study.load(folder)
    if not study.trials or ((folder / TICKET).exists() and not study.invocations):
        raise InputError(f"{folder} has no results yet: its job has not brought any back")
    study.reach_tracking(tracking_uri)
    report_on(study, store_of(study))


def store_of(study: Study) -> "Store | None":
    """The MLflow store with the folder's runs, or None if the folder's own copies must do."""
    folder = study.folder
    if not (study.tracking_uri or (folder / DATABASE).exists()):
        return None
    from ..records.mlflow_store import Store

    try:
        store = Store(study)
        if store.experiment_id is None:
            raise InputError(f"{store.place} has no runs of {folder}: `run` restores them")
    except InputError as error:
        if not (folder / METRICS).exists():
            raise
        say(f"Using the folder's {METRICS}, from its last report: {error}")
        return None
    return store


def report_on(
    study: Study,
    store: "Store | None",
    show_timing: bool = False,
    quiet: bool = False,
    runs: dict[str, "Run"] | None = None,
) -> None:
    """Writes the report, gives MLflow a copy, and unless `quiet` prints the main tables."""
    runs = runs or (store.runs() if store else {})
    folder = study.folder / "report"
    results = results_of(study, store, runs)
    tables = write_report(results, folder)
    if store and runs:
        describe_in_mlflow(store, results, runs, folder)
    if not quiet:
        show_report(results, tables, folder, show_timing)


def show_report(
    results: Results, tables: dict[str, Table], folder: Path, show_timing: bool = False
) -> None:
    for name in (
        "differences",
        "missing",
        "broken",
        "outside",
        "rejected",
        "results",
        "costs",
        "reference",
        "unaided",
        "gap",
        *["timing"] * show_timing,
    ):
        if table := tables.get(name):
            show_table(table.title, list(table.shown.columns), table.shown.to_numpy().tolist())
            say(table.note)
    say("\n".join(["", *answer(results), *filter(None, [why_no_claims(results)])]))
    say(f"\nReport: {folder / 'index.html'}")


def describe_in_mlflow(
    store: "Store", results: Results, runs: dict[str, "Run"], report: Path | None
) -> None:
    """Stores the report with the first run, since MLflow has artifacts for runs only."""
    from ..records.mlflow_store import short_cause
    from ..records.mlflow_views import describe_experiment, describe_runs

    try:
        store.prepare()
        first = next(runs[t.key] for t in store.study.trials if t.key in runs).info.run_id
        if report:
            store.client.log_artifacts(first, str(report), "report")
        describe_runs(store, results, runs, first)
        describe_experiment(store, answer(results), first)
    except Exception as error:
        say(f"The report is written, but MLflow did not take a copy: {short_cause(error)}")
