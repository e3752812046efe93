"""MLflow as a mirror of the output folder.

There is one step, `Mirror.send`, which compares a trial's run with its record and sends what the
run lacks. It can be repeated or interrupted anywhere, and nothing in the folder depends on it.
"""

import json
import math
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import pandas as pd

from ...analysis.frames import final_window
from ...analysis.records import FINISHED, RUNNING, Record, Records, Row
from ...analysis.results import timed_epochs
from ...common.folder_format import FORMAT
from ...common.full_disk import full_disk_errno
from ...common.inputs import InputError
from ...experiments.trials import Trial
from .mlflow_store import TRIAL_TAG, Run, Store, has_code, logged_epochs, mlflow, short_cause
from .study import Study
from .update import FINALS, MEAN_TIMES, printable

_BATCH = 1000
"""The most metrics that MLflow writes in one transaction."""
_LONGEST_CAUSE = 4000
_LONGEST_VALUE = 6000


class Mirror:
    """Sends a study's records to its store. It raises an InputError while that is down."""

    def __init__(self, study: Study, records: Records, warn: Callable[[str], None]) -> None:
        """Opens the study's store. `warn` gets a line on whatever the user should know."""
        self._study = study
        self._records = records
        self._warn = warn
        self._run_ids: dict[str, str] | None = None
        """The runs' ids by trial key. They only save searches, and a wrong one is found out."""
        self._refused: set[str] = set()
        self.store = Store(study)
        self._client = self.store.client
        self._prepare()

    def send_all(self) -> dict[str, Run]:
        """Brings every run up to date, and deletes those of replaced trials. Returns the runs."""
        runs = self.store.runs()
        with self.store.reaching():
            for key in runs.keys() & self._study.discarded:
                self._client.delete_run(runs.pop(key).info.run_id)
        self._run_ids = _ids_of(runs)
        for trial in self._study.all_trials:
            self.send(trial, runs.get(trial.key))
        has_new_runs = self._run_ids != _ids_of(runs)
        return self.store.runs() if has_new_runs else runs

    def send(self, trial: Trial, run: Run | None = None) -> None:
        """Brings one trial's run up to date. `run` saves a request, if it was listed just now."""
        record = self._records.of(trial.cell, trial.seed)
        if not record.status:
            return
        try:
            self._update(trial, record, run or self._run_of(trial))
            return
        except Exception:
            # The store may be down, which raises here, or a user may have deleted something.
            self._prepare()
        # The store answers, so the second attempt starts from a fresh search for the run.
        run = self.store.runs(trial).get(trial.key)
        try:
            self._update(trial, record, run)
        except Exception as error:
            self._prepare()
            # A full database still answers questions, but refuses every run alike.
            if full_disk_errno(error) or has_code(error, "TEMPORARILY_UNAVAILABLE"):
                raise InputError(f"cannot use MLflow: {short_cause(error)}") from None
            self._say_refused(trial.name, error)

    def _prepare(self) -> None:
        if self.store.restore():
            self._warn("The experiment was deleted in MLflow, and has been restored.")
        self.store.prepare()

    def _say_refused(self, what: str, error: Exception) -> None:
        if what not in self._refused:
            self._refused.add(what)
            self._warn(f"warning: MLflow refuses {what}: {short_cause(error)}")

    def _known_ids(self) -> dict[str, str]:
        if self._run_ids is None:
            self._run_ids = _ids_of(self.store.runs())
        return self._run_ids

    def _run_of(self, trial: Trial) -> Run | None:
        run_id = self._known_ids().get(trial.key)
        if run_id is None:
            return None
        run = self._client.get_run(run_id)
        if run.info.lifecycle_stage != "active":
            raise LookupError(f"the run of {trial.name} has been deleted")
        return run

    def _update(self, trial: Trial, record: Record, run: Run | None) -> None:
        """Makes the run if there is none, and sends its settings, its epochs and its status."""
        # MLflow cannot take a metric back.
        if run and _contradicts(run, trial, record):
            self._client.delete_run(run.info.run_id)
            run = None
        if run is None:
            tags = {TRIAL_TAG: trial.key, "barrierbench.format": str(FORMAT)}
            experiment_id = self.store.experiment_id
            run = self._client.create_run(experiment_id, record.started, tags, trial.name)
        run_id = run.info.run_id
        self._known_ids()[trial.key] = run_id

        self._describe(trial, record, run)
        missing = record.rows[logged_epochs(run, trial) :]
        self._log(run_id, missing)
        last_row = record.rows[-1] if record.rows else {}
        if record.status == FINISHED:
            self._log(run_id, [_whole_run_metrics(record, run) | _epoch_and_time(last_row)])
        if record.status == RUNNING:
            if run.info.status != RUNNING:
                self._client.update_run(run_id, RUNNING)
        elif missing or run.info.status != record.status:
            self._client.set_terminated(run_id, record.status, _time_of(last_row))

    def _log(self, run_id: str, rows: list[Row]) -> None:
        """Sends whole epochs at a time. `env_steps` tells which have arrived, so it goes last."""
        metrics_in_epoch = max(map(len, rows), default=1)
        epochs_in_batch = max(1, _BATCH // metrics_in_epoch)
        for start in range(0, len(rows), epochs_in_batch):
            metrics = []
            for row in rows[start : start + epochs_in_batch]:
                names = [name for name in row if name not in ("epoch", "timestamp")]
                names.sort(key=lambda name: name == "env_steps")
                timestamp = _time_of(row)
                step = int(row["epoch"])
                for name in names:
                    metrics.append(mlflow.entities.Metric(name, row[name], timestamp, step))
            if metrics:
                self._client.log_batch(run_id, metrics, synchronous=True)

    def _describe(self, trial: Trial, record: Record, run: Run) -> None:
        """Sends the parameters and the tags that the run lacks."""
        run_id = run.info.run_id
        tags = {key: _storable(value) for key, value in self._tags(trial, record).items() if value}
        # A trial that has failed before may have recovered.
        for key in ("cause", "traceback"):
            if key in run.data.tags and key not in tags:
                self._client.delete_tag(run_id, key)
        # MLflow has no call to change a parameter, so on a server only the tag follows.
        epochs = str(trial.epochs)
        if self.store.database and run.data.params.get("epochs", epochs) != epochs:
            self.store.database.set_parameter(run_id, "epochs", epochs)

        new_parameters = [
            mlflow.entities.Param(key, _storable(value))
            for key, value in (trial.values | _labels(trial)).items()
            if key not in run.data.params and f"{key} of {trial.name}" not in self._refused
        ]
        new_tags = [
            mlflow.entities.RunTag(key, value)
            for key, value in tags.items()
            if run.data.tags.get(key) != value
        ]
        if not (new_parameters or new_tags):
            return
        try:
            self._client.log_batch(run_id, params=new_parameters, tags=new_tags, synchronous=True)
        except mlflow.MlflowException:
            # A user's key may be no name for MLflow. A fault of the run itself raises here too.
            self._client.log_batch(run_id, tags=new_tags, synchronous=True)
            self._send_each(trial, run_id, new_parameters)

    def _send_each(self, trial: Trial, run_id: str, parameters: Iterable[Any]) -> None:
        """Sends parameters one by one, and names those that the store refuses."""
        for parameter in parameters:
            try:
                self._client.log_batch(run_id, params=[parameter], synchronous=True)
            except mlflow.MlflowException as error:
                if not has_code(error, "INVALID_PARAMETER_VALUE"):
                    raise
                self._say_refused(f"{parameter.key} of {trial.name}", error)

    def _tags(self, trial: Trial, record: Record) -> Mapping[str, object]:
        """Returns a run's tags. An empty one is not sent."""
        cell = trial.cell
        origin = self._study.started_from.get(trial.key)
        return _labels(trial) | {
            "learner": cell.learner.name,
            "override": cell.override.name if cell.override else "none",
            "epochs": trial.epochs,
            "version": record.version,
            "commit": record.commit,
            "mlflow.source.git.commit": record.commit,
            "cpu": record.cpu,
            "code": cell.code and json.dumps(cell.code),
            "started_from": origin and json.dumps(origin),
            "cause": record.cause[:_LONGEST_CAUSE],
            "traceback": record.details[-_LONGEST_CAUSE:],
        }


def _ids_of(runs: dict[str, Run]) -> dict[str, str]:
    return {key: run.info.run_id for key, run in runs.items()}


def _contradicts(run: Run, trial: Trial, record: Record) -> bool:
    """Returns whether the run has epochs that are no longer the trial's.

    `epochs` may have been taken back, or a trial that restarted may have come out otherwise.
    """
    logged = logged_epochs(run, trial)
    was_longer = int(run.data.tags.get("epochs", 0)) > trial.epochs
    if logged > trial.epochs or (was_longer and logged > len(record.rows)):
        return True
    if not 0 < logged <= len(record.rows):
        return False
    for name in ("episode_reward", "unsafe_episodes"):
        ours = record.rows[logged - 1].get(name, math.nan)
        theirs = run.data.metrics.get(name, math.nan)
        if math.isfinite(ours) and not math.isclose(ours, theirs, rel_tol=1e-6):
            return True
    return False


def _whole_run_metrics(record: Record, run: Run) -> Row:
    """Returns the final values and the mean times of a finished trial that its run lacks."""
    epochs = pd.DataFrame(record.rows)
    final_means = epochs.tail(final_window(len(epochs))).mean()
    timed_means = timed_epochs(epochs).mean()
    values = {name: final_means.get(metric, math.nan) for name, metric in FINALS.items()}
    values |= {name: timed_means.get(metric, math.nan) for name, metric in MEAN_TIMES.items()}
    missing = {}
    for name, value in values.items():
        is_logged = math.isclose(value, run.data.metrics.get(name, math.nan), rel_tol=1e-6)
        if math.isfinite(value) and not is_logged:
            missing[name] = float(value)
    return missing


def _epoch_and_time(row: Row) -> Row:
    return {"epoch": row["epoch"], "timestamp": _time_of(row)}


def _time_of(row: Row) -> int:
    """Returns a row's time in milliseconds. One from a summary has none, and gets the present."""
    return int(row.get("timestamp", 1000 * time.time()))


def _labels(trial: Trial) -> dict[str, object]:
    return {"env": trial.cell.env, "algorithm": trial.cell.algorithm, "seed": str(trial.seed)}


def _storable(value: object) -> str:
    return printable(str(value))[:_LONGEST_VALUE]
