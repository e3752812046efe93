"""Up to format 4, MLflow held a trial's record. This reads it from there into the folder."""

import dataclasses
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

from ...analysis.records import KILLED, RUNNING, Records, Row
from ...common.folder_format import DATABASE, FIRST_WITH_JOURNALS, MANIFEST
from ...common.inputs import Caution, InputError
from ...common.secrets import hide
from .study import Study
from .update import FINALS, MEAN_TIMES

if TYPE_CHECKING:
    from .mlflow_store import Run, Store

_LARGEST_FLOAT = 1.7976931e308


def upgraded_records(
    folder: Path, tracking_uri: str | None, writes: bool = True, is_final: bool = False
) -> Records:
    """A folder's records, with all that MLflow has if the folder is of an earlier format.

    Where the store is out of reach, the folder's summary must do, with a warning.

    Args:
        folder: An output folder, or one that has yet to become one.
        tracking_uri: The store that the command names, which is tried before the folder's.
        writes: False leaves the folder as it is.
        is_final: Whether the command will save the folder in today's format, after which the store
            is never read again. It then raises unless some store answers.
    """
    records = Records(folder, writes)
    if not (folder / MANIFEST).exists():
        return records
    study = Study.load(folder)
    if study.stored_format >= FIRST_WITH_JOURNALS:
        return records
    outage = None
    has_answered = False
    for given in dict.fromkeys((tracking_uri, None)):
        candidate = dataclasses.replace(study)
        candidate.reach_tracking(given)
        if candidate.tracking_uri or (folder / DATABASE).exists():
            try:
                _take_from_mlflow(candidate, records)
                has_answered = True
            except InputError as error:
                outage = f"{folder} is of an earlier release, whose epochs are in MLflow: {error}"
    if outage and is_final and not has_answered:
        raise InputError(f"{outage}. If that store is lost, name a new one with --tracking-uri")
    if outage:
        warnings.warn(
            f"{outage}. Epochs since its last report may be missing", Caution, stacklevel=1
        )
    return records


def _take_from_mlflow(study: Study, records: Records) -> None:
    from .mlflow_store import Store, logged_epochs

    store = Store(study)
    runs = store.runs()
    for trial in study.all_trials:
        run = runs.get(trial.key)
        if run is None:
            continue
        record = records.of(trial.cell, trial.seed)
        logged = logged_epochs(run, trial)
        # A summary has no times, and only nine digits.
        is_taken = all("timestamp" in row for row in record.rows) and bool(record.status)
        if logged < len(record.rows) or (logged == len(record.rows) and is_taken):
            continue
        tags = run.data.tags
        line = {name: tags.get(name, "") for name in ("cpu", "version", "commit")}
        line |= {"cause": hide(tags.get("cause", "")), "details": hide(tags.get("traceback", ""))}
        line |= {"rows": _history(store, run, logged), "epochs": logged}
        line["status"] = KILLED if run.info.status == RUNNING else run.info.status
        line["started"] = run.info.start_time
        records.add(trial.cell, trial.seed, line)


def _history(store: "Store", run: "Run", epochs: int) -> list[Row]:
    """The run's first `epochs` rows. A later one may be half written."""
    rows: dict[int, Row] = {epoch: {"epoch": epoch} for epoch in range(1, epochs + 1)}
    for name in run.data.metrics.keys() - {*MEAN_TIMES, *FINALS}:
        with store.reaching():
            points = store.client.get_metric_history(run.info.run_id, name)
        for point in sorted(points, key=lambda point: point.timestamp):
            if point.step in rows:
                rows[point.step] |= {name: _restored(point.value), "timestamp": point.timestamp}
    return [row for row in rows.values() if "env_steps" in row]


def _restored(value: float) -> float:
    """MLflow's databases hold infinity as the largest float."""
    return value * math.inf if abs(value) >= _LARGEST_FLOAT else value
