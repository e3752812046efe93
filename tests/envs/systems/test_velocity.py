import sys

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


@pytest.mark.parametrize("name", TASKS)
def test_trajectories_are_gymnasium_s(name, rng, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # Gymnasium's own robot leaves a log there.
    task, batch = TASKS[name], make_batch(name, 2, {})
    theirs, single = gymnasium.make(f"{task.robot}-v4"), make_env(name)
    first = batch.reset(seed=[4, 5])[0][1]
    np.testing.assert_array_equal(first, theirs.reset(seed=5)[0].astype(np.float32))
    single.reset(seed=5)
    for robot in (batch.envs[1], theirs, single):
        push(robot, 4)
    actions = rng.uniform(-1, 1, (1100, *batch.action_space.shape)).astype(np.float32)
    endings = costs = 0
    for action, ours in zip(actions, play(batch, actions), strict=True):
        observation, reward, terminated, truncated, info = theirs.step(action[1])
        np.testing.assert_array_equal(ours[0][1], observation.astype(np.float32))
        sideways = info["y_velocity"] if name == "ant-velocity" else None
        speed = info["x_velocity"] if sideways is None else np.hypot(info["x_velocity"], sideways)
        expected = pytest.approx(reward, abs=1e-6), terminated, truncated, speed > task.speed_limit
        assert tuple(column[1] for column in ours[1:]) == expected
        assert single.step(action[1])[4]["cost"] == ours[4][1]
        costs += ours[4][1]
        if terminated or truncated:
            endings += 1
            theirs.reset(), single.reset()
    assert endings > 0
    assert 0 < costs < 1000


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


def test_an_override_a_parameter_and_a_missing_extra_are_named(monkeypatch):
    with pytest.raises(InputError, match="needs a barrier"):
        trial_of("Hopper Velocity", "bf-line")
    with pytest.raises(InputError, match="unknown key of hopper-velocity 'limit'"):
        trial_of({"name": "hopper-velocity", "limit": 1}, "trpo")
    monkeypatch.setitem(sys.modules, "mujoco", None)
    with pytest.raises(InputError, match=r"pip install 'barrierbench\[mujoco\]'"):
        trial_of("ant-velocity", "trpo")
