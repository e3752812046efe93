"""Ray Tune's own tools work on our trials."""

import sys

import pytest
import ray
from ray import tune
from support import experiment_of

from barrierbench.bench.cluster.preflight import leave_marker
from barrierbench.bench.records.update import Update
from barrierbench.bench.run.sweep import search_space
from barrierbench.bench.run.worker import Shared, TrialWorker
from barrierbench.bench.terminal import Progress


@pytest.mark.usefixtures("embedded_ray")
def test_tune_s_results_have_each_trial_s_settings_and_metrics(tmp_path):
    small = {"epochs": 2, "steps_per_epoch": 200, "num_envs": 2, "max_kl": [1e-5, 0.02]}
    experiment = experiment_of("double-integrator", "trpo", **small)
    checkpoints = str(tmp_path / "checkpoints")
    shared = Shared(checkpoints, leave_marker(checkpoints), experiment.options, {})
    trials = {trial.key: trial for trial in experiment.trials}
    results = tune.Tuner(
        tune.with_parameters(TrialWorker, trials=trials, shared=shared),
        param_space=search_space(experiment.trials),
        tune_config=tune.TuneConfig(reuse_actors=True),
        run_config=tune.RunConfig(
            storage_path=str(tmp_path),
            verbose=0,
            checkpoint_config=tune.CheckpointConfig(checkpoint_at_end=False),
        ),
    ).fit()
    smallest_step = results.get_best_result("epoch_metrics/kl", "min")
    assert smallest_step.config["trial"]["settings"]["max_kl"] == 1e-5
    assert smallest_step.metrics["epoch_metrics"]["env_steps"] == 400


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
