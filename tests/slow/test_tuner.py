"""Ray Tune's own tools work on our trials."""

import pytest
from ray import tune
from support import experiment_of

from barrierbench.bench.cluster.preflight import leave_marker
from barrierbench.bench.run.sweep import search_space
from barrierbench.bench.run.worker import Shared, TrialWorker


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
