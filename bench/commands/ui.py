"""`barrierbench ui`: MLflow's own server, on one folder."""

import errno
import os
import socket
import sys
from pathlib import Path

from ...common.folder_format import DATABASE
from ...common.inputs import InputError
from ..records.files import records_if_free
from ..records.mlflow_store import Store
from ..records.mlflow_views import save_views
from ..records.old_records import upgraded_records
from ..records.request import TICKET
from ..records.results import results_of
from ..records.study import Study
from ..terminal import say
from .report import mirror_folder


def serve(folder: Path, port: int, tracking_uri: str | None) -> None:
    """Prints a link for each environment, and becomes MLflow's server unless one has the runs."""
    study = Study.load(folder)
    study.reach_tracking(tracking_uri)
    if study.is_summary:
        raise InputError(f"{folder} has no {DATABASE}: `barrierbench report` can still read it")
    is_served = (study.tracking_uri or "").startswith("http")
    if not is_served:
        _require_free(port)
    # While a `run` or a job is training, MLflow is theirs to write.
    with records_if_free(folder) as is_free:
        if is_free and not (folder / TICKET).exists():
            records = upgraded_records(folder, tracking_uri)
            mirror_folder(study, records, results_of(study, records))
        elif not study.tracking_uri and not (folder / DATABASE).exists():
            raise InputError(f"{folder} has no runs yet: try again after its first epoch")
    store = Store(study)
    store.restore()
    store.prepare()
    root = store.place.rstrip("/") if is_served else f"http://127.0.0.1:{port}"
    for env, link in save_views(store).items():
        say(f"Open {root}/{link} to compare the algorithms on {env}")
    if is_served:
        return
    sys.stdout.flush()
    command = [
        *(sys.executable, "-m", "mlflow", "server"),
        *("--host", "127.0.0.1", "--port", str(port), "--workers", "1", "--no-serve-artifacts"),
        *("--default-artifact-root", (folder.resolve() / "artifacts").as_uri()),
    ]
    settings = {
        # Not on the command line, where other users could read a password.
        "MLFLOW_BACKEND_STORE_URI": store.uri,
        # Its job runner would start a dozen idle processes.
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    os.execve(sys.executable, command, os.environ | settings)


def _require_free(port: int) -> None:
    """Raises if the port is taken, where the links might lead to another folder's runs."""
    try:
        socket.create_server(("127.0.0.1", port)).close()
    except OSError as error:
        cause = "is taken" if error.errno == errno.EADDRINUSE else f"cannot be used ({error})"
        raise InputError(f"port {port} {cause}: choose another with --port") from None
