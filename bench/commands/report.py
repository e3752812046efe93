"""`barrierbench report`: write a folder's report, and bring its mirror in MLflow up to date."""

from pathlib import Path

from ...analysis.answer import answer
from ...analysis.claims import why_no_claims
from ...analysis.records import Records
from ...analysis.report import write_report
from ...analysis.results import Results
from ...analysis.writing import Table
from ...common.full_disk import full_disk_errno
from ...common.inputs import InputError
from ..records.files import records_if_free
from ..records.old_records import upgraded_records
from ..records.request import TICKET
from ..records.results import results_of, write_summary
from ..records.study import Study
from ..terminal import say, show_table


def report(folder: Path, tracking_uri: str | None, show_timing: bool = False) -> None:
    """Writes a folder's report again, and sends MLflow what it lacks unless a `run` is at work."""
    study = Study.load(folder)
    is_away = (folder / TICKET).exists()
    if not study.trials or (is_away and not study.invocations):
        raise InputError(f"{folder} has no results yet: its job has not brought any back")
    study.reach_tracking(tracking_uri)
    if study.is_summary:
        report_on(study, Records(folder), show_timing, mirrors=False)
        return
    # While a `run` or a job is training, the journals and MLflow are theirs to write.
    with records_if_free(folder) as is_free:
        is_ours = is_free and not is_away
        records = upgraded_records(folder, tracking_uri, writes=is_ours)
        report_on(study, records, show_timing, mirrors=is_ours)


def report_on(
    study: Study,
    records: Records,
    show_timing: bool = False,
    quiet: bool = False,
    mirrors: bool = True,
) -> bool:
    """Writes the report and the summary. Returns False if MLflow could not be brought up to date.

    Args:
        study: What the folder holds.
        records: The records of its trials.
        show_timing: Also prints the table of times.
        quiet: Prints no table.
        mirrors: False leaves MLflow alone.
    """
    folder = study.folder / "report"
    results = results_of(study, records)
    if records.has_journals:
        write_summary(study, results)
    tables = write_report(results, folder)
    is_mirrored = True
    try:
        if mirrors:
            mirror_folder(study, records, results)
    except InputError as error:
        # A full disk under the folder itself is more than an outage of the mirror.
        if study.tracking_uri is None and full_disk_errno(error):
            raise
        say(f"MLflow is behind: {error}. Nothing is lost: `report` or `run` fills it in later.")
        is_mirrored = False
    if not quiet:
        show_report(results, tables, folder, show_timing)
    return is_mirrored


def show_report(
    results: Results, tables: dict[str, Table], folder: Path, show_timing: bool = False
) -> None:
    """Prints a report's main tables, its answer, and where in `folder` the rest is."""
    names = ["differences", "missing", "broken", "outside", "rejected", "results", "costs"]
    names += ["reference", "unaided", "gap"]
    if show_timing:
        names.append("timing")
    for name in names:
        table = tables.get(name)
        if table:
            show_table(table.title, list(table.shown.columns), table.shown.to_numpy().tolist())
            say(table.note)
    lines = ["", *answer(results)]
    reason = why_no_claims(results)
    if reason:
        lines.append(reason)
    say("\n".join(lines))
    say(f"\nReport: {folder / 'index.html'}")


def mirror_folder(study: Study, records: Records, results: Results) -> None:
    """Sends MLflow all that it lacks: epochs, the report, and where the folder is now."""
    from ..records.mirror import Mirror
    from ..records.mlflow_store import short_cause
    from ..records.mlflow_views import describe_experiment, describe_runs

    mirror = Mirror(study, records, say)
    store = mirror.store
    runs = mirror.send_all()
    run_ids = [runs[trial.key].info.run_id for trial in study.trials if trial.key in runs]
    if not run_ids:
        return
    with store.reaching():
        describe_runs(store, runs, run_ids[0])
        describe_experiment(store, answer(results), run_ids[0])
    # The report goes with the first run, since MLflow has artifacts for runs only.
    report = study.folder / "report"
    try:
        if report.is_dir():
            store.client.log_artifacts(run_ids[0], str(report), "report")
    except Exception as error:
        say(f"The report is written, but MLflow did not take a copy: {short_cause(error)}")
