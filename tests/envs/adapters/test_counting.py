"""A task's reward and cost are counted beneath its wrappers, and alike in any Python."""

import contextlib
import sys

import numpy as np
import pytest
from support import ROOT

from barrierbench.envs.adapters.batches import make_batch
from barrierbench.envs.adapters.checking import check_environment
from barrierbench.experiments.user_code import find_modules_in

WRAPPED = "portable_tasks:Wrapped-v0"


@pytest.fixture(params=[{}, {"python": sys.executable}], ids=["here", "in another Python"])
def where(request):
    find_modules_in(ROOT / "tests" / "systems")
    return request.param


def rest_of_episode(batch):
    """The infos of a batch's steps until an episode ends, with the learner's reward added."""
    infos = []
    while not batch.any_ended:
        _, rewards, _, _, info = batch.step(np.zeros((1, 1)))
        infos.append(info | {"reward": rewards})
    return infos


def total(infos, key):
    return sum(info[key][0] for info in infos)


def episode(parameters):
    with contextlib.closing(make_batch(WRAPPED, 1, parameters)) as batch:
        batch.reset(seed=[0])
        return rest_of_episode(batch)


@pytest.mark.parametrize(
    ("parameters", "reward", "cost"),
    [
        ({"wrappers": [], "six_values": True}, 10, 5),
        ({"wrappers": ["order", "needs six"], "six_values": True}, 10, 5),
        ({"wrappers": ["skip"]}, 10, 5),
        ({"wrappers": ["skip", "normalise"], "six_values": True}, 10, 5),
        ({"wrappers": ["add cost", "skip"]}, 10, 15),
        ({"wrappers": ["add cost and pay", "skip", "scale"], "price": None}, 30, 10),
        ({"wrappers": ["normalise", "add cost"], "price": None}, 10, 10),
    ],
)
def test_the_task_s_own_reward_and_cost_are_counted(parameters, reward, cost, where):
    infos = episode(parameters | where)
    assert total(infos, "task_reward") == reward
    assert total(infos, "cost") == cost
    assert total(infos, "violated") == 5


def test_the_learner_gets_the_wrapper_s_reward(where):
    assert total(episode({"wrappers": ["scale"]} | where), "reward") == pytest.approx(1)


def test_a_wrapper_that_changes_the_reward_is_named_unless_it_normalises(where):
    (caution,) = check_environment(WRAPPED, {"wrappers": ["scale", "normalise"]} | where).cautions
    assert "the wrapper TransformReward changes the reward" in caution


def test_a_batch_from_a_checkpoint_counts_each_frame_once():
    first, second = (make_batch(WRAPPED, 1, {"wrappers": ["skip"]}) for _ in range(2))
    first.reset(seed=[0])
    first.step(np.zeros((1, 1)))
    second.set_state(first.get_state())
    infos = rest_of_episode(second)
    assert total(infos, "task_reward") == 8
    assert total(infos, "cost") == 4
