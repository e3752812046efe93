"""`barrierbench run`: check, train what is missing, and report."""

import functools

from ...folder_format import DATABASE
from ..cluster.connection import cluster_address
from ..records.request import Request
from ..records.starts import keep_starts, read_starts
from ..records.study import locked
from ..run.driver import opened_store, settled_runs, train, unfinished
from ..terminal import say


def run(request: Request, address: str | None, in_job: bool = False, quiet: bool = False) -> bool:
    """Returns whether every trial has finished and is recorded."""
    folder = request.folder
    address = cluster_address(address)
    with locked(folder):
        request.refuse_if_away()
        study = request.study()
        experiment = request.experiment_in(study)
        for sentence in request.what_is_replaced(study):
            say(sentence)
        # A store that has yet to be made holds no run, and cannot be out of reach.
        is_new = study.tracking_uri is None and not (folder / DATABASE).exists()
        open_store = functools.cache(functools.partial(opened_store, study))
        runs = {} if is_new else settled_runs(open_store())
        to_do = (
            unfinished(experiment.trials, runs) if runs else {t.key: 0 for t in experiment.trials}
        )
        if not in_job:
            keep_starts(study, read_starts(study, experiment.trials))
        done = len(experiment.trials) - len(to_do)
        say(f"{experiment.name}: {len(to_do)} trials to run, {done} already done, in {folder}")
        if to_do and not train(experiment, to_do, study, open_store, address):
            return False
        if study.invocations:
            study.save()

        from ..records.retraining import finish_retraining
        from .report import report_on

        if to_do or any(run.info.status == "RUNNING" for run in runs.values()):
            runs = open_store().runs()
        finish_retraining(study, open_store(), runs, request.retrain)
        report_on(study, open_store(), experiment.options.concurrency == 1, in_job or quiet, runs)
        if left := unfinished(experiment.trials, runs):
            say(f"{len(left)} trials FAILED. The same command tries them again.")
        return not left
