"""`barrierbench ui`: MLflow's own server, on one folder."""

import os
import sys
from pathlib import Path

from ...envs.inputs import InputError
from ..records.mlflow_store import Store
from ..records.study import DATABASE, Study


def serve(folder: Path, port: int) -> None:
    study = Study.load(folder)
    if study.tracking_uri and study.tracking_uri.startswith("http"):
        print(f"The runs of {folder} are on a tracking server: open {study.tracking_uri}")
        return
    if not study.tracking_uri and not (folder / DATABASE).exists():
        raise InputError(f"{folder} has no {DATABASE}: `barrierbench report` can still read it")
    store = Store(study)
    store.prepare()
    page = f"#/experiments/{store.experiment_id}/runs?workflowType=machine_learning"
    print(f"Open http://127.0.0.1:{port}/{page}", flush=True)
    command = [
        *(sys.executable, "-m", "mlflow", "server", "--backend-store-uri", store.uri),
        *("--host", "127.0.0.1", "--port", str(port), "--workers", "1", "--no-serve-artifacts"),
        *("--default-artifact-root", (folder.resolve() / "artifacts").as_uri()),
    ]
    # Its job runner would start a dozen idle processes.
    os.execve(sys.executable, command, os.environ | {"MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false"})
