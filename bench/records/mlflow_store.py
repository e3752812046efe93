"""A study's MLflow store: opening it, and finding its runs."""

import contextlib
import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from urllib.parse import urlsplit

import sqlalchemy

from ...common.environment import environment
from ...common.error_chain import error_chain
from ...common.folder_format import DATABASE
from ...common.inputs import InputError
from ...common.secrets import escaped, excerpt, public
from ...experiments.trials import Trial
from .files import replacing
from .mlflow_sql import Database, is_database, sqlite_uri
from .study import Study

# MLflow reads some of these when it is imported. Retrying is the mirror's job.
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
from mlflow.entities import Experiment, Run  # noqa: E402

# It logs a traceback of each error of the database, and then raises that error too.
logging.getLogger("mlflow.store.db.utils").setLevel(logging.CRITICAL)

TRIAL_TAG = "barrierbench.trial"
_ARTIFACTS = "artifacts"
_FIRST_ANSWER = {"MLFLOW_HTTP_REQUEST_TIMEOUT": "5", "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0"}


def short_cause(error: BaseException) -> str:
    """Returns the innermost error, which says "Connection refused" where MLflow says five lines."""
    innermost = error_chain(error)[-1]
    return excerpt(str(innermost), 300) or type(innermost).__name__


def has_code(error: Exception, code: str) -> bool:
    """Returns whether this is an error of MLflow's with that code, such as PERMISSION_DENIED."""
    return isinstance(error, mlflow.MlflowException) and error.error_code == code


class Store:
    """One MLflow experiment, with a run for each trial."""

    def __init__(self, study: Study) -> None:
        """Opens the study's store, and makes it if it is to be a file in the folder."""
        self.study = study
        is_in_folder = study.tracking_uri is None
        # A server is shared, so there the name says which folder the runs belong to.
        self.experiment_name = study.name if is_in_folder else f"{study.name}-{study.own_id[:8]}"
        # A copy of a folder has a copy of the store that is in it, with the same experiment.
        self._owner = study.id if is_in_folder else study.own_id
        file = study.folder.resolve() / DATABASE
        self.uri = escaped(study.tracking_uri or sqlite_uri(file))
        self.place = public(study.tracking_uri or str(study.folder / DATABASE))
        """Where the store is, without any password."""
        with self.reaching(), environment(_FIRST_ANSWER):
            if is_in_folder and not file.exists():
                _create_sqlite(file)
            self.database = Database.connect(self.uri) if is_database(self.uri) else None
            self.client = mlflow.MlflowClient(self.uri)
            experiment = self._find_experiment()
        self.experiment_id: str | None = None
        if experiment and experiment.lifecycle_stage == "active":
            self.experiment_id = experiment.experiment_id

    @contextlib.contextmanager
    def reaching(self) -> Iterator[None]:
        """Turns any failure of the store into an InputError that names the cause."""
        try:
            yield
        except Exception as error:
            raise InputError(f"cannot use MLflow at {self.place}: {self._explain(error)}") from None

    def _explain(self, error: Exception) -> str:
        """Returns the cause of an error, with the usual remedy if there is one."""
        if isinstance(error, ModuleNotFoundError):
            driver = "psycopg[binary]" if error.name == "psycopg" else error.name
            return f"the database's driver is missing: pip install '{driver}'"
        cause = short_cause(error)
        if has_code(error, "PERMISSION_DENIED"):
            host = urlsplit(self.place).netloc
            return f"{cause}. If it refuses this host name, start it with --allowed-hosts {host}"
        if isinstance(error, sqlalchemy.exc.OperationalError):
            url = sqlalchemy.make_url(self.uri)
            if url.host and not url.password:
                remedy = "If it needs a password, the folder keeps none: set MLFLOW_TRACKING_URI"
                return f"{cause}. {remedy}"
        return cause

    def _find_experiment(self) -> Experiment | None:
        # By tag, since the name can be changed in the UI.
        query = f"tags.`barrierbench.study` = '{self._owner}'"
        found = self.client.search_experiments(mlflow.entities.ViewType.ALL, filter_string=query)
        for experiment in found:
            if experiment.lifecycle_stage == "active":
                return experiment
        return found[0] if found else None

    def restore(self) -> bool:
        """Brings the experiment back if it was deleted, since it keeps its name. Says if it was."""
        with self.reaching():
            experiment = self._find_experiment()
            self.experiment_id = experiment.experiment_id if experiment else None
            was_deleted = experiment is not None and experiment.lifecycle_stage != "active"
            if was_deleted:
                self.client.restore_experiment(self.experiment_id)
        return was_deleted

    def prepare(self) -> None:
        """Creates the experiment. In a folder that has moved, points it at its artifacts again."""
        artifacts = (self.study.folder.resolve() / _ARTIFACTS).as_uri()
        with self.reaching():
            if self.experiment_id is None:
                # A server keeps artifacts where it is set up to.
                location = None if self.uri.startswith("http") else artifacts
                tags = {
                    "barrierbench.study": self._owner,
                    "mlflow.experimentKind": "custom_model_development",
                }
                name = self.experiment_name
                if self.client.get_experiment_by_name(name):
                    name = f"{name}-{self._owner}"
                self.experiment_id = self.client.create_experiment(name, location, tags)
            elif self.database:
                experiment = self.client.get_experiment(self.experiment_id)
                if experiment.artifact_location != artifacts:
                    self.database.move_artifacts(self.experiment_id, artifacts)

    def runs(self, trial: Trial | None = None) -> dict[str, Run]:
        """Returns the study's runs, or one trial's, by trial key."""
        query = f"tags.`{TRIAL_TAG}` = '{trial.key}'" if trial else ""
        # A request that timed out may still have made a second, empty run. The fuller one counts.
        runs = sorted(self._search(query), key=lambda run: run.data.metrics.get("env_steps", 0))
        return {run.data.tags[TRIAL_TAG]: run for run in runs if TRIAL_TAG in run.data.tags}

    def _search(self, query: str) -> Iterator[Run]:
        token = None
        while self.experiment_id is not None:
            with self.reaching():
                page = self.client.search_runs([self.experiment_id], query, page_token=token)
            yield from page
            token = page.token
            if not token:
                break


def _create_sqlite(path: Path) -> None:
    """Makes an empty store in one step, since MLflow cannot open one that is half made."""
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        empty = Path(scratch, DATABASE)
        mlflow.MlflowClient(sqlite_uri(empty))
        with replacing(path) as draft:
            shutil.copyfile(empty, draft)


def logged_epochs(run: Run, trial: Trial) -> int:
    """Returns how many of the trial's epochs its run has."""
    return int(run.data.metrics.get("env_steps", 0)) // trial.cell.settings["steps_per_epoch"]
