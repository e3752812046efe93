"""RLlib's own algorithms as trials."""

import dataclasses
import pickle

import numpy as np
import own_learners
import pytest
from support import trial_of, untimed

from barrierbench.algos.rllib.native_learner import get_variables
from barrierbench.bench.records.comparability import changes
from barrierbench.bench.run.training import Training

pytestmark = pytest.mark.usefixtures("embedded_ray")
PPO = "ray.rllib.algorithms.ppo:PPO"
NARROW = {"model_config": {"fcnet_hiddens": [8]}}
QUICK = NARROW | {"train_batch_size_per_learner": 250, "minibatch_size": 125, "num_epochs": 1}
RECURRENT = {"model_config": {"use_lstm": True, "lstm_cell_size": 8, "fcnet_hiddens": [8]}}

TINY = NARROW | {"train_batch_size_per_learner": 20, "rollout_fragment_length": 10}
REPLAY = TINY | {
    "num_steps_sampled_before_learning_starts": 20,
    "min_sample_timesteps_per_iteration": 20,
    "replay_buffer_config": {"capacity": 500},
}
FALLING = [[0, 0.1], [100, 0.0]]
CONFIGS = {
    "PPO": TINY | {"minibatch_size": 10, "num_epochs": 2, "entropy_coeff": FALLING},
    "APPO": TINY | {"use_kl_loss": True, "circular_buffer_num_batches": 1, "lr": 0.01},
    "IMPALA": TINY | {"lr": 0.01},
    "DQN": REPLAY | {"target_network_update_freq": 30},
    "SAC": REPLAY,
    "TQC": REPLAY,
}


def tiny_trial(name):
    entry = {"name": f"ray.rllib.algorithms.{name.lower()}:{name}", "config": CONFIGS[name]}
    env = {"name": "tasks:Highest-v0", "takes": "discrete"} if name == "DQN" else "tasks:Square-v0"
    return trial_of([env], [entry], epochs=3, steps_per_epoch=40)


def weights_of(module):
    return np.concatenate([array.numpy().ravel() for array in module.state_dict().values()])


def learned_weights(trainer):
    return weights_of(trainer._learner.module["default_policy"])


class Trainers:
    """Two that have trained alike, and one that has the first's checkpoint."""

    def __init__(self, name):
        self.name = name
        config = tiny_trial(name).config()
        self.first, self.second, self.resumed = (config.build_algo() for _ in range(3))
        self.untrained = weights_of(self.first._algorithm.env_runner.module)
        self.metrics = [
            untimed([trainer.train()["epoch_metrics"] for _ in range(2)])
            for trainer in (self.first, self.second)
        ]
        self.resumed.set_state(self.first.get_state())


@pytest.fixture(scope="module", params=CONFIGS)
def trainers(request):
    trainers = Trainers(request.param)
    yield trainers
    for trainer in trainers.first, trainers.second, trainers.resumed:
        trainer.stop()


def test_a_seed_repeats_the_metrics_and_the_weights(trainers):
    assert trainers.metrics[0].equals(trainers.metrics[1])
    assert np.array_equal(learned_weights(trainers.first), learned_weights(trainers.second))


def test_the_policy_that_acts_has_learned(trainers):
    assert (weights_of(trainers.first._algorithm.env_runner.module) != trainers.untrained).any()


def test_it_resumes_with_all_networks(trainers):
    assert np.array_equal(learned_weights(trainers.first), learned_weights(trainers.resumed))


def test_it_resumes_with_the_count_of_steps_that_schedules_follow(trainers):
    assert trainers.resumed._algorithm.env_runner.num_env_steps_sampled_lifetime == 80


def test_it_resumes_with_its_replay_buffer(trainers):
    stored = [buffer.get_num_timesteps() for buffer in trainers.resumed._buffers.values()]
    assert stored == ([80] if trainers.name in ("DQN", "SAC", "TQC") else [])


INITIAL_VALUES = {
    "PPO": {"curr_kl_coeffs_per_module": 0.2, "entropy_coeff_schedulers_per_module": 0.1},
    "APPO": {"curr_kl_coeffs_per_module": 1.0, "_last_update_ts_by_mid": 0},
    "IMPALA": {},
    "DQN": {"last_update_ts_by_mid": 0},
    "SAC": {"curr_log_alpha": [0.0]},
    "TQC": {"curr_log_alpha": [0.0]},
}


def test_it_resumes_with_its_temperature_and_coefficients(trainers):
    resumed = get_variables(trainers.resumed._learner)
    assert resumed == get_variables(trainers.first._learner)
    for name, initial in INITIAL_VALUES[trainers.name].items():
        assert resumed[name] != pytest.approx(initial)


def test_a_checkpoint_without_the_learner_s_variables_goes_on():
    config = tiny_trial("DQN").config()
    first, second = config.build_algo(), config.build_algo()
    first.train()
    state = first.get_state()
    now = pickle.loads(state["pickled"].tobytes())
    released = {key: now[key] for key in ("algorithm", "waiting")}
    released["replay"] = now["buffers"]["local_replay_buffer"]
    second.set_state(state | {"pickled": np.frombuffer(pickle.dumps(released), np.uint8)})
    assert second.train()["epoch_metrics"]["env_steps"] == 80
    assert second._algorithm.local_replay_buffer.get_num_timesteps() == 80


def with_config(trial, config):
    learner = trial.cell.learner
    learner = dataclasses.replace(learner, values=learner.values | {"config": config})
    return dataclasses.replace(trial, cell=dataclasses.replace(trial.cell, learner=learner))


def test_a_stored_trial_with_refused_keys_goes_on_once_they_are_taken_out(tmp_path):
    trial = tiny_trial("PPO")
    model = NARROW["model_config"] | {"lstm_cell_size": 4}
    ignored = {"observation_filter": "MeanStdFilter", "model_config": model}
    stored = with_config(trial, CONFIGS["PPO"] | ignored)
    Training(stored, str(tmp_path)).advance(0)
    assert len(Training(trial, str(tmp_path)).history) == 1
    other = with_config(trial, CONFIGS["PPO"] | {"lr": 0.1})
    assert [change.key for change in changes(stored.cell, other.cell)] == ["config"]


def interrupted_history(folder, env, entry):
    trial = trial_of(env, [entry], epochs=2, steps_per_epoch=200)
    first = Training(trial, str(folder))
    first.advance(0)
    first.close()
    second = Training(trial, str(folder))
    assert len(second.history) == 1
    second.advance(1e9)
    return second.history


QUICK_SAC = REPLAY | {"num_steps_sampled_before_learning_starts": 380}


@pytest.mark.parametrize(
    ("name", "config"), [(PPO, QUICK | RECURRENT), ("ray.rllib.algorithms.sac:SAC", QUICK_SAC)]
)
def test_behind_an_override_it_is_safe_and_resumes(name, config, tmp_path):
    entry = {"name": name, "override": "bf-line", "config": config}
    first, last = interrupted_history(tmp_path, "fixed-wing", entry)
    assert first["env_steps"] == 200
    assert last["env_steps"] == 400
    assert last["unsafe_episodes"] == 0
    assert last["outside_rate"] == 0
    assert last["override_rate"] > 0
    assert {key for key in last if key.startswith("time_")} == {"time_epoch"}


def test_a_subclass_s_own_training_step_is_taken(tmp_path):
    entry = {"name": "own_learners:Counting", "config": QUICK}
    interrupted_history(tmp_path, "tasks:Square-v0", entry)
    assert own_learners.Counting.iterations == 2


def test_the_metrics_count_the_task_s_own_episodes(tmp_path):
    entry = {"name": PPO, "config": QUICK | {"num_envs_per_env_runner": 2}}
    first, _ = interrupted_history(tmp_path, "tasks:Gears-v0", entry)
    assert first["episodes"] == 20
    assert first["episode_length"] == 10
    assert 18 <= first["unsafe_episodes"] <= 20
    assert first["episode_cost"] == pytest.approx(10 / 3, abs=1.2)
    assert first["episode_reward"] == pytest.approx(15, abs=3)
