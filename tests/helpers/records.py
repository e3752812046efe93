"""A study whose made-up epochs go to its folder and to MLflow as a sweep's would."""

import functools
import math
import tempfile
from pathlib import Path

from support import experiment_of

from barrierbench.analysis.records import Records
from barrierbench.bench.records.mirror import Mirror
from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study
from barrierbench.bench.records.update import Update
from barrierbench.common.folder_format import DATABASE

EPOCHS = 6
ODD = [math.inf, -math.inf, math.nan, 1.0, math.inf, -math.inf]
GRID = {"seeds": [0, 1], "epochs": EPOCHS}


def made_up_rows(first, last):
    return [
        {"epoch": epoch, "timestamp": 1000 * epoch, "env_steps": 30_000 * epoch}
        | {"unsafe_episodes": 0, "episode_reward": 1, "episode_cost": 0, "time_epoch": epoch}
        | {"odd": ODD[(epoch - 1) % EPOCHS]}
        for epoch in range(first, last + 1)
    ]


@functools.cache
def empty_store():
    """MLflow takes a second to make one, so the tests copy it."""
    with tempfile.TemporaryDirectory() as folder:
        Store(Study(Path(folder), "empty"))
        return Path(folder, DATABASE).read_bytes()


class Recording:
    def __init__(self, folder, tracking_uri=None, retrain=(), **values):
        experiment = experiment_of("double-integrator", "trpo", **GRID | values)
        self.study = Study.extended(folder, experiment, retrain=retrain)
        self.study.tracking_uri = tracking_uri or self.study.tracking_uri
        self.study.note_place()
        self.study.save()
        self.trials = self.study.as_stored(experiment.trials, retrain)
        self.records = Records(folder)
        self.said = []
        if self.study.tracking_uri is None and not (folder / DATABASE).exists():
            (folder / DATABASE).write_bytes(empty_store())
        self.mirror = Mirror(self.study, self.records, self.said.append)
        self.store = self.mirror.store

    def record(self, seed, first, last, extra=None, **outcome):
        """Into the folder alone."""
        trial = self.trials[seed]
        rows = [row | (extra or {}) for row in made_up_rows(first, last)]
        outcome = {"status": "FINISHED" if last == trial.epochs else "RUNNING"} | outcome
        update = Update(trial, rows, **outcome)
        self.records.add(trial.cell, trial.seed, update.for_journal())
        return update

    def report(self, seed, first, last, extra=None, **outcome):
        self.mirror.send(self.record(seed, first, last, extra, **outcome).trial)

    def run(self, seed):
        return self.store.runs()[self.trials[seed].key]

    def epochs(self, seed):
        """Those that MLflow has, each as often as it has it."""
        history = self.store.client.get_metric_history(self.run(seed).info.run_id, "env_steps")
        return sorted(point.step for point in history)
