"""Which configs of RLlib's own algorithms are refused before training."""

import pytest
from ray.rllib.algorithms.ppo import PPO, PPOConfig
from ray.rllib.algorithms.ppo.torch.default_ppo_torch_rl_module import DefaultPPOTorchRLModule
from ray.rllib.core.rl_module.rl_module import RLModuleSpec
from support import experiment_of

from barrierbench.algos.rllib.native_config import require_trainable
from barrierbench.algos.settings import RLlibSettings
from barrierbench.common.inputs import InputError, load_reference

WARM_UP = "num_steps_sampled_before_learning_starts"


def check(name, config, **length):
    algorithm = load_reference(f"ray.rllib.algorithms.{name.lower()}:{name}")
    require_trainable(algorithm, RLlibSettings(config=config, **length))


@pytest.mark.parametrize(
    ("name", "config", "message"),
    [
        ("PPO", {"gama": 0.9}, "did you mean 'gamma'"),
        ("PPO", {"model_config": {"use_lsmt": True}}, "did you mean 'model_config.use_lstm'"),
        ("PPO", {"model_config": [8]}, "model_config must be a mapping"),
        ("PPO", {"minibatch_size": 10**6}, "config: .*minibatch_size"),
        ("PPO", {"seed": 2}, "list it under seeds"),
        ("PPO", {"num_env_runners": 2}, "num_env_runners must be 0"),
        ("PPO", {"min_time_s_per_iteration": 1}, "no seed repeats"),
        ("PPO", {"restart_failed_sub_environments": True}, "environments must be False"),
        ("PPO", {"evaluation_interval": 1}, "ignore evaluation_interval"),
        ("PPO", {"observation_filter": "MeanStdFilter"}, "ignore observation_filter"),
        ("PPO", {"model": {"fcnet_hiddens": [8]}}, "write model_config"),
        ("PPO", {"clip_rewards": 1.0, "use_gae": False}, "ignore clip_rewards.*ignore use_gae"),
        ("PPO", {"use_kl_loss": False, "kl_target": 0.1}, "kl_target without use_kl_loss"),
        ("PPO", {"model_config": {"lstm_cell_size": 8}}, "without model_config.use_lstm"),
        ("PPO", {"model_config": {"conv_activation": "tanh"}}, "ignore model_config.conv"),
        ("PPO", {"learner_config_dict": {"a": 1}}, "ignore learner_config_dict"),
        ("SAC", {"train_batch_size": 64}, "train_batch_size_per_learner has a value"),
        ("SAC", {"num_epochs": 2}, "ignore num_epochs"),
        ("SAC", {"optimization": {"actor_learning_rate": 0.1}}, "write actor_lr"),
        ("SAC", {"replay_buffer_config": {"prioritized_replay_alpha": 1}}, "ignore replay"),
        ("TQC", {"twin_q": False}, "ignore twin_q"),
        ("DQN", {"noisy": True}, "ignore noisy"),
        ("DQN", {"v_max": 100}, "while num_atoms is 1"),
        ("APPO", {"lambda": 0.9}, "ignore lambda"),
        ("IMPALA", {"opt_type": "rmsprop"}, "ignore opt_type"),
        ("BC", {}, "BC cannot be a trial"),
        ("CQL", {}, "CQL cannot be a trial"),
    ],
)
def test_what_would_be_ignored_is_refused(name, config, message):
    with pytest.raises(InputError, match=message):
        check(name, config)


@pytest.mark.parametrize(
    ("name", "config"),
    [
        ("PPO", {"lambda": 0.9, "train_batch_size": 500, "framework": "torch", "kl_target": 0.1}),
        ("DQN", {"num_atoms": 51, "v_max": 100, "replay_buffer_config": {"alpha": 0.5}}),
        ("APPO", {"use_kl_loss": True, "kl_target": 0.1, "num_env_runners": 0}),
    ],
)
def test_what_acts_is_taken(name, config):
    check(name, config)


class OwnModule(DefaultPPOTorchRLModule):
    pass


class OwnConfig(PPOConfig):
    def __init__(self):
        super().__init__()
        self.bonus = 0.0
        self.rl_module(rl_module_spec=RLModuleSpec(module_class=OwnModule))


class Own(PPO):
    @classmethod
    def get_default_config(cls):
        return OwnConfig()


def test_a_subclass_may_have_keys_of_its_own():
    require_trainable(Own, RLlibSettings(config={"bonus": 1.0, "model_config": {"depth": 3}}))
    with pytest.raises(InputError, match="Own would ignore observation_filter"):
        require_trainable(Own, RLlibSettings(config={"observation_filter": "MeanStdFilter"}))


@pytest.mark.parametrize(
    ("name", "config", "key"),
    [
        ("PPO", {}, "train_batch_size_per_learner"),
        ("PPO", {"train_batch_size": 400}, "train_batch_size_per_learner"),
        ("IMPALA", {}, "train_batch_size_per_learner"),
        ("SAC", {}, WARM_UP),
        ("DQN", {WARM_UP: 0, "rollout_fragment_length": 500}, "rollout_fragment_length"),
    ],
)
def test_a_trial_that_would_end_untrained_is_refused(name, config, key):
    with pytest.raises(InputError, match=f"the trial has only 400: lower {key}"):
        check(name, config, epochs=2, steps_per_epoch=200)


def test_a_trial_of_one_epoch_may_end_with_its_update():
    check("PPO", {"train_batch_size": 400}, epochs=1, steps_per_epoch=400)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"config": {"observation_filter": "MeanStdFilter"}}, "ignore observation_filter"),
        ({"epochs": 2, "steps_per_epoch": 200}, "before its first update"),
        ({"max_kl": 0.1}, "unknown key"),
        ({"override": "bf-line", "gap_states": 5}, "gap_states is not measured"),
    ],
)
def test_an_experiment_is_checked_as_it_is_read(values, message):
    with pytest.raises(InputError, match=message):
        experiment_of("car", [{"name": "ray.rllib.algorithms.ppo:PPO"} | values])
