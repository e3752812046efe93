"""`barrierbench run --address http://…`: train in a Ray job, and bring its folder back."""

import contextlib

from ...experiments.secrets import public_values
from ...folder_format import OUTCOMES
from ...inputs import InputError
from ..cluster import job_files, jobs
from ..cluster.job_client import JobServer
from ..records.request import Request
from ..records.results import results_of
from ..records.study import Study, locked
from ..terminal import say
from .report import describe_in_mlflow, report_on


def submit(request: Request, address: str) -> int:
    """Returns the exit status that `run` had on the cluster."""
    server = JobServer(address)
    folder = request.folder
    with locked(folder), server.reaching():
        wanted = jobs.digest(public_values(job_files.describe(request.experiment)))
        ticket = jobs.read_ticket(folder, server)
        if ticket and ticket["experiment"] != wanted:
            if not server.get_job_status(ticket["job"]).is_terminal():
                raise InputError(
                    f"the job {ticket['job']} is training another experiment in {folder}: attach "
                    f"with the same command, or first run `{jobs.stop_command(ticket)}`"
                )
            jobs.collect(server, ticket, folder)
            ticket = None
        if ticket:
            say(f"Attaching to the job {ticket['job']}.")
        else:
            ticket = jobs.start(server, request, wanted)
        try:
            jobs.follow(server, ticket["job"])
        except KeyboardInterrupt:
            say(f"Detached. The job goes on, until `{jobs.stop_command(ticket)}`.")
            raise
        status = jobs.collect(server, ticket, folder)
    if status in (0, 1) and (folder / OUTCOMES).exists():
        report_on(study := Study.load(folder), None, request.experiment.options.concurrency == 1)
        _point_mlflow_here(study, request.tracking_uri)
    return status


def _point_mlflow_here(study: Study, tracking_uri: str | None) -> None:
    """The runs have the paths that the report and the checkpoints had on the head."""
    from ..records.mlflow_store import Store

    study.reach_tracking(tracking_uri)
    # A server may be one that only the cluster can reach.
    with contextlib.suppress(InputError):
        store = Store(study)
        if runs := store.runs():
            describe_in_mlflow(store, results_of(study, None, {}), runs, None)
