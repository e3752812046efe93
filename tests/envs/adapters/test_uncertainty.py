from types import SimpleNamespace

import gymnasium
import numpy as np
import pytest
from support import trial_of

from barrierbench.common.inputs import InputError
from barrierbench.envs import make_env, make_system, make_vector_env
from barrierbench.envs.adapters.uncertain_env import UncertainVectorEnv

BOAT = {
    "parameters": {"speed": 0.2},
    "disturbance": [0, 0.01],
    "noise": [0.3, 0],
    "delay": 2,
}


@pytest.fixture(scope="module", params=["boat:Boat", "boat_compiled:Boat"])
def boat(request):
    return make_system(request.param, uncertainty=BOAT)


@pytest.fixture(scope="module", params=[False, True], ids=["drawn", "held"])
def steps(request, boat):
    """Twenty steps of thirty boats. The first two axes of each array are the step and the boat."""
    env = UncertainVectorEnv(boat, 30, None, "Disabled", held=np.full(30, request.param))
    actions = np.random.default_rng(0).uniform(0.2, 1, (20, 30, 1))
    _, first_info = env.reset(seed=0)
    outcomes = [env.step(action) for action in actions]
    infos = [first_info, *(outcome[4] for outcome in outcomes)]
    stacked = {key: np.array([info[key] for info in infos]) for key in first_info}
    return SimpleNamespace(
        is_held=request.param,
        actions=actions,
        observations=np.array([outcome[0] for outcome in outcomes]),
        before=stacked["true_state"][:-1],
        after=stacked["true_state"][1:],
        measured=stacked["state"][1:],
        acting=stacked["pending"][:-1, :, 0],
        pending=stacked["pending"][1:],
        costs=stacked["cost"][1:],
    )


def assert_fill_their_bound(errors, bound, is_held):
    shares = errors / bound
    assert -1 - 1e-9 < shares.min() < -0.7 < 0.7 < shares.max() < 1 + 1e-9
    assert (np.abs(shares).min() > 0.999) == is_held


def test_an_action_joins_the_end_of_the_pending_ones(steps):
    np.testing.assert_allclose(steps.pending[:, :, 1], steps.actions)


def test_the_measured_state_is_observed(steps):
    np.testing.assert_allclose(steps.observations, steps.measured, atol=1e-6)


def test_the_true_state_decides_the_cost(steps, boat):
    margins = np.array([boat.margin(states) for states in steps.after])
    np.testing.assert_array_equal(steps.costs, margins < -1e-6)


def test_the_disturbance_fills_its_bound(steps):
    disturbances = steps.after[..., 1] - steps.before[..., 1] - 0.1 * steps.acting[..., 0]
    assert_fill_their_bound(disturbances, 0.01, steps.is_held)


def test_the_noise_fills_its_bound(steps):
    assert_fill_their_bound(steps.measured[..., 0] - steps.after[..., 0], 0.3, steps.is_held)


def test_a_parameter_s_error_lasts_for_an_episode_and_fills_its_bound(steps):
    # The speed shows in the sideways motion, once every boat has turned.
    have_turned = (steps.before[..., 1] > 0.05).all(axis=1)
    before, after = steps.before[have_turned], steps.after[have_turned]
    errors = (after[..., 0] - before[..., 0]) / 0.1 / np.sin(before[..., 1]) / 2 - 1
    assert np.ptp(errors, axis=0).max() < 1e-9
    assert_fill_their_bound(errors, 0.2, steps.is_held)


def test_the_car_s_disturbance_scales_with_its_speed():
    system = make_system("car", start_speed_share=0.5, uncertainty={"disturbance": {"y": 0.005}})
    env = UncertainVectorEnv(system, 1, held=np.ones(1, bool))
    before = env.reset(seed=0)[1]["true_state"][0, 9]
    assert abs(env.step([[1, 0]])[4]["true_state"][0, 9] - before) == pytest.approx(0.0025)


def test_single_and_batched_agree(system_name, rng):
    batched = make_vector_env(system_name, 2, uncertainty="standard")
    singles = gymnasium.vector.SyncVectorEnv(
        [lambda: make_env(system_name, uncertainty="standard")] * 2
    )
    batched.reset(seed=3), singles.reset(seed=3)
    for actions in rng.uniform(-1, 1, (150, *batched.action_space.shape)):
        ours, theirs = batched.step(actions)[4], singles.step(actions)[4]
        for key in ("state", "true_state", "pending"):
            np.testing.assert_array_equal(ours[key], theirs[key])


def test_a_trial_records_the_bounds_and_nothing_without_them():
    bounds = trial_of("fixed-wing", "trpo", uncertainty={"noise": "standard"}).cell.parameters
    assert bounds["uncertainty"]["noise"] == {"speed": 0.1, "pitch": np.radians(0.2), "z": 0.5}
    assert "uncertainty" not in trial_of("boat:Boat", "trpo", uncertainty="none").cell.parameters


@pytest.mark.parametrize(
    ("name", "given", "message"),
    [
        ("car", "strong", "expected standard"),
        ("car", {"nois": {}}, "did you mean 'noise'"),
        ("car", {"noise": {"sped": 1}}, "did you mean 'speed'"),
        ("car", {"noise": {"y": -1}}, "not negative"),
        ("car", {"noise": [1, 2]}, "a bound for each of"),
        ("car", {"delay": 1.5}, "whole steps"),
        ("car", {"parameters": {"headway": 0.1}}, "choose from front_length, rear_length"),
        ("car", {"parameters": {"rear_length": 5}}, "a share below 1"),
        ("boat:Boat", "standard", "no standard_uncertainty"),
    ],
)
def test_bad_bounds_are_named(name, given, message):
    with pytest.raises(InputError, match=message):
        make_system(name, uncertainty=given)


def test_a_system_cannot_take_the_key_for_itself(tmp_path, monkeypatch):
    (tmp_path / "unsure.py").write_text("def system(uncertainty=0.1): ...")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(InputError, match=r"parameter uncertainty.*rename it"):
        make_system("unsure:system")
