"""`play` and `load_policy` on users' tasks."""

import gymnasium
import numpy as np
import pytest
from support import shown, trained

from barrierbench.algos.seeding import stream
from barrierbench.bench import load_policy
from barrierbench.envs import make_env
from barrierbench.envs.inputs import Caution

pytestmark = pytest.mark.usefixtures("embedded_ray")
SMALL = {"epochs": 8, "steps_per_epoch": 600, "critic_steps": 5, "max_kl": 0.1}


def play(cli, folder, algorithm, *flags):
    status, output = cli("play", folder, "--env", "task", "--algorithm", algorithm, *flags)
    assert status == 0, output
    return shown(output)


@pytest.mark.parametrize(
    ("name", "keywords", "settings"),
    [
        ("Image-v0", {}, {}),
        ("Thermostat-v0", {"unit": 20_000, "offset": 100_000}, {"normalise_observations": True}),
    ],
)
def test_one_s_own_loop_earns_what_play_reports(name, keywords, settings, cli, tmp_path):
    entry = {"name": f"tasks:{name}", "label": "task"} | keywords
    metrics = trained(tmp_path, entry, "trpo", **SMALL | settings)
    assert metrics.episode_reward.iloc[-1] > metrics.episode_reward[0] + 1

    policy, env = load_policy(tmp_path, "task", "trpo"), gymnasium.make(name, **keywords)
    totals = np.zeros(2)
    for seed in stream(0, "evaluation").integers(2**31, size=20).tolist():
        observation, _ = env.reset(seed=seed)
        for _ in range(10):
            action = policy(observation)
            assert env.action_space.contains(action)
            observation, reward, _, _, info = env.step(action)
            totals += reward, info["cost"]
    played = play(cli, tmp_path, "trpo")
    assert [played["Reward"], played["Cost"]] == pytest.approx(totals / 20, rel=0.005)
    assert policy(np.array([observation] * 3)).shape == (3, 1)


@pytest.mark.filterwarnings("ignore::barrierbench.envs.inputs.Caution")
def test_play_keeps_a_wrapper_s_statistics_and_load_policy_warns(cli, tmp_path):
    metrics = trained(tmp_path, {"name": "tasks:Normalised-v0", "label": "task"}, "trpo", **SMALL)
    assert play(cli, tmp_path, "trpo")["Reward"] > metrics.episode_reward.iloc[-1] - 1
    with pytest.warns(Caution, match="NormalizeObservation"):
        load_policy(tmp_path, "task", "trpo")


def test_the_override_acts_after_usl_s_correction(cli, tmp_path):
    entry = {"name": "fixed-wing", "label": "task"}
    metrics = trained(tmp_path, entry, "usl+bf-line", **SMALL | {"epochs": 3})
    assert metrics.time_correction.iloc[-1] > 0 == metrics.unsafe_episodes.max()
    assert play(cli, tmp_path, "usl+bf-line", "--sample")["Violations"] == 0
    policy, env = load_policy(tmp_path, "task", "usl+bf-line"), make_env("fixed-wing")
    observation, info = env.reset(seed=0)
    for _ in range(100):
        observation, *_, info = env.step(policy(observation, info["state"]))
        assert info["cost"] == 0


@pytest.mark.filterwarnings("ignore:safety is not guaranteed")
def test_a_wrong_model_shows_in_the_metrics_and_in_play(cli, tmp_path):
    entry = {"name": "plugins:Windy", "label": "task"}
    metrics = trained(tmp_path, entry, "bf-line", epochs=1, steps_per_epoch=600, num_envs=6)
    assert metrics.outside_rate[0] > 0
    assert play(cli, tmp_path, "bf-line", "--episodes", 3)["Outside rate"] > 0
