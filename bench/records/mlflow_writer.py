"""The only writer to MLflow: puts a trial's news into its run, with each epoch once."""

import json
from collections.abc import Callable
from typing import Any

from ...algos.registry import find_method
from .checkpoints import Checkpoints
from .mlflow_store import TRIAL_TAG, Store, logged_epochs, mlflow, short_cause
from .provenance import code_version
from .study import FORMAT
from .update import PLACING, Row, Update

Metric, Param, RunTag = mlflow.entities.Metric, mlflow.entities.Param, mlflow.entities.RunTag
_BATCH = 1000
"""The most metrics that MLflow writes in one transaction."""


class Writer:
    def __init__(self, store: Store, warn: Callable[[str], None]) -> None:
        self._store, self._client, self._warn = store, store.client, warn
        self._code = code_version()
        self._known: dict[str, tuple[str, int]] = {}
        """Each trial's run and its last epoch there, forgotten when a write's outcome is unsure."""
        self._accepted: set[str] = set()
        """The names of metrics, parameters and tags that MLflow's own checks have passed."""
        self._listed: dict[str, Any] | None = None
        self._opened: set[str] = set()

    def write(self, update: Update) -> None:
        trial = update.trial
        known = self._known.pop(trial.key, None)
        run_id, logged = known or self._open_run(update)
        rows = [row for row in update.rows if row["epoch"] > logged]
        ended_at = trial.epochs if update.status == "FINISHED" else 0
        if (rows[0]["epoch"] - 1 if rows else ended_at) > logged:
            # The run that had the earlier epochs was deleted, or they were refused.
            rows = Checkpoints(self._store.study.checkpoints, trial.key).history()[logged:]
        if rows:
            self._log(run_id, rows)
        if update.cause:
            tags = {"cause": update.cause[:4000], "traceback": update.details[-4000:]}
            self._describe(update, run_id, {}, tags)
        if update.status == "RUNNING":
            self._known[trial.key] = run_id, int(rows[-1]["epoch"]) if rows else logged
        else:
            self._client.set_terminated(run_id, update.status)

    def only_extends(self, update: Update) -> bool:
        """Whether this news is just the next epochs of a run that is open in a database."""
        known, rows = self._known.get(update.trial.key), update.rows
        is_next = bool(known and rows and rows[0]["epoch"] == known[1] + 1)
        return is_next and update.status == "RUNNING" and self._go_to_database(rows)

    def extend(self, updates: list[Update]) -> bool:
        """Write such news in one transaction. If that fails, each is left to `write`."""
        runs = {self._known.pop(update.trial.key)[0]: update for update in updates}
        assert self._store.database
        if written := self._store.database.add_metrics({id: u.rows for id, u in runs.items()}):
            self._known |= {u.trial.key: (id, int(u.rows[-1]["epoch"])) for id, u in runs.items()}
        return written

    def _go_to_database(self, rows: list[Row]) -> bool:
        return bool(self._store.database) and all(row.keys() <= self._accepted for row in rows)

    def _log(self, run_id: str, rows: list[Row]) -> None:
        """MLflow's newest `env_steps` tells what is still to write, so that metric goes last."""
        database = self._store.database
        if database and self._go_to_database(rows) and database.add_metrics({run_id: rows}):
            return
        metrics = [
            Metric(name, row[name], int(row["timestamp"]), int(row["epoch"]))
            for row in rows
            for name in sorted(row.keys() - PLACING, key=lambda name: name == "env_steps")
        ]
        for start in range(0, len(metrics), _BATCH):
            self._client.log_batch(run_id, metrics[start : start + _BATCH], synchronous=True)
        self._accepted.update(*rows)

    def _open_run(self, update: Update) -> tuple[str, int]:
        trial, cell, client, store = update.trial, update.trial.cell, self._client, self._store
        # One listing serves every trial's first news, since a search takes longer than a write.
        self._listed = store.runs() if self._listed is None else self._listed
        run = (store.runs(trial) if trial.key in self._opened else self._listed).get(trial.key)
        self._opened.add(trial.key)
        if run is None:
            tags = {TRIAL_TAG: trial.key, "barrierbench.format": str(FORMAT)}
            run = client.create_run(store.experiment_id, tags=tags, run_name=trial.name)
        run_id, recorded = run.info.run_id, run.data.params
        for stale in {"cause", "traceback"} & run.data.tags.keys():
            client.delete_tag(run_id, stale)
        # MLflow has no call to change a parameter, so on a server only the tag follows.
        if store.database and recorded.get("epochs", str(trial.epochs)) != str(trial.epochs):
            store.database.set_parameter(run_id, "epochs", trial.epochs)

        method, origin = find_method(cell.method), store.study.started_from.get(trial.key)
        labels = {"env": cell.env, "algorithm": cell.algorithm, "seed": trial.seed}
        about = {
            **{"learner": method.learner, "override": method.override or "none"},
            **{"epochs": trial.epochs, "mlflow.source.git.commit": self._code["commit"]},
            **({"code": json.dumps(cell.code)} if cell.code else {}),
            **({"started_from": json.dumps(origin)} if origin else {}),
            **({"cpu": update.cpu} if update.cpu else {}),
        }
        values = {k: v for k, v in (cell.values | labels).items() if k not in recorded}
        self._describe(update, run_id, values, labels | about | self._code)
        if run.info.status != "RUNNING":
            client.update_run(run_id, "RUNNING")
        return run_id, logged_epochs(run, trial)

    def _describe(
        self, update: Update, run_id: str, values: dict[str, Any], tags: dict[str, Any]
    ) -> None:
        """A parameter or tag that the store refuses costs only itself."""
        values, tags = ({k: _storable(v) for k, v in part.items()} for part in (values, tags))
        database, names = self._store.database, values.keys() | tags.keys()
        if database and names <= self._accepted and database.describe(run_id, values, tags):
            return
        parts = {
            "params": [Param(*item) for item in values.items()],
            "tags": [RunTag(*item) for item in tags.items()],
        }
        try:
            self._client.log_batch(run_id, **parts, synchronous=True)
            self._accepted |= names
        except mlflow.MlflowException:
            # This raises too, unless the run can be written to.
            self._client.set_tag(run_id, TRIAL_TAG, update.trial.key, synchronous=True)
            for kind, item in ((kind, item) for kind, items in parts.items() for item in items):
                try:
                    self._client.log_batch(run_id, **{kind: [item]}, synchronous=True)
                except mlflow.MlflowException as error:
                    name, cause = update.trial.name, short_cause(error)
                    self._warn(f"warning: MLflow refused {item.key} of {name}: {cause}")


def _storable(value: object) -> str:
    """PostgreSQL refuses a NUL, and every database half a surrogate pair."""
    return str(value).replace("\0", "\\x00").encode(errors="backslashreplace").decode()[:6000]
