"""Discrete actions and structured observations. tests/slow follows them from training to ONNX."""

import gymnasium
import pytest
from support import trained, trial_of
from tasks import SPACES

from barrierbench.bench import load_policy
from barrierbench.common.inputs import InputError
from barrierbench.envs.adapters.spaces import Observations

SMALL = {"steps_per_epoch": 600, "num_envs": 6}


def task(sees="box", takes="box"):
    return {"name": "tasks:Highest-v0", "label": "task", "sees": sees, "takes": takes}


@pytest.mark.usefixtures("embedded_ray")
def test_a_policy_turns_a_dict_into_one_of_the_task_s_choices(tmp_path):
    trained(tmp_path, task("dict", "multi"), "trpo", epochs=1, **SMALL)
    policy = load_policy(tmp_path, "task", "trpo")
    env = gymnasium.make("Highest-v0", sees="dict", takes="multi")
    assert all(policy(env.reset(seed=seed)[0]) in env.action_space for seed in range(20))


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
