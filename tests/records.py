"""A study whose made-up epochs go to MLflow as a sweep's would."""

import json
import math

from support import experiment_of, wait_for

from barrierbench.bench.records.checkpoints import Checkpoints
from barrierbench.bench.records.mlflow_store import Store
from barrierbench.bench.records.study import Study
from barrierbench.bench.records.tracker import Tracker
from barrierbench.bench.records.update import Update

EPOCHS = 6
ODD = [math.inf, -math.inf, math.nan, 1.0, math.inf, -math.inf]


class Recording:
    def __init__(self, folder, tracking_uri=None):
        experiment = experiment_of("double-integrator", "trpo", seeds=[0, 1], epochs=EPOCHS)
        self.study = Study.extended(folder, experiment)
        self.study.tracking_uri = tracking_uri
        self.study.save()
        self.store, self.said = Store(self.study), []
        self.store.prepare()
        self.tracker = Tracker(self.store, self.said.append)

    def report(self, seed, first, last, extra=None, **outcome):
        trial = self.study.trials[seed]
        rows = [
            {"epoch": epoch, "timestamp": epoch, "env_steps": 30_000 * epoch, "odd": ODD[epoch - 1]}
            | {"unsafe_episodes": 0, "episode_reward": 1, "episode_cost": 0, "time_epoch": 1}
            | (extra or {})
            for epoch in range(1, last + 1)
        ]
        Checkpoints(self.study.checkpoints, trial.key).save(last, {"history": json.dumps(rows)})
        outcome = {"status": "FINISHED" if last == EPOCHS else "RUNNING"} | outcome
        self.tracker.put(Update(trial, rows[first - 1 :], **outcome))

    def run(self, seed):
        """Once it has an epoch."""

        def with_an_epoch():
            run = self.store.runs().get(self.study.trials[seed].key)
            return run if run and "env_steps" in run.data.metrics else None

        return wait_for(with_an_epoch, "the run", 60)

    def epochs(self, seed):
        return self.store.history(self.run(seed)).epoch.tolist()
