"""What Tune is given, and what a worker reports."""

import sys
import warnings
from unittest import mock

import numpy as np
import pytest
import ray
from support import experiment_of

from barrierbench.bench.cluster.preflight import leave_marker
from barrierbench.bench.records.update import Update
from barrierbench.bench.run.sweep import search_space
from barrierbench.bench.run.worker import Shared, TrialWorker
from barrierbench.bench.terminal import Progress


@pytest.mark.usefixtures("embedded_ray")
def test_every_worker_hashes_text_alike():
    is_randomised = ray.remote(lambda: sys.flags.hash_randomization)
    assert ray.get(is_randomised.remote(), timeout=120) == 0


def test_tune_takes_no_setting_for_code_or_for_a_search():
    entry = {"name": "misread:Drawing-v0", "source": "numpy", "label": "task"}
    (trial,) = experiment_of(entry, "trpo").trials
    trial.cell.parameters["source"] = {"eval": "1 / 0"}
    (point,) = search_space([trial])["trial"]["grid_search"]
    assert point["settings"]["source"] == "{'eval': '1 / 0'}"


def worker_for(experiment, folder):
    """The worker of an experiment's one trial, in this process."""
    checkpoints = str(folder / "checkpoints")
    shared = Shared(checkpoints, leave_marker(checkpoints), experiment.options, {})
    (trial,) = experiment.trials
    worker = TrialWorker.__new__(TrialWorker)
    worker.setup({"trial": {"key": trial.key}}, {trial.key: trial}, shared)
    return worker


@pytest.mark.usefixtures("embedded_ray")
@pytest.mark.parametrize("recorded", [0, 3])
def test_a_trial_whose_checkpoints_are_gone_says_that_it_starts_again(recorded, tmp_path, capsys):
    experiment = experiment_of("double-integrator", "trpo", num_envs=2)
    (trial,) = experiment.trials
    update = Update(trial, **worker_for(experiment, tmp_path).step()["update"])
    Progress([trial], {trial.key: recorded}).update(update)
    assert ("trained again from epoch 1" in capsys.readouterr().out) == bool(recorded)


@pytest.mark.usefixtures("embedded_ray")
def test_a_trial_that_fails_reports_the_epochs_that_reached_no_checkpoint(tmp_path):
    small = {"epochs": 9, "steps_per_epoch": 200, "num_envs": 1, "checkpoint_seconds": 1000}
    experiment = experiment_of({"name": "plugins:Toll-v0", "steps": 450}, "trpo", **small)
    worker = worker_for(experiment, tmp_path)
    result = worker.step()
    while not result["done"]:
        result = worker.step()
    assert result["update"]["status"] == "FAILED"
    assert [row["unsafe_episodes"] for row in result["update"]["rows"]] == [20, 40]


@pytest.mark.usefixtures("embedded_ray")
def test_a_worker_that_takes_over_reports_the_checkpoint_s_epochs(tmp_path):
    small = {"steps_per_epoch": 200, "num_envs": 2, "checkpoint_seconds": 0}
    experiment = experiment_of("double-integrator", "trpo", **small)
    first = worker_for(experiment, tmp_path)
    rows = [row for _ in range(3) for row in first.step()["update"]["rows"]]
    update = worker_for(experiment, tmp_path).step()["update"]
    assert update["resumed_after"] == 2
    np.testing.assert_equal(update["rows"], rows)


def test_no_secret_leaves_a_worker_that_fails(tmp_path, monkeypatch):
    def fail(worker):
        with worker._warnings.listening():
            warnings.warn("slow for w0rkers-own", stacklevel=1)
        raise ValueError("denied for w0rkers-own")

    monkeypatch.setattr(TrialWorker, "_resume", fail)
    monkeypatch.setattr("barrierbench.bench.run.worker._ATTEMPTS", 1)
    monkeypatch.setattr("ray.get_runtime_context", mock.Mock())
    experiment = experiment_of("double-integrator", "trpo")
    experiment.trials[0].cell.parameters["source"] = "postgresql://me:w0rkers-own@host/db"
    update = worker_for(experiment, tmp_path).step()["update"]
    assert update["cause"] == "ValueError: denied for ***"
    assert update["other_warnings"]
    assert "w0rkers-own" not in str(update)
