"""A Ray job from the laptop's side: start it, follow it, and bring its folder back."""

import hashlib
import json
import sys
import tempfile
import time
import uuid
import zipfile
from pathlib import Path
from typing import Any

from ...common.folder_format import MANIFEST
from ...common.inputs import InputError, slug
from ...common.plain_data import to_json
from ...common.secrets import keys_in_environment
from ..records.files import replacing
from ..records.old_records import upgraded_records
from ..records.request import TICKET, Request
from ..records.starts import keep_starts, read_starts
from ..terminal import say
from . import job_files
from .job_client import JobServer
from .shipping import stage_package

_DRIVER = "barrierbench.bench.commands.job"
_POLL_SECONDS = 1.0
_PATIENCE = 120.0
"""Seconds for which the job server may fail to answer."""


def read_ticket(folder: Path, server: JobServer) -> dict[str, str] | None:
    """Returns the record of the job that has this folder, if the cluster still knows that job."""
    path = folder / TICKET
    if not path.exists():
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


def start(server: JobServer, request: Request, wanted: str) -> dict[str, str]:
    """Submits a job, and returns its ticket. `wanted` is the digest of the experiment."""
    folder = request.folder
    upgraded_records(folder, request.tracking_uri, is_final=True)
    plan = request.plan(check_storage=False)
    study = plan.study
    study.note_place()
    study.add_writer()
    keep_starts(study, read_starts(study, plan.experiment.trials))
    job = f"barrierbench-{slug(study.name)}-{uuid.uuid4().hex[:8]}"
    ticket = {"address": server.place, "job": job, "experiment": wanted}
    manifest = folder / MANIFEST
    old_manifest = manifest.read_bytes() if manifest.exists() else None
    with tempfile.TemporaryDirectory() as scratch:
        staged = Path(scratch, "code")
        stage_package(staged, request.experiment, is_local=False)
        job_files.refuse_if_too_large(staged)
        # Saved now, so that the folder knows its checkpoints even if the job is lost.
        study.save()
        parts = job_files.pack_in_parts(folder, Path(scratch))
        content, secrets = job_files.split_secrets(
            {
                "job": job,
                "study": study.own_id,
                "state": digest(manifest.read_text()),
                "parts": [part.name for part in parts],
                "tracking_uri": study.tracking_uri,
                "is_new_store": plan.has_new_store,
                "storage": study.storage,
                "retrain": list(request.retrain),
                "experiment": job_files.describe(request.experiment),
            },
            keys_in_environment(study.storage, study.tracking_uri),
        )
        (staged / job_files.REQUEST).write_text(content)
        # Written first, so that a submission whose answer is lost can still be found.
        with replacing(folder / TICKET) as draft:
            draft.write_text(json.dumps(ticket, indent=1) + "\n")
        command = f"python -u -m {_DRIVER}"
        runtime_env = {
            "working_dir": str(staged),
            "py_modules": [str(part) for part in parts],
            "env_vars": secrets,
        }
        try:
            server.submit_job(entrypoint=command, submission_id=job, runtime_env=runtime_env)
        except Exception:
            if not server.find(job):
                _take_back(folder, old_manifest)
            raise
    say(f"Submitted the job {job}. Ctrl-C detaches, and the same command attaches again.")
    return ticket


def _take_back(folder: Path, manifest: bytes | None) -> None:
    """Leaves the folder as it was before a submission that failed."""
    (folder / TICKET).unlink()
    if manifest is None:
        (folder / MANIFEST).unlink()
    else:
        (folder / MANIFEST).write_bytes(manifest)


def follow(server: JobServer, job: str) -> None:
    """Prints the job's output until it ends."""
    shown = 0
    last_answer = time.monotonic()
    while True:
        try:
            has_ended = server.get_job_status(job).is_terminal()
            log = server.get_job_logs(job)
        except (OSError, RuntimeError):
            if time.monotonic() > last_answer + _PATIENCE:
                say("The job server has stopped answering. The same command attaches again.")
                raise
        else:
            # Before that line is Ray's own account of setting the job up.
            log = log.partition(_DRIVER + "\n")[2]
            sys.stdout.write(log[shown:])
            sys.stdout.flush()
            shown = max(shown, len(log))
            last_answer = time.monotonic()
            if has_ended:
                return
        time.sleep(_POLL_SECONDS)


def collect(server: JobServer, ticket: dict[str, str], folder: Path) -> int:
    """Brings back the folder of a job that has ended, and returns its exit status."""
    job = server.get_job_info(ticket["job"])
    name = job_files.archive_name(ticket["job"])
    with tempfile.TemporaryDirectory() as scratch:
        archive = Path(scratch, name)
        found = job.driver_node_id and server.download_log_file(job.driver_node_id, name, archive)
        try:
            if found:
                job_files.unpack(archive, folder)
        except zipfile.BadZipFile:
            raise InputError("the results came back damaged: run the same command again") from None
    (folder / TICKET).unlink()
    if job.status == "STOPPED":
        say("The job was stopped. The same command continues.")
        return 130
    if not found:
        say(f"The job ended without results: {str(job.message).splitlines()[0]}")
        return 2
    return job.driver_exit_code or 0


def stop_command(ticket: dict[str, str]) -> str:
    """Returns the command line with which a user stops that job."""
    return f"ray job stop --address {ticket['address']} {ticket['job']}"


def digest(content: Any) -> str:
    """Returns a short hash of plain data."""
    return hashlib.sha256(to_json(content).encode()).hexdigest()[:16]
