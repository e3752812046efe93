"""The only writer to MLflow. It records each epoch once, and waits out a server that is down."""

import collections
import json
import threading
import time
from collections.abc import Callable
from typing import Any

from ...algos.registry import find_method
from ...experiments.trials import Trial
from ..cluster.sweep import Update
from .mlflow_store import TRIAL_TAG, Store, logged_epochs, mlflow, short_cause
from .provenance import code_version
from .study import FORMAT

Metric, Param, RunTag = mlflow.entities.Metric, mlflow.entities.Param, mlflow.entities.RunTag
_BATCH = 1000
"""The most metrics that MLflow writes in one transaction."""


class Tracker:
    def __init__(self, store: Store, warn: Callable[[str], None]) -> None:
        self._store, self._client, self._warn = store, store.client, warn
        self._code = code_version()
        self._queue: collections.deque[Update] = collections.deque()
        self._open: dict[str, Trial] = {}
        self._known: dict[str, tuple[str, int]] = {}
        """Each trial's run and its last epoch there, forgotten when a write's outcome is unsure."""
        self._wake, self._closed = threading.Event(), False
        self._last_success = time.monotonic()
        self.problem: str | None = None
        self._thread = threading.Thread(target=self._write_all, daemon=True)
        self._thread.start()

    def put(self, update: Update) -> None:
        if update.status == "RUNNING":
            self._open[update.trial.key] = update.trial
        else:
            self._open.pop(update.trial.key, None)
        self._queue.append(update)
        self._wake.set()

    def close(self, patience: float) -> bool:
        """End the open runs as KILLED, and say whether all was written before giving up."""
        for trial in list(self._open.values()):
            self.put(Update(trial, [], "KILLED"))
        self._last_success = time.monotonic()
        while self._queue and time.monotonic() < self._last_success + patience:
            time.sleep(0.05)
        self._closed = True
        self._wake.set()
        return not self._queue

    def _write_all(self) -> None:
        while not self._closed:
            self._wake.wait()
            self._wake.clear()
            while self._queue and not self._closed:
                self._try_next()

    def _try_next(self) -> None:
        update = self._queue[0]
        try:
            self._write(update)
        except Exception as error:
            self._known.pop(update.trial.key, None)
            if self.problem is None:
                self._warn(f"Cannot write to MLflow ({short_cause(error)}). Training goes on.")
            self.problem = short_cause(error)
            time.sleep(1)
            return
        if self.problem:
            self._warn("MLflow is back, and is catching up.")
        self.problem, self._last_success = None, time.monotonic()
        self._queue.popleft()

    def _write(self, update: Update) -> None:
        key = update.trial.key
        run_id, logged = self._known.get(key) or self._open_run(update)
        # Batches hold whole epochs, so the last epoch in MLflow tells what is still to write.
        batch: list[Any] = []
        for row in update.rows:
            if row["epoch"] > logged:
                metrics = _metrics(row)
                if len(batch) + len(metrics) > _BATCH:
                    self._client.log_batch(run_id, batch, synchronous=True)
                    batch = []
                batch += metrics
                logged = int(row["epoch"])
        if batch:
            self._client.log_batch(run_id, batch, synchronous=True)
        self._known[key] = run_id, logged

        if update.cause:
            tags = {"cause": update.cause[:4000], "traceback": update.details[-4000:]}
            self._client.log_batch(run_id, tags=_tags(tags), synchronous=True)
        if update.status != "RUNNING":
            self._client.set_terminated(run_id, update.status)

    def _open_run(self, update: Update) -> tuple[str, int]:
        trial, cell, client = update.trial, update.trial.cell, self._client
        labels = {"env": cell.env, "algorithm": cell.algorithm, "seed": trial.seed}
        run = self._store.runs(trial).get(trial.key)
        if run is None:
            tags = {TRIAL_TAG: trial.key, "barrierbench.format": str(FORMAT)}
            run = client.create_run(self._store.experiment_id, tags=tags, run_name=trial.name)
        run_id = run.info.run_id
        for stale in {"cause", "traceback"} & run.data.tags.keys():
            client.delete_tag(run_id, stale)

        values = {k: v for k, v in (cell.values | labels).items() if k not in run.data.params}
        parameters = [Param(key, str(value)[:6000]) for key, value in values.items()]
        made_by = self._code | {"mlflow.source.git.commit": self._code["commit"]}
        method = find_method(cell.method)
        parts = {"learner": method.learner, "override": method.override or "none"}
        made_by |= {"code": json.dumps(cell.code)} if cell.code else {}
        if run.data.params.get("epochs", str(trial.epochs)) != str(trial.epochs):
            self._store.raise_epochs(run_id, trial.epochs)
        all_tags = (
            labels
            | parts
            | {"epochs": trial.epochs}
            | made_by
            | ({"cpu": update.cpu} if update.cpu else {})
        )
        client.log_batch(run_id, params=parameters, tags=_tags(all_tags), synchronous=True)
        client.update_run(run_id, "RUNNING")
        return run_id, logged_epochs(run, trial)


def _metrics(row: dict[str, float]) -> list[Any]:
    when = int(row["timestamp"]), int(row["epoch"])
    return [Metric(k, v, *when) for k, v in row.items() if k not in ("epoch", "timestamp")]


def _tags(values: dict[str, Any]) -> list[Any]:
    return [RunTag(key, str(value)) for key, value in values.items()]
