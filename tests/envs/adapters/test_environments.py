import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

from barrierbench.envs import make_system
from barrierbench.envs.adapters.gym_env import GYM_IDS, vector_env_of


@pytest.mark.filterwarnings("ignore:.*infinity")
def test_gymnasium_accepts_it(system_name):
    env = gymnasium.make(GYM_IDS[system_name], render_mode="rgb_array")
    check_env(env.unwrapped)
    _, info = env.reset(seed=0)
    assert (info["state"].dtype, info["cost"]) == (np.float64, 0)
    assert env.render().std() > 0


def test_single_and_batched_agree_across_episodes(system_name, rng):
    batched = gymnasium.make_vec(GYM_IDS[system_name], 3)
    singles = gymnasium.make_vec(GYM_IDS[system_name], 3, vectorization_mode="sync")
    np.testing.assert_array_equal(batched.reset(seed=7)[0], singles.reset(seed=7)[0])
    endings = 0
    for actions in rng.uniform(-1.2, 1.2, (400, *batched.action_space.shape)):
        (*ours, info), (*theirs, other_info) = batched.step(actions), singles.step(actions)
        for first, second in zip(ours, theirs, strict=True):
            np.testing.assert_array_equal(first, second)
        for key in ("state", "cost"):
            np.testing.assert_array_equal(info[key], other_info[key])
        endings += (ours[2] | ours[3]).sum()
    assert endings >= 3


def test_one_kernel_call_steps_as_the_methods_do(system_name, rng):
    usual, changed, calls = make_system(system_name), make_system(system_name), []
    changed.margin = lambda states: calls.append(states) or usual.margin(states)
    envs = [vector_env_of(system, 3, max_episode_steps=40) for system in (usual, changed)]
    for env in envs:
        env.reset(seed=7)
    calls.clear()
    for actions in rng.uniform(-1.2, 1.2, (100, *envs[0].action_space.shape)):
        np.testing.assert_equal(*(env.step(actions) for env in envs))
    assert len(calls) == 100 and envs[0].system._steps_in_kernels


def test_fixed_wing_observation_and_reward(rng):
    system = make_system("fixed-wing", waypoint_scatter=0)
    worlds = system.start(rng)[None]
    expected = [0.5, 0, 0, 1, 2, 0, 0, *[2, 0, 0, 1] * 4]
    np.testing.assert_allclose(system.observe(worlds)[0], expected)
    _, rewards, _ = system.advance(worlds, system.evasive(worlds[:, :6]))
    assert rewards[0] == pytest.approx(0.01 * 1.75)


def test_a_step_costs_only_beyond_the_tolerance():
    env = gymnasium.make_vec(GYM_IDS["double-integrator"], 2)
    env.reset(seed=0)
    env.unwrapped.worlds[:] = [[-0.9e-6, 0], [-1.1e-6, 0]]
    assert env.step(np.zeros((2, 1)))[4]["cost"].tolist() == [0, 1]
