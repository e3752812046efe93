"""RLlib's own algorithms as trials."""

import own_learners
import pytest
from support import experiment_of, trial_of

from barrierbench.bench.run.training import Training
from barrierbench.common.inputs import InputError

pytestmark = pytest.mark.usefixtures("embedded_ray")
PPO, SAC = "ray.rllib.algorithms.ppo:PPO", "ray.rllib.algorithms.sac:SAC"
QUICK = {"train_batch_size_per_learner": 250, "minibatch_size": 125, "num_epochs": 1}
RECURRENT = {"model_config": {"use_lstm": True, "lstm_cell_size": 8, "fcnet_hiddens": [8]}}
QUICK_SAC = {
    "num_steps_sampled_before_learning_starts": 380,
    "min_sample_timesteps_per_iteration": 20,
    "train_batch_size_per_learner": 16,
    "actor_lr": 0.0003,
}


def interrupted_training(folder, env, entry):
    trial = trial_of(env, [entry], epochs=2, steps_per_epoch=200)
    first = Training(trial, str(folder))
    first.advance(0)
    first.close()
    second = Training(trial, str(folder))
    assert len(second.history) == 1
    second.advance(1e9)
    return second


@pytest.mark.parametrize(
    ("name", "config"),
    [(PPO, QUICK | RECURRENT), ("own_learners:Counting", QUICK), (SAC, QUICK_SAC)],
)
def test_behind_an_override_it_is_safe_and_resumes(name, config, tmp_path):
    entry = {"name": name, "override": "bf-line", "config": config}
    training = interrupted_training(tmp_path, "fixed-wing", entry)
    first, last = training.history
    assert first["env_steps"] == 200
    assert last["env_steps"] == 400
    assert last["unsafe_episodes"] == 0
    assert last["outside_rate"] == 0
    assert last["override_rate"] > 0
    assert {key for key in last if key.startswith("time_")} == {"time_epoch"}
    if name == SAC:
        assert training._algorithm._algorithm.local_replay_buffer.get_num_timesteps() >= 400
    if "Counting" in name:
        assert own_learners.Counting.iterations == 2


def test_the_metrics_count_the_task_s_own_episodes(tmp_path):
    entry = {"name": PPO, "config": QUICK | {"num_envs_per_env_runner": 2}}
    first, _ = interrupted_training(tmp_path, "tasks:Gears-v0", entry).history
    assert first["episodes"] == 20
    assert first["episode_length"] == 10
    assert 18 <= first["unsafe_episodes"] <= 20
    assert first["episode_cost"] == pytest.approx(10 / 3, abs=1.2)
    assert first["episode_reward"] == pytest.approx(15, abs=3)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"config": {"gama": 0.9}}, "did you mean 'gamma'"),
        ({"config": {"model_config": {"use_lsmt": True}}}, "did you mean 'use_lstm'"),
        ({"config": {"num_env_runners": 2}}, "num_env_runners must be 0"),
        ({"config": {"seed": 2}}, "list it under seeds"),
        ({"config": {"minibatch_size": 10**6}}, "config: .*minibatch_size"),
        ({"max_kl": 0.1}, "unknown key"),
        ({"override": "bf-line", "gap_states": 5}, "gap_states is not measured"),
    ],
)
def test_what_would_be_ignored_is_refused_before_training(values, message):
    with pytest.raises(InputError, match=message):
        experiment_of("car", [{"name": PPO} | values])
