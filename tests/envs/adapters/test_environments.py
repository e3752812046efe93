import copy
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from plugins import InNumPy
from support import trial_of

from barrierbench.envs import make_env, make_system
from barrierbench.envs.adapters.batches import make_batch
from barrierbench.envs.adapters.gym_env import GYM_IDS, vector_env_of
from barrierbench.envs.registry import SYSTEMS
from barrierbench.envs.systems.velocity.tasks import TASKS


@pytest.mark.filterwarnings("ignore:.*infinity")
def test_gymnasium_accepts_it(system_name):
    env = gymnasium.make(GYM_IDS[system_name], render_mode="rgb_array")
    check_env(env.unwrapped)
    _, info = env.reset(seed=0)
    assert info["state"].dtype == np.float64
    assert info["cost"] == 0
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
    systems = make_system(system_name), InNumPy(system_name)
    envs = [vector_env_of(system, 3, max_episode_steps=40) for system in systems]
    for env in envs:
        env.reset(seed=7)
    assert [env._steps_in_one_call() for env in envs] == [True, False]
    for actions in rng.uniform(-1.2, 1.2, (100, *envs[0].action_space.shape)):
        np.testing.assert_equal(*(env.step(actions) for env in envs))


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


@pytest.mark.parametrize("steps", [7, 250])
def test_max_episode_steps_sets_the_length_however_it_is_given(steps):
    name, limit = "barrierbench/DoubleIntegrator-v0", {"max_episode_steps": steps}
    parameters = trial_of("double-integrator", "trpo", **limit).cell.parameters
    for env in (
        gymnasium.make(name, **limit),
        gymnasium.make(gymnasium.make(name, **limit).spec),
        gymnasium.make_vec(name, 1, **limit),
        gymnasium.make_vec(name, 1, "sync", **limit),
        make_env("double-integrator", **limit),
        make_batch("double-integrator", 1, parameters),
        make_batch("swimmer-velocity", 1, limit),
    ):
        env.reset(seed=[0] if hasattr(env, "envs") else 0)
        action = np.zeros(env.action_space.shape, np.float32)
        assert next(step for step in range(1, 999) if env.step(action)[3]) == steps


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        *((name, {}) for name in (*SYSTEMS, *TASKS)),
        *((name, {"uncertainty": "standard"}) for name in SYSTEMS if "point" not in name),
    ],
)
def test_a_copy_goes_on_like_the_original(name, parameters):
    env = make_env(name, **parameters)
    env.reset(seed=0)
    action = np.full(env.action_space.shape, 0.3, np.float32)
    for _ in range(5):
        env.step(action)
    twins = copy.deepcopy(env), pickle.loads(pickle.dumps(env))
    expected = env.step(action), env.reset()
    for twin in twins:
        np.testing.assert_equal((twin.step(action), twin.reset()), expected)
