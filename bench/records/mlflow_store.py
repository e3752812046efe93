"""A study's MLflow store: opening it, and reading it back."""

import contextlib
import os
import re
import sqlite3
from collections.abc import Iterator
from typing import Any
from urllib.parse import quote

import pandas as pd

from ...envs.inputs import InputError
from ...experiments.trials import Trial
from ..environment import environment
from .study import DATABASE, Study

# MLflow reads some of these when it is imported. Retrying is the tracker's job.
os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
for _name, _value in {
    "MLFLOW_DISABLE_AGENT_HINT": "true",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "30",
    "MLFLOW_ARTIFACT_UPLOAD_DOWNLOAD_TIMEOUT": "30",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}.items():
    os.environ.setdefault(_name, _value)

import mlflow  # noqa: E402

TRIAL_TAG = "barrierbench.trial"
_ARTIFACTS = "artifacts"
_FIRST_ANSWER = {"MLFLOW_HTTP_REQUEST_TIMEOUT": "5", "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0"}


def without_password(text: str) -> str:
    return re.sub(r"(://[^/:@\s]*):[^/\s]*@", r"\1@", text)


def short_cause(error: BaseException) -> str:
    """The innermost error, which says "Connection refused" where MLflow says five lines."""
    while inner := error.__cause__ or error.__context__:
        error = inner
    return without_password(" ".join(str(error).split()))[:300] or type(error).__name__


class Store:
    """One MLflow experiment, with a run for each trial."""

    def __init__(self, study: Study, uri: str | None = None) -> None:
        """`uri` may add the password that the study does not record."""
        self.study, self._uri = study, uri or study.tracking_uri
        # A server is shared, so there the name says which folder the runs belong to.
        self.experiment_name = f"{study.name}-{study.id[:8]}" if self._uri else study.name
        self.uri = self._uri or f"sqlite:///{quote(str(study.folder.resolve() / DATABASE))}"
        with self._reaching(), environment(_FIRST_ANSWER):
            self.client = mlflow.MlflowClient(self.uri)
            self.experiment_id = self._find_experiment()

    @contextlib.contextmanager
    def _reaching(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            where = without_password(self._uri or str(self.study.folder / DATABASE))
            raise InputError(f"cannot use MLflow at {where}: {short_cause(error)}") from error

    def _find_experiment(self) -> str | None:
        # By tag, since the name can be changed in the UI.
        found = self.client.search_experiments(
            filter_string=f"tags.`barrierbench.study` = '{self.study.id}'"
        )
        return found[0].experiment_id if found else None

    def prepare(self) -> None:
        """Create the experiment. In a folder that has moved, point it at its artifacts again."""
        artifacts = self.study.folder.resolve() / _ARTIFACTS
        if self.experiment_id is None:
            location = None if self.uri.startswith("http") else artifacts.as_uri()
            tags = {
                "barrierbench.study": self.study.id,
                "mlflow.experimentKind": "custom_model_development",
            }
            with self._reaching():
                self.experiment_id = self.client.create_experiment(
                    self.experiment_name, location, tags
                )
        elif self._uri is None:
            self._relocate(artifacts.as_uri())

    def raise_epochs(self, run_id: str, epochs: int) -> None:
        """MLflow has no call to change a parameter. On a server only the tag `epochs` follows."""
        if self._uri is None:
            with self._database() as database:
                statement = "UPDATE params SET value = ? WHERE key = 'epochs' AND run_uuid = ?"
                database.execute(statement, (str(epochs), run_id))

    @contextlib.contextmanager
    def _database(self) -> Iterator[sqlite3.Connection]:
        path = self.study.folder / DATABASE
        with contextlib.closing(sqlite3.connect(path)) as database, database:
            yield database

    def _relocate(self, location: str) -> None:
        """MLflow keeps artifact folders as absolute paths, and has no call to change them."""
        if self.client.get_experiment(self.experiment_id).artifact_location == location:
            return
        values = location, self.experiment_id
        with self._database() as database:
            database.execute(
                "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?", values
            )
            database.execute(
                "UPDATE runs SET artifact_uri = ? || '/' || run_uuid || '/artifacts' "
                "WHERE experiment_id = ?",
                values,
            )

    def runs(self, trial: Trial | None = None) -> dict[str, Any]:
        """The study's runs, or one trial's, by trial key."""
        query = f"tags.`{TRIAL_TAG}` = '{trial.key}'" if trial else ""
        # A request that timed out may still have made a second, empty run. The fuller one counts.
        runs = sorted(self._search(query), key=lambda run: run.data.metrics.get("env_steps", 0))
        return {run.data.tags[TRIAL_TAG]: run for run in runs if TRIAL_TAG in run.data.tags}

    def _search(self, query: str) -> Iterator[Any]:
        token = None
        while self.experiment_id is not None:
            with self._reaching():
                page = self.client.search_runs([self.experiment_id], query, page_token=token)
            yield from page
            if not (token := page.token):
                break

    def history(self, run: Any) -> pd.DataFrame:
        """A run's metrics, with a row for each epoch."""
        with self._reaching():
            run_id, keys = run.info.run_id, run.data.metrics
            histories = {key: self.client.get_metric_history(run_id, key) for key in keys}
        columns = {key: {m.step: m.value for m in history} for key, history in histories.items()}
        return pd.DataFrame(columns).sort_index().rename_axis("epoch").reset_index()


def logged_epochs(run: Any, trial: Trial) -> int:
    steps = run.data.metrics.get("env_steps", 0) if run else 0
    return int(steps) // trial.cell.settings["steps_per_epoch"]


def is_finished(run: Any, trial: Trial) -> bool:
    return logged_epochs(run, trial) >= trial.epochs and run.info.status == "FINISHED"
