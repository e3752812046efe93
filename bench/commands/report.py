"""`barrierbench report`: gather a folder's results for the analysis, and file the report."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...analysis.report import write_report
from ...inputs import InputError
from ..records.request import TICKET
from ..records.results import results_of
from ..records.study import DATABASE, METRICS, Study
from ..terminal import say, show_table

if TYPE_CHECKING:
    from ..records.mlflow_store import Store


def report(folder: Path, tracking_uri: str | None) -> None:
    study = Study.load(folder)
    if not study.trials or ((folder / TICKET).exists() and not study.invocations):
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
    study: Study,
    store: "Store | None",
    show_timing: bool = False,
    quiet: bool = False,
    runs: dict[str, Any] | None = None,
) -> None:
    runs = runs or (store.runs() if store else {})
    folder = study.folder / "report"
    tables = write_report(results_of(study, store, runs), folder)
    if store and runs:
        _attach_report(store, next(runs[t.key] for t in study.trials if t.key in runs), folder)
    if quiet:
        return

    for name in (
        "missing",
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
    say(f"\nReport: {folder / 'index.html'}")


def _attach_report(store: "Store", run: Any, folder: Path) -> None:
    """MLflow has artifacts for runs only, so the first run carries the report."""
    from ..records.mlflow_store import short_cause
    from ..records.mlflow_views import describe_experiment

    try:
        store.prepare()
        store.client.log_artifacts(run.info.run_id, str(folder), "report")
        describe_experiment(store, run.info.run_id)
    except Exception as error:
        say(f"The report is written, but MLflow did not take a copy: {short_cause(error)}")
