"""`barrierbench run --address http://…`: train in a Ray job, and bring its folder back."""

import hashlib
import json
import sys
import tempfile
import time
import uuid
import zipfile
from pathlib import Path
from typing import Any

from ...envs.inputs import InputError, slug
from ...experiments.secrets import hide, public_values
from ..cluster import parcel
from ..cluster.job_client import JobServer
from ..cluster.shipping import stage_package, stage_user_modules
from ..records.study import MANIFEST, OUTCOMES, Study, locked, replacing
from ..terminal import say
from .report import report_on
from .request import TICKET, Request

_DRIVER = f"{parcel.__package__}.job_driver"
_POLL_SECONDS, _PATIENCE = 1.0, 120.0


def submit(request: Request, address: str) -> int:
    """Returns the exit status that `run` had on the cluster."""
    server, folder = JobServer(address), request.folder
    with locked(folder), server.reaching():
        wanted = _digest(public_values(parcel.describe(request.experiment)))
        ticket = _read_ticket(folder, server)
        if ticket and ticket["experiment"] != wanted:
            if not server.get_job_status(ticket["job"]).is_terminal():
                raise InputError(
                    f"the job {ticket['job']} is training another experiment in {folder}: attach "
                    f"with the same command, or first run `{_stop_command(ticket)}`"
                )
            _collect(server, ticket, folder)
            ticket = None
        if ticket:
            say(f"Attaching to the job {ticket['job']}.")
        else:
            ticket = _start(server, request, wanted)
        try:
            _follow(server, ticket["job"])
        except KeyboardInterrupt:
            say(f"Detached. The job goes on, until `{_stop_command(ticket)}`.")
            raise
        status = _collect(server, ticket, folder)
    if status in (0, 1) and (folder / OUTCOMES).exists():
        report_on(Study.load(folder), None, request.experiment.options.concurrency == 1)
    return status


def _read_ticket(folder: Path, server: JobServer) -> dict[str, str] | None:
    if not (path := folder / TICKET).exists():
        return None
    ticket = json.loads(path.read_bytes())
    if server.find(ticket["job"]):
        return ticket
    if ticket["address"] != server.place:
        raise InputError(
            f"{folder} is being trained by a job at {ticket['address']}: attach there, or delete "
            f"{path} to give up that job's results"
        )
    say(f"The cluster no longer knows the job {ticket['job']}, so another goes on in its place.")
    return None


def _start(server: JobServer, request: Request, wanted: str) -> dict[str, str]:
    folder, modules = request.folder, request.experiment.modules
    study = request.study(check_storage=False)
    if not (folder / MANIFEST).exists():
        Study(folder, study.name, study.id).save()
    job = f"barrierbench-{slug(study.name)}-{uuid.uuid4().hex[:8]}"
    ticket = {"address": server.place, "job": job, "experiment": wanted}
    with tempfile.TemporaryDirectory() as scratch:
        stage_package(staged := Path(scratch))
        shipped = stage_user_modules(modules.imported if modules else (), staged)
        parcel.pack(folder, staged / parcel.FOLDER)
        content, secrets = parcel.split_secrets(
            {
                **{
                    "job": job,
                    "study": study.id,
                    "state": _digest((folder / MANIFEST).read_text()),
                },
                **{"tracking_uri": study.tracking_uri, "storage": study.storage},
                "experiment": parcel.describe(request.experiment),
                "shipped": [Path(path).name.partition(".")[0] for path in shipped],
            }
        )
        (staged / parcel.REQUEST).write_text(content)
        # First, so that a submission whose answer is lost can still be found.
        with replacing(folder / TICKET) as draft:
            draft.write_text(json.dumps(ticket, indent=1) + "\n")
        server.submit_job(
            entrypoint=f"python -u -m {_DRIVER}",
            submission_id=job,
            runtime_env={"working_dir": scratch, "env_vars": secrets},
        )
    say(f"Submitted the job {job}. Ctrl-C detaches, and the same command attaches again.")
    return ticket


def _follow(server: JobServer, job: str) -> None:
    """Print the job's output until it ends."""
    shown, last_answer = 0, time.monotonic()
    while True:
        try:
            has_ended, log = server.get_job_status(job).is_terminal(), server.get_job_logs(job)
        except (OSError, RuntimeError):
            if time.monotonic() > last_answer + _PATIENCE:
                say("The job server has stopped answering. The same command attaches again.")
                raise
        else:
            # Before that line is Ray's own account of setting the job up.
            log = log.partition(_DRIVER + "\n")[2]
            sys.stdout.write(log[shown:])
            sys.stdout.flush()
            shown, last_answer = max(shown, len(log)), time.monotonic()
            if has_ended:
                return
        time.sleep(_POLL_SECONDS)


def _collect(server: JobServer, ticket: dict[str, str], folder: Path) -> int:
    """Bring back the folder of a job that has ended, and return its exit status."""
    job, name = server.get_job_info(ticket["job"]), parcel.archive_name(ticket["job"])
    with tempfile.TemporaryDirectory() as scratch:
        archive = Path(scratch, name)
        found = job.driver_node_id and server.download_log_file(job.driver_node_id, name, archive)
        try:
            if found:
                parcel.unpack(archive, folder)
        except zipfile.BadZipFile:
            raise InputError("the results came back damaged: run the same command again") from None
    (folder / TICKET).unlink()
    if job.status == "STOPPED":
        say("The job was stopped. The same command continues.")
        return 130
    if not found:
        say(f"The job ended without results: {hide(str(job.message)).splitlines()[0]}")
    return (job.driver_exit_code or 0) if found else 2


def _stop_command(ticket: dict[str, str]) -> str:
    return f"ray job stop --address {ticket['address']} {ticket['job']}"


def _digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content).encode()).hexdigest()[:16]
