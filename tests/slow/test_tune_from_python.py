"""Our algorithms as trials of a user's own `tune.Tuner`. Each trial starts a process."""

import pytest
from ray import tune
from ray.tune.schedulers import ASHAScheduler

from barrierbench.algos import PPOPID, TRPO

pytestmark = pytest.mark.usefixtures("embedded_ray")


def test_tune_searches_a_config_s_dict_with_asha(tmp_path):
    config = TRPO.get_default_config().environment("double-integrator").debugging(seed=0)
    config.training(steps_per_epoch=400, num_envs=2, critic_steps=2)
    space = config.to_dict() | {"max_kl": tune.uniform(1e-4, 1e-3), "override": "bf-line"}
    asha = ASHAScheduler(metric="env_runners/episode_return_mean", mode="max", max_t=2)
    run = tune.RunConfig(storage_path=str(tmp_path), stop={"training_iteration": 2}, verbose=0)
    options = tune.TuneConfig(reuse_actors=False, scheduler=asha)
    (result,) = tune.Tuner(TRPO, param_space=space, run_config=run, tune_config=options).fit()
    assert result.error is None
    assert 0 < result.metrics["epoch_metrics"]["kl"] <= result.config["max_kl"] <= 1e-3


def test_tune_runs_a_constrained_ppo(tmp_path):
    space = {"env": "double-integrator", "steps_per_epoch": 600, "num_envs": 6, "epochs": 1}
    space |= {"cost_limit": tune.grid_search([200])}
    run = tune.RunConfig(storage_path=str(tmp_path), verbose=0)
    (result,) = tune.Tuner(PPOPID, param_space=space, run_config=run).fit()
    assert result.metrics["epoch_metrics"]["multiplier"] == 0
