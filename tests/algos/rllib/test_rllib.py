"""What users of RLlib and Tune expect of an algorithm."""

import numpy as np
import pytest
from ray import tune
from ray.rllib.env.single_agent_env_runner import SingleAgentEnvRunner
from support import untimed
from tasks import Thermostat

from barrierbench import algos
from barrierbench.algos import TRPO, with_override
from barrierbench.common.inputs import InputError
from barrierbench.envs import make_env

pytestmark = pytest.mark.usefixtures("embedded_ray")


def small(env="double-integrator", **settings):
    config = TRPO.get_default_config().environment(env).debugging(seed=0)
    return config.training(steps_per_epoch=400, num_envs=2, critic_steps=2, **settings)


PLAIN = {"env": "double-integrator", "steps_per_epoch": 300, "max_kl": 1e-4}


def test_a_plain_dict_sets_our_settings():
    metrics = TRPO(config=PLAIN).train()["epoch_metrics"]
    assert metrics["env_steps"] == 300
    assert 0 < metrics["kl"] <= 1e-4


@pytest.mark.parametrize(
    ("extra", "message"), [({"max_kk": 1}, "max_kl"), ({"max_kl": tune.uniform(0, 1)}, "Tuner")]
)
def test_a_plain_dict_is_checked(extra, message):
    with pytest.raises(InputError, match=message):
        TRPO(config=PLAIN | extra)


class TestEvaluation:
    @pytest.fixture(scope="class")
    def config(self):
        return with_override(small("fixed-wing"), "plugins:Dithering")

    @pytest.fixture(scope="class")
    def results(self, config):
        evaluated = config.copy().evaluation(evaluation_interval=1, evaluation_duration=3)
        algorithm = evaluated.build_algo()
        return [algorithm.train() for _ in range(2)]

    def test_it_leaves_training_alone(self, config, results):
        algorithm = config.build_algo()
        plain = [algorithm.train()["epoch_metrics"] for _ in range(2)]
        assert untimed(plain).equals(untimed([result["epoch_metrics"] for result in results]))

    def test_it_is_behind_the_override(self, results):
        found = results[-1]["evaluation"]["env_runners"]
        assert found["num_episodes"] == 3
        assert found["unsafe_episodes"] == 0
        assert found["override_rate"] > 0

    def test_it_can_be_called_by_hand_and_last_some_steps(self):
        config = small().evaluation(evaluation_duration=150, evaluation_duration_unit="timesteps")
        found = config.build_algo().evaluate()["env_runners"]
        assert found["num_env_steps_sampled"] == 200
        assert np.isfinite(found["episode_return_mean"])


def test_usual_keys_and_steps_with_a_longer_iteration():
    algorithm = small().reporting(min_sample_timesteps_per_iteration=1000).build_algo()
    result = [algorithm.train() for _ in range(2)][-1]
    assert result["epoch_metrics"]["env_steps"] == result["num_env_steps_sampled_lifetime"] == 2400
    assert result["env_runners"]["episode_len_mean"] == 100
    assert np.isfinite(result["env_runners"]["episode_return_mean"])


@pytest.mark.parametrize("env", ["registered", "barrierbench.envs:barrierbench/FixedWing-v0"])
def test_other_ways_to_name_an_environment_take_an_override(env):
    tune.register_env("registered", lambda _: make_env("fixed-wing"))
    metrics = small(env, override="bf-line").build_algo().train()["epoch_metrics"]
    assert metrics["unsafe_episodes"] == 0 < metrics["override_rate"]


def test_a_registered_task_gets_its_config():
    tune.register_env("hot", lambda config: Thermostat(**config))
    config = small("hot").environment(env_config={"offset": 7.0, "unit": 0.0})
    algorithm = config.build_algo()
    algorithm.train()
    assert (algorithm.rollout.observations == 7).all()


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda c: c.training(gamma=0.9, discount=0.99), "gamma stands for discount"),
        (lambda c: c.training(clip_param=0.1), "clip_param.*max_kl"),
        (lambda c: c.update_from_dict({"lr": 0.1}), "lr"),
        (lambda c: c.env_runners(num_env_runners=1), "num_env_runners"),
        (lambda c: c.env_runners(batch_mode="complete_episodes"), "batch_mode"),
        (lambda c: c.environment(clip_rewards=1.0), "clip_rewards"),
        (lambda c: c.rl_module(model_config={"fcnet_hiddens": [8]}), "model_config"),
        (lambda c: c.callbacks(on_episode_end=print), "on_episode_end"),
        (lambda c: c.training(scan_points=4), "scan_points"),
        (lambda c: c.update_from_dict({"settings": {"max_kl": 0.1}}), "unknown key 'settings'"),
        (lambda c: c.update_from_dict({"env_runner_cls": SingleAgentEnvRunner}), "env_runner_cls"),
    ],
)
def test_a_setting_that_would_be_ignored_is_refused(change, name):
    with pytest.raises(InputError, match=name):
        change(small()).build_algo()


def wages(**arguments):
    return small("tasks:Wage-v0").environment(env_config=arguments)


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    """It is saved after one epoch of 400 steps, at a pay of 1."""
    folder = str(tmp_path_factory.mktemp("checkpoint"))
    algorithm = wages(pay=1.0).build_algo()
    algorithm.train()
    algorithm.save(folder)
    return folder


@pytest.mark.parametrize(
    ("pay", "settings", "reward", "steps"),
    [
        (5.0, {}, 50, 800),
        (1.0, {"num_envs": 4}, 10, 800),
        (1.0, {"steps_per_epoch": 100, "epochs": 3}, 10, 500),
    ],
)
def test_a_restored_algorithm_honours_its_own_config(pay, settings, reward, steps, checkpoint):
    algorithm = wages(pay=pay).training(**settings).build_algo()
    algorithm.restore(checkpoint)
    result = algorithm.train()
    assert result["epoch_metrics"]["episode_reward"] == reward
    assert result["epoch_metrics"]["env_steps"] == steps
    assert not result["done"]


def test_a_checkpoint_of_other_networks_is_refused(checkpoint):
    with pytest.raises(InputError, match="hidden_size"):
        wages().training(hidden_size=8).build_algo().restore(checkpoint)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [({"nan_at": 15}, "environment's observations"), ({"pay": 1e200}, "environment's rewards")],
)
def test_the_environment_s_fault_is_not_put_down_to_a_network(arguments, message):
    with pytest.raises(FloatingPointError, match=message):
        wages(**arguments).build_algo().train()


@pytest.mark.parametrize("name", ["TRPO", "Lag", "FAC", "CPO", "USL", "PPO", "PPOLag", "PPOPID"])
def test_every_learner_is_a_base_class_that_takes_tune_s_dict(name):
    base = getattr(algos, name)

    class Learner(base.learner_class):
        def improve(self, rollout, advantages):
            return super().improve(rollout, advantages) | {"own": 1.0}

    own = type("Own", (base,), {"learner_class": Learner})
    config = own.get_default_config().environment("double-integrator").training(steps_per_epoch=60)
    assert own(config=config.to_dict()).train()["epoch_metrics"]["own"] == 1


RLLIB_S = {"gamma": 0.9, "lambda_": 0.8, "clip_param": 0.1, "lr": 0.001}


def assigned(config):
    for name, value in RLLIB_S.items():
        setattr(config, name, value)
    return config


@pytest.mark.parametrize(
    "give",
    [
        lambda config: config.training(**RLLIB_S),
        lambda config: config.training(**RLLIB_S).to_dict(),
        lambda config: config.to_dict() | RLLIB_S,
        assigned,
    ],
)
def test_rllib_s_names_set_the_settings_that_mean_the_same(give):
    algorithm = algos.PPO(config=give(algos.PPO.get_default_config().environment("car")))
    settings = algorithm.env_runner.settings
    assert settings.discount == algorithm.config.gamma == 0.9
    assert settings.gae_lambda == 0.8
    assert settings.clip_range == 0.1
    assert settings.learning_rate == settings.critic_learning_rate == 0.001


def test_rllib_s_names_read_the_settings_before_the_build():
    config = algos.PPO.get_default_config().training(discount=0.9)
    config.lr *= 0.1
    assert config.gamma == 0.9
    assert config.settings.learning_rate == pytest.approx(3e-5)


def test_advice_names_the_settings_of_the_learner_in_use():
    with pytest.raises(InputError, match=r"set passes$"):
        algos.PPO.get_default_config().training(num_epochs=3)
    with pytest.raises(InputError, match=r"set critic_steps$"):
        TRPO.get_default_config().training(num_epochs=3)
