"""`barrierbench run`: check, train what is missing, and report."""

from ...analysis.records import FINISHED, Records
from ...experiments.trials import Trial
from ..cluster.capacity import require_memory
from ..cluster.connection import cluster_address
from ..records.files import locked_for_training
from ..records.old_records import upgraded_records
from ..records.request import Request
from ..records.retraining import adopt_retrained
from ..records.starts import keep_starts, read_starts
from ..records.study import Study
from ..run.driver import train
from ..terminal import say


def run(request: Request, address: str | None, in_job: bool = False, quiet: bool = False) -> bool:
    """Trains what the folder lacks of an experiment, and writes the report.

    Args:
        request: What to train, and into which folder.
        address: The Ray cluster's address, or None for an embedded Ray.
        in_job: Whether the folder is a job's copy of one that has been prepared on a laptop.
        quiet: Leaves out the report's tables.

    Returns:
        Whether every trial has finished, and MLflow could be reached.
    """
    folder = request.folder
    address = cluster_address(address)
    with locked_for_training(folder):
        request.refuse_if_away()
        records = upgraded_records(folder, request.tracking_uri, is_final=True)
        plan = request.plan()
        study = plan.study
        experiment = plan.experiment
        for note in plan.notes:
            say(note)
        unfinished = _unfinished(experiment.trials, records)
        trials = [trial for trial in experiment.trials if trial.key in unfinished]
        if not address:
            require_memory(trial.cell for trial in trials)
        # For a job, the laptop has done this.
        if not in_job:
            study.note_place()
            if plan.has_new_store:
                require_store(study)
            keep_starts(study, read_starts(study, experiment.trials))
            if unfinished:
                study.add_writer()
        done = len(experiment.trials) - len(unfinished)
        say(f"{experiment.name}: {len(unfinished)} trials to run, {done} already done, in {folder}")
        if unfinished:
            train(experiment, unfinished, study, records, address)
        adopt_retrained(study, records, request.retrain)

        # Imported late, so that the first trials need not wait for Matplotlib.
        from .report import report_on

        show_timing = experiment.options.concurrency == 1
        is_mirrored = report_on(study, records, show_timing, quiet=in_job or quiet)
        failed = _unfinished(trials, records)
        if failed:
            say(f"{len(failed)} trials FAILED. The same command tries them again.")
        # This comes last, since until here the same command must go on, and not retrain anew.
        study.end_retraining()
        study.save()
        return is_mirrored and not failed


def require_store(study: Study) -> None:
    """Raises if a new address of MLflow does not answer, since it may be mistyped."""
    from ..records.mlflow_store import Store

    Store(study).prepare()


def _unfinished(trials: list[Trial], records: Records) -> dict[str, int]:
    """Returns the keys of the trials that have not finished, and how many epochs each has had."""
    found = {}
    for trial in trials:
        record = records.of(trial.cell, trial.seed)
        if record.status != FINISHED:
            found[trial.key] = len(record.rows)
    return found
