"""`barrierbench ui`: MLflow's own server, on one folder."""

import os
import sys
from pathlib import Path

from ...inputs import InputError
from ..records.mlflow_store import Store
from ..records.mlflow_views import save_views
from ..records.study import DATABASE, Study
from ..terminal import say


def serve(folder: Path, port: int, tracking_uri: str | None) -> None:
    study = Study.load(folder)
    study.reach_tracking(tracking_uri)
    if not study.tracking_uri and not (folder / DATABASE).exists():
        raise InputError(f"{folder} has no {DATABASE}: `barrierbench report` can still read it")
    store = Store(study)
    if store.restore():
        say("The experiment was deleted in MLflow, and has been restored.")
    store.prepare()
    is_served = store.uri.startswith("http")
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
