"""What a task with a world needs: random numbers, slices, and its roles from plain Python."""

import numpy as np
import pytest
import scipy.stats
from boat_compiled import Boat
from obstacles import GOAL, Robot

from barrierbench.envs import (
    draw_normal,
    draw_uniform,
    make_vector_env,
    new_stream,
)


def test_the_draws_have_their_distributions(rng):
    world = np.array([new_stream(rng)])
    uniform = [draw_uniform(world, 2.0, 5.0) for _ in range(5000)]
    normal = [draw_normal(world, 1.0, 3.0) for _ in range(5000)]
    assert scipy.stats.kstest(uniform, "uniform", (2, 3)).pvalue > 0.01
    assert scipy.stats.kstest(normal, "norm", (1, 3)).pvalue > 0.01


def test_a_world_without_a_stream_is_refused_and_left_alone():
    world = np.array([1.0, 2.0])
    with pytest.raises(ValueError, match="new_stream"):
        draw_uniform(world, 0.0, 1.0)
    assert world.tolist() == [1, 2]


def test_goals_move_and_a_saved_batch_goes_on_exactly():
    def goals_of(env):
        goals = []
        for _ in range(100):
            ways = env.worlds[:, GOAL : GOAL + 2] - env.worlds[:, :2]
            env.step(ways)
            goals.append(env.worlds[:, GOAL])
        return np.array(goals)

    env, copy = (make_vector_env("obstacles:Robot", 4) for _ in range(2))
    env.reset(seed=0)
    copy.set_state(env.get_state())
    goals = goals_of(env)
    assert len(np.unique(goals)) > 8
    np.testing.assert_array_equal(goals_of(copy), goals)


def test_a_slice_of_the_world_steps_as_the_state_does(rng):
    robot = Robot()
    worlds = np.array([robot.start(rng) for _ in range(5)])
    controls = rng.uniform(-2, 2, (5, 2))
    moved = robot.advance(worlds, controls)[0]
    np.testing.assert_array_equal(moved[:, :GOAL], robot.step(worlds[:, :GOAL], controls))


def test_a_role_can_be_called_for_one_state_from_plain_python():
    boat = Boat(half_width=4.0)
    assert Boat.margin(boat, (1.0, 0.0)) == 3
    assert Boat.margin(boat.parameters, (1.0, 0.0)) == 3
    assert Boat.reward(boat, (2.0, 0.0), (0.0,)) == 1.5
    assert boat.terminal(boat, (6.0, 0.0))
    assert boat.margin([[1.0, 0.0]]).tolist() == [3]
    with pytest.raises(ValueError, match="shape"):
        boat.margin((1.0, 0.0))
