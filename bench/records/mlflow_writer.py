"""The only writer to MLflow. It puts a trial's updates into its run, with each epoch once."""

import json
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from ...algos.registry import find_method
from ...folder_format import FORMAT
from .checkpoints import Checkpoints
from .mlflow_store import TRIAL_TAG, Run, Store, logged_epochs, mlflow, short_cause
from .provenance import code_version
from .update import PLACING, Row, Update

_BATCH = 1000
"""The most metrics that MLflow writes in one transaction."""
_LONGEST_CAUSE, _LONGEST_VALUE = 4000, 6000


class _OpenRun(NamedTuple):
    id: str
    epochs: int
    """How many of them MLflow has."""


class Writer:
    def __init__(self, store: Store, warn: Callable[[str], None]) -> None:
        self._store = store
        self._client = store.client
        self._warn = warn
        self._code = code_version()
        self._open_runs: dict[str, _OpenRun] = {}
        """By trial key. A run is forgotten during a write, whose outcome is unsure if it fails."""
        self._runs_at_start: dict[str, Run] | None = None
        self._seen: set[str] = set()

    def write(self, update: Update) -> None:
        key = update.trial.key
        run = self._open_runs.pop(key, None) or self._open(update)
        rows = self._missing_rows(update, run.epochs)
        self._log(run.id, rows)
        if update.cause:
            cause = update.cause[:_LONGEST_CAUSE]
            traceback = update.details[-_LONGEST_CAUSE:]
            self._describe(update, run.id, {}, {"cause": cause, "traceback": traceback})
        if update.status == "RUNNING":
            self._open_runs[key] = _OpenRun(run.id, int(rows[-1]["epoch"])) if rows else run
        else:
            self._end(run.id, update)

    def _missing_rows(self, update: Update, logged: int) -> list[Row]:
        """The epochs after the first `logged`."""
        trial = update.trial
        rows = [row for row in update.rows if row["epoch"] > logged]
        if rows:
            has_gap = rows[0]["epoch"] > logged + 1
        else:
            has_gap = update.status == "FINISHED" and trial.epochs > logged
        if has_gap:
            # The run that had the earlier epochs was deleted, or they were refused.
            return Checkpoints(self._store.study.checkpoints, trial.key).history()[logged:]
        return rows

    def _log(self, run_id: str, rows: list[Row]) -> None:
        """MLflow's newest `env_steps` tells what is still to write, so that metric goes last."""
        metrics = [
            mlflow.entities.Metric(name, row[name], int(row["timestamp"]), int(row["epoch"]))
            for row in rows
            for name in sorted(row.keys() - PLACING, key=lambda name: name == "env_steps")
        ]
        for start in range(0, len(metrics), _BATCH):
            self._client.log_batch(run_id, metrics[start : start + _BATCH], synchronous=True)

    def _end(self, run_id: str, update: Update) -> None:
        ended = update.reached or time.time_ns() // 10**6
        self._log(run_id, [{**update.means, "epoch": update.trial.epochs, "timestamp": ended}])
        self._client.set_terminated(run_id, update.status, ended)

    def _open(self, update: Update) -> _OpenRun:
        """Finds or creates the trial's run, and brings its parameters and tags up to date."""
        trial = update.trial
        run = self._find(update) or self._create(update)
        run_id = run.info.run_id
        recorded = run.data.params
        for stale in {"cause", "traceback"} & run.data.tags.keys():
            self._client.delete_tag(run_id, stale)
        # MLflow has no call to change a parameter, so on a server only the tag follows.
        if self._store.database and recorded.get("epochs", str(trial.epochs)) != str(trial.epochs):
            self._store.database.set_parameter(run_id, "epochs", trial.epochs)

        labels = {"env": trial.cell.env, "algorithm": trial.cell.algorithm, "seed": trial.seed}
        values = trial.values | labels
        parameters = {key: value for key, value in values.items() if key not in recorded}
        self._describe(update, run_id, parameters, labels | self._tags(update))
        if run.info.status != "RUNNING":
            self._client.update_run(run_id, "RUNNING")
        return _OpenRun(run_id, logged_epochs(run, trial))

    def _find(self, update: Update) -> Run | None:
        key = update.trial.key
        if key in self._seen:
            return self._store.runs(update.trial).get(key)
        # One listing serves every trial's first update, since a search takes longer than a write.
        if self._runs_at_start is None:
            self._runs_at_start = self._store.runs()
        self._seen.add(key)
        return self._runs_at_start.get(key)

    def _create(self, update: Update) -> Run:
        tags = {TRIAL_TAG: update.trial.key, "barrierbench.format": str(FORMAT)}
        experiment_id = self._store.experiment_id
        return self._client.create_run(experiment_id, update.started, tags, update.trial.name)

    def _tags(self, update: Update) -> dict[str, object]:
        trial = update.trial
        method = find_method(trial.cell.method)
        tags: dict[str, object] = {
            "learner": method.learner,
            "override": method.override or "none",
            "epochs": trial.epochs,
            "mlflow.source.git.commit": self._code["commit"],
            **self._code,
        }
        if trial.cell.code:
            tags["code"] = json.dumps(trial.cell.code)
        if origin := self._store.study.started_from.get(trial.key):
            tags["started_from"] = json.dumps(origin)
        if update.cpu:
            tags["cpu"] = update.cpu
        return tags

    def _describe(
        self,
        update: Update,
        run_id: str,
        parameters: Mapping[str, object],
        tags: Mapping[str, object],
    ) -> None:
        """Logs parameters and tags. If the store refuses one, the others are still logged."""
        records = {
            "params": [mlflow.entities.Param(k, _storable(v)) for k, v in parameters.items()],
            "tags": [mlflow.entities.RunTag(k, _storable(v)) for k, v in tags.items()],
        }
        try:
            self._client.log_batch(run_id, **records, synchronous=True)
            return
        except mlflow.MlflowException:
            # This raises too if the fault is with the run, and not with one of the records.
            self._client.set_tag(run_id, TRIAL_TAG, update.trial.key, synchronous=True)
        for kind, of_kind in records.items():
            for record in of_kind:
                try:
                    self._client.log_batch(run_id, **{kind: [record]}, synchronous=True)
                except mlflow.MlflowException as error:
                    refused = f"{record.key} of {update.trial.name}"
                    self._warn(f"warning: MLflow refused {refused}: {short_cause(error)}")


def _storable(value: object) -> str:
    """PostgreSQL refuses a NUL, and every database refuses half a surrogate pair."""
    text = str(value).replace("\0", "\\x00")
    return text.encode(errors="backslashreplace").decode()[:_LONGEST_VALUE]
