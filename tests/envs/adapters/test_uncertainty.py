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


@pytest.mark.parametrize("name", ["boat:Boat", "boat_compiled:Boat"])
@pytest.mark.parametrize("held", [False, True])
def test_each_part_acts_within_its_bounds_and_fills_them(name, held, rng):
    system = make_system(name, uncertainty=BOAT)
    env = UncertainVectorEnv(system, 30, None, "Disabled", held=np.full(30, held))
    info = env.reset(seed=0)[1]
    speeds, pushes, noises = [], [], []
    for action in rng.uniform(0.2, 1, (20, 30, 1)):
        before, acting = info["true_state"], info["pending"][:, 0]
        observations, *_, info = env.step(action)
        after = info["true_state"]
        np.testing.assert_allclose(info["pending"][:, 1], action)
        np.testing.assert_allclose(observations, info["state"], atol=1e-6)
        np.testing.assert_array_equal(info["cost"], system.margin(after) < -1e-6)
        pushes.append(after[:, 1] - before[:, 1] - 0.1 * acting[:, 0])
        noises.append(info["state"][:, 0] - after[:, 0])
        if (before[:, 1] > 0.05).all():
            speeds.append((after[:, 0] - before[:, 0]) / 0.1 / np.sin(before[:, 1]) / 2 - 1)
    assert np.ptp(speeds, axis=0).max() < 1e-9
    for errors, bound in ((speeds, 0.2), (pushes, 0.01), (noises, 0.3)):
        shares = np.array(errors) / bound
        assert -1 - 1e-9 < shares.min() < -0.7 < 0.7 < shares.max() < 1 + 1e-9
        assert (np.abs(shares).min() > 0.999) == held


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
