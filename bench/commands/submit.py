"""`barrierbench run --address http://…`: train in a Ray job, and bring its folder back."""

import contextlib

from ...analysis.records import Records
from ...common.inputs import InputError
from ...common.secrets import public_values
from ..cluster import job_files, jobs
from ..cluster.job_client import JobServer
from ..records.files import locked_for_training
from ..records.request import Request
from ..records.results import results_of
from ..records.study import Study
from ..terminal import say
from .report import mirror_folder, report_on


def submit(request: Request, address: str, quiet: bool = False) -> int:
    """Has the job server at `address` run the request. Returns the exit status that it had."""
    server = JobServer(address)
    with locked_for_training(request.folder):
        with server.reaching():
            status = _train_in_job(request, server)
        # With 1, some trials have failed, and the others still have results.
        if status in (0, 1):
            _report_here(request, quiet)
    return status


def _train_in_job(request: Request, server: JobServer) -> int:
    """Starts a job or attaches to it, and brings its folder back. Returns its exit status."""
    folder = request.folder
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
    return jobs.collect(server, ticket, folder)


def _report_here(request: Request, quiet: bool) -> None:
    """Writes the report of a folder that has come back from its job."""
    study = Study.load(request.folder)
    study.reach_tracking(request.tracking_uri)
    records = Records(request.folder)
    show_timing = request.experiment.options.concurrency == 1
    report_on(study, records, show_timing, quiet, mirrors=False)
    # The runs' pages give the paths that the folder had on the head. A server may be one that only
    # the cluster can reach.
    with contextlib.suppress(InputError):
        mirror_folder(study, records, results_of(study, records))
