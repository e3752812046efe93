"""A job's entry point: `run` in a folder on the cluster's head, which the laptop then fetches."""

import json
import os
import shutil
import signal
import sys
from pathlib import Path

from ...common.plain_data import from_json
from ...common.secrets import remember_secrets
from ..cluster import job_files, user_files
from ..cluster.connection import JOB_CONFIG
from ..records.provenance import PACKAGE
from ..records.request import Request
from .errors import reporting_errors
from .run import require_store, run

_UPLOADED = PACKAGE.parent
"""The job's working directory, which holds our package and the request."""


def main() -> int:
    """Runs what the laptop has asked for, and packs the folder. Returns the exit status."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    asked = from_json((_UPLOADED / job_files.REQUEST).read_text())
    asked |= from_json(os.environ.pop(job_files.SECRETS, "{}"))
    os.environ.update(asked["keys"])
    remember_secrets(asked)
    # The store is the one that the laptop chose, whatever the head's own variable says.
    os.environ.pop("MLFLOW_TRACKING_URI", None)
    # Workers get the code as from any driver. They need neither our folder nor our secrets.
    os.environ[JOB_CONFIG] = json.dumps(json.loads(os.environ[JOB_CONFIG]) | {"runtime_env": {}})

    folder = _folder(asked["study"], asked["state"], asked["parts"])
    experiment = job_files.experiment_from(asked["experiment"])
    request = Request(
        experiment, folder, asked["tracking_uri"], asked["storage"], False, asked["retrain"]
    )
    user_files.use()

    try:
        if asked["is_new_store"]:
            require_store(request.plan().study)
        return 0 if run(request, os.environ["RAY_ADDRESS"], in_job=True) else 1
    finally:
        archive = _log_folder() / job_files.archive_name(asked["job"])
        draft = archive.with_name(f"draft-{os.getpid()}")
        job_files.pack(folder, draft)
        draft.replace(archive)


def _folder(study: str, state: str, parts: list[str]) -> Path:
    """Returns the job's copy of the output folder.

    It is kept until the laptop's folder changes, so the work of a job that was killed is not lost.

    Args:
        study: The id of the laptop's folder.
        state: A hash of its manifest.
        parts: The names of the packages in which it has come.
    """
    home = Path(os.environ.get("BARRIERBENCH_JOBS", "~/barrierbench-jobs")).expanduser().absolute()
    folder = home / study
    stamp = folder / ".state"
    if not stamp.exists() or stamp.read_text() != state:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        job_files.unpack_parts(parts, folder)
        stamp.write_text(state)
    return folder


def _log_folder() -> Path:
    # The upload is in SESSION/runtime_resources/working_dir_files/PACKAGE.
    return _UPLOADED.parents[2] / "logs"


if __name__ == "__main__":
    with reporting_errors():
        try:
            sys.exit(main())
        except KeyboardInterrupt:
            sys.exit(130)
