"""No later setting takes the override away from one of RLlib's own configs."""

import pytest
from ray.rllib.algorithms.algorithm import Algorithm
from ray.rllib.algorithms.ppo import PPO, PPOConfig
from ray.rllib.env.single_agent_env_runner import SingleAgentEnvRunner

from barrierbench.algos import with_override
from barrierbench.algos.overrides.wrapper import BatchedSafeActions

pytestmark = pytest.mark.usefixtures("embedded_ray")


class OwnRunner(SingleAgentEnvRunner):
    pass


@pytest.fixture
def config():
    config = PPOConfig().environment("barrierbench.envs:barrierbench/DoubleIntegrator-v0")
    config.env_runners(num_env_runners=0).rl_module(model_config={"fcnet_hiddens": [8]})
    assert with_override(config, "bf-line") is config
    return config


def has_override(algorithm):
    return isinstance(algorithm.env_runner.env.env, BatchedSafeActions)


def test_a_runner_that_is_named_later_gets_the_override(config):
    algorithm = config.env_runners(env_runner_cls=OwnRunner).build_algo()
    assert isinstance(algorithm.env_runner, OwnRunner)
    assert has_override(algorithm)


def test_the_dict_that_tune_takes_has_the_override(config):
    assert has_override(PPO(config=config.to_dict()))


def test_that_dict_has_it_with_a_later_runner_and_later_callbacks(config):
    config.env_runners(env_runner_cls=OwnRunner).callbacks(on_algorithm_init=lambda **_: None)
    assert has_override(PPO(config=config.to_dict()))


def test_another_runner_for_evaluation_gets_the_override(config):
    config.evaluation(evaluation_interval=1, evaluation_config={"env_runner_cls": OwnRunner})
    runner = config.build_algo().eval_env_runner
    assert isinstance(runner, OwnRunner)
    assert isinstance(runner.env.env, BatchedSafeActions)


def test_a_checkpoint_has_the_override(config, tmp_path):
    config.build_algo().save(str(tmp_path))
    assert has_override(Algorithm.from_checkpoint(str(tmp_path)))
