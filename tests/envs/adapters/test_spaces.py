"""Discrete actions and structured observations: train, resume, play and export."""

import gymnasium
import numpy as np
import onnxruntime
import pytest
from gymnasium.vector.utils import concatenate, create_empty_array
from support import shown, trained, trial_of
from tasks import SPACES

from barrierbench.bench import load_policy
from barrierbench.common.inputs import Caution, InputError
from barrierbench.envs.adapters.spaces import Observations

SMALL = {"steps_per_epoch": 600, "num_envs": 6}


def task(sees="box", takes="box"):
    return {"name": "tasks:Highest-v0", "label": "task", "sees": sees, "takes": takes}


@pytest.mark.usefixtures("embedded_ray")
@pytest.mark.parametrize(
    ("sees", "takes", "method", "best"),
    [
        ("dict", "discrete", "trpo", 10),
        ("tuple", "multi", "ppo-pid", 110),
        ("discrete", "binary", "cpo", 30),
        ("multi", "whole", "lag", 20),
        ("box", "discrete", "fac", 10),
    ],
)
def test_from_training_to_onnx(sees, takes, method, best, cli, tmp_path):
    faster = {"learning_rate": 0.003} if "ppo" in method else {"max_kl": 0.1}
    trained(tmp_path, task(sees, takes), method, epochs=3, **SMALL | faster)
    metrics = trained(tmp_path / "whole", task(sees, takes), method, epochs=12, **SMALL | faster)
    resumed = trained(tmp_path, task(sees, takes), method, epochs=12, **SMALL | faster)
    assert resumed.episode_reward.tolist() == metrics.episode_reward.tolist()
    assert metrics.episode_reward[0] < best - 5
    chosen = "--env", "task", "--algorithm", method
    assert shown(cli("play", tmp_path, *chosen)[1])["Reward"] == pytest.approx(best, abs=2)

    # The policy of the first epoch still depends on what it sees.
    trained(early := tmp_path / "early", task(sees, takes), method, epochs=1, **SMALL)
    assert cli("export", early, *chosen, "--onnx", tmp_path / "policy.onnx")[0] == 0
    policy, env = (
        load_policy(early, "task", method),
        gymnasium.make("Highest-v0", sees=sees, takes=takes),
    )
    space, seen = env.observation_space, [env.reset(seed=seed)[0] for seed in range(20)]
    actions = [policy(observation) for observation in seen]
    assert all(map(env.action_space.contains, actions))
    flat = np.array([gymnasium.spaces.flatten(space, one) for one in seen], np.float32)
    for batch in seen, flat, concatenate(space, seen, create_empty_array(space, len(seen))):
        np.testing.assert_array_equal(policy(batch), actions)
    flat[:3, 0] = np.nan, np.inf, -np.inf
    session = onnxruntime.InferenceSession(tmp_path / "policy.onnx")
    with pytest.warns(Caution, match="not finite"):
        np.testing.assert_array_equal(
            *session.run(None, {"observations": flat}), policy(flat), strict=True
        )


@pytest.mark.usefixtures("embedded_ray")
def test_a_new_policy_rounds_to_each_end_of_an_integer_box_equally_often(tmp_path):
    metrics = trained(tmp_path, task(takes="whole"), "trpo", epochs=1, **SMALL)
    assert 7 < metrics.episode_reward[0] < 13


@pytest.mark.parametrize(
    ("entry", "method", "message"),
    [
        (task(takes="discrete"), "usl", "needs continuous actions"),
        (task(takes="binary"), "bf-line", "needs continuous actions"),
        (task(takes="discrete"), "{name: ppo, initial_log_std: 0}", "no effect on discrete"),
        (task(takes="largest"), "trpo", "needs bounded actions"),
        (task(takes="dict"), "trpo", "needs actions that are a Box"),
        (task(sees="text"), "trpo", "observations of a fixed size"),
    ],
)
def test_what_cannot_work_is_named_before_training(entry, method, message):
    with pytest.raises(InputError, match=message):
        trial_of(entry, method)


@pytest.mark.parametrize("name", ["dict", "tuple"])
def test_a_batch_of_one_is_a_batch(name):
    space = SPACES[name]
    observations = Observations("task", space)
    assert observations.rows(space.sample())[1]
    assert not observations.rows(gymnasium.vector.utils.batch_space(space, 1).sample())[1]
