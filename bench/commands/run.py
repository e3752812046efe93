"""`barrierbench run`: check, train what is missing, and report."""

import functools

from ..cluster.connection import cluster_address
from ..cluster.driver import opened_store, train, unfinished
from ..records.request import Request
from ..records.study import DATABASE, locked
from ..terminal import say


def run(request: Request, address: str | None, with_report: bool = True) -> bool:
    """Returns whether every trial has finished and is recorded."""
    experiment, folder, address = request.experiment, request.folder, cluster_address(address)
    with locked(folder):
        request.refuse_if_away()
        study = request.study()
        # A store that has yet to be made holds no run, and cannot be out of reach.
        is_new = study.tracking_uri is None and not (folder / DATABASE).exists()
        open_store = functools.cache(functools.partial(opened_store, study))
        to_do = {trial.key: 0 for trial in experiment.trials}
        if not is_new:
            to_do = unfinished(experiment.trials, open_store())
        done = len(experiment.trials) - len(to_do)
        say(f"{experiment.name}: {len(to_do)} trials to run, {done} already done, in {folder}")
        if to_do and not train(experiment, to_do, study, open_store, address):
            return False
        if study.invocations:
            study.save()

        from .report import report_on

        report_on(study, open_store(), experiment.options.concurrency == 1, quiet=not with_report)
        if left := unfinished(experiment.trials, open_store()):
            say(f"{len(left)} trials FAILED. The same command tries them again.")
        return not left
