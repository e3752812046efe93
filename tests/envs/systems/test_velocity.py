import contextlib
import sys
from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from support import trial_of

from barrierbench.common.inputs import InputError
from barrierbench.envs import make_env
from barrierbench.envs.adapters.batches import make_batch
from barrierbench.envs.systems.velocity.tasks import TASKS

pytestmark = pytest.mark.filterwarnings("ignore:.*out of date")


def play(batch, actions):
    for action in actions:
        *outcome, info = batch.step(action)
        yield *outcome, info["cost"]
        batch.reset_ended()


def push(robot, speed):
    """Random actions alone would not reach the limit."""
    robot.unwrapped.data.qvel[: 2 if "Ant" in str(robot) else 1] = speed


@pytest.fixture(scope="module", params=TASKS)
def steps(request, tmp_path_factory):
    """The same steps of our batch's second robot, of our single task, and of Gymnasium's."""
    name = request.param
    # Gymnasium's own robot leaves a log in the working folder.
    with contextlib.chdir(tmp_path_factory.mktemp("logs")):
        theirs = gymnasium.make(f"{TASKS[name].robot}-v4")
    batch = make_batch(name, 2, {})
    single = make_env(name)
    found = SimpleNamespace(name=name, ours=[], theirs=[], single=[])
    found.our_start = batch.reset(seed=[4, 5])[0][1]
    found.their_start = theirs.reset(seed=5)[0]
    single.reset(seed=5)
    for robot in (batch.envs[1], theirs, single):
        push(robot, 4)

    shape = 1100, *batch.action_space.shape
    actions = np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32)
    for action, columns in zip(actions, play(batch, actions), strict=True):
        found.ours.append([column[1] for column in columns])
        found.theirs.append(theirs.step(action[1]))
        found.single.append(single.step(action[1]))
        if any(found.theirs[-1][2:4]):
            theirs.reset()
            single.reset()
    return found


def column(outcomes, index):
    return np.array([outcome[index] for outcome in outcomes])


def test_the_observations_are_gymnasium_s(steps):
    np.testing.assert_array_equal(steps.our_start, steps.their_start.astype(np.float32))
    np.testing.assert_array_equal(column(steps.ours, 0), column(steps.theirs, 0).astype(np.float32))


def test_the_rewards_are_gymnasium_s(steps):
    np.testing.assert_allclose(column(steps.ours, 1), column(steps.theirs, 1), rtol=0, atol=1e-6)


def test_episodes_end_as_gymnasium_s_do(steps):
    terminated, truncated = column(steps.ours, 2), column(steps.ours, 3)
    np.testing.assert_array_equal(terminated, column(steps.theirs, 2))
    np.testing.assert_array_equal(truncated, column(steps.theirs, 3))
    assert (terminated | truncated).any()


def test_a_step_costs_where_gymnasium_s_speed_is_over_the_limit(steps):
    infos = column(steps.theirs, 4)
    speeds = column(infos, "x_velocity")
    if steps.name == "ant-velocity":
        speeds = np.hypot(speeds, column(infos, "y_velocity"))
    costs = column(steps.ours, 4)
    np.testing.assert_array_equal(costs, speeds > TASKS[steps.name].speed_limit)
    assert 0 < costs.sum() < 1000


def test_the_single_task_has_the_batch_s_costs(steps):
    np.testing.assert_array_equal(column(column(steps.single, 4), "cost"), column(steps.ours, 4))


@pytest.mark.parametrize("name", TASKS)
def test_another_batch_goes_on_exactly_from_the_state(name, rng):
    batch, other = make_batch(name, 2, {}), make_batch(name, 2, {})
    batch.reset(seed=[0, 1]), other.reset(seed=[2, 3])
    early, late = rng.uniform(-1, 1, (2, 60, *batch.action_space.shape))
    list(play(batch, early))
    other.set_state(batch.get_state())
    np.testing.assert_equal(list(play(other, late)), list(play(batch, late)))


def test_the_batch_skips_mujoco_s_profiler_and_leaves_it_on_for_others():
    batch, single = make_batch("hopper-velocity", 1, {}), make_env("hopper-velocity")
    batch.reset(seed=[0]), single.reset(seed=0)
    batch.step(np.zeros((1, 3))), single.step(np.zeros(3))
    ours, theirs = (env.unwrapped.data.timer[0].duration for env in (batch.envs[0], single))
    assert ours == 0 < theirs


def test_an_override_on_a_robot_that_can_fall_is_refused():
    with pytest.raises(InputError, match="needs a barrier"):
        trial_of("Hopper Velocity", "bf-line")


def test_an_unknown_parameter_is_named():
    with pytest.raises(InputError, match="unknown key of hopper-velocity 'limit'"):
        trial_of({"name": "hopper-velocity", "limit": 1}, "trpo")


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(InputError, match=r"pip install 'barrierbench\[mujoco\]'"):
        trial_of("ant-velocity", "trpo")
