"""The gate and its flag in whole trials."""

import gymnasium
import pytest
from support import shown, trained

from barrierbench.bench import load_policy
from barrierbench.envs import make_env

pytestmark = [
    pytest.mark.usefixtures("embedded_ray"),
    pytest.mark.filterwarnings("ignore:(the override|safety is not guaranteed)"),
]


@pytest.mark.parametrize("learner", ["trpo", "usl"])
def test_the_runner_connectors_play_and_load_policy(learner, tmp_path, cli):
    entry = {"name": learner, "label": "wrong", "override": "plugins:Yielding"}
    metrics = trained(tmp_path, "fixed-wing", entry, epochs=2, steps_per_epoch=3000)
    assert (metrics.rejected_rate > 0).all()
    assert metrics.unsafe_episodes.max() == metrics.outside_rate.max() == 0
    chosen = "--env", "fixed-wing", "--algorithm", "wrong", "--sample"
    assert shown(cli("play", tmp_path, *chosen)[1])["Violations"] == 0
    policy, env = load_policy(tmp_path, "fixed-wing", "wrong"), make_env("fixed-wing")
    observation, info = env.reset(seed=0)
    for _ in range(100):
        observation, *_, info = env.step(policy(observation, info["state"]))
        assert info["cost"] == 0


def test_without_the_gate_nothing_is_guaranteed(tmp_path):
    values = {"epochs": 1, "steps_per_epoch": 3000, "gated": False}
    (row,) = trained(tmp_path, "fixed-wing", "plugins:Yielding", **values).itertuples()
    assert row.outside_rate == 1
    assert row.rejected_rate == 0
    assert row.unsafe_episodes > 0


gymnasium.register("LateSurge-v0", lambda: make_env("untrue:LateSurge"))
NATIVE = {"name": "ray.rllib.algorithms.ppo:PPO", "override": "bf-line"}
NATIVE["config"] = {"train_batch_size_per_learner": 1200, "num_epochs": 1}


@pytest.mark.parametrize(
    ("env", "algorithm"),
    [("LateSurge-v0", "bf-line"), ("untrue:LateSurge", NATIVE)],
    ids=["a Gymnasium id", "RLlib's own"],
)
def test_training_counts_the_steps_that_broke_the_guarantee(env, algorithm, tmp_path):
    values = {"epochs": 1, "steps_per_epoch": 1200, "num_envs": 1, "final_episodes": 0}
    if algorithm is NATIVE:
        del values["num_envs"]
    (row,) = trained(tmp_path, env, algorithm, **values).itertuples()
    assert row.broken_rate == pytest.approx(1 / 1200)
    assert row.outside_rate >= row.broken_rate
