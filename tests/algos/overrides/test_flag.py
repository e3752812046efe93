"""No step is flagged `guaranteed` and unsafe, also where the short search has missed a fault."""

import gymnasium
import numpy as np
import pytest
from promises import episode
from support import trained
from untrue import HiddenPitInNumPy, IgnoringNoise

from barrierbench.algos.overrides import SafeActions, make_override
from barrierbench.common.inputs import SafetyWarning
from barrierbench.envs import make_env, make_system, make_vector_env
from barrierbench.envs.adapters.uncertain_env import UncertainVectorEnv

pytestmark = pytest.mark.filterwarnings("ignore:(the override|safety is not guaranteed)")
SURGE = 1099
"""The index of the step in which a late surge comes."""


@pytest.mark.parametrize("name", ["HiddenPit", "HiddenPitInNumPy"])
def test_a_state_with_a_negative_margin_is_never_guaranteed(name):
    override = make_override("bf-line", make_system(f"untrue:{name}"))
    with pytest.warns(SafetyWarning, match="The margin is negative there"):
        decision = override.decide([[-500.0005], [-400.0]], [[1.0], [1.0]])
    assert decision.guaranteed.tolist() == [False, True]
    assert override.outside_steps == 1


@pytest.mark.parametrize("name", ["HiddenPit", "HiddenPitInNumPy"])
def test_a_control_that_leads_to_a_negative_margin_does_not_pass(name):
    system = make_system(f"untrue:{name}")
    states, nominal = np.array([[-500.1005]]), np.array([[1.0]])
    assert system.constraint(states, nominal) > 0 > system.margin(system.step(states, nominal))
    decision = make_override("bf-line", system).decide(states, nominal)
    assert decision.overridden[0]
    assert system.margin(system.step(states, decision.controls)) >= 0


def test_a_robust_override_doubts_a_margin_that_noise_cannot_explain():
    class Sure(HiddenPitInNumPy):
        def robust_model(self, bounds):
            return Untroubled(self, bounds)

    class Untroubled(IgnoringNoise):
        def lowest_margin(self, measured, planned):
            return 0.99 - (measured + self.dt * planned.sum(axis=1))[:, 0]

    system = Sure()
    system.error_bounds = make_system("promises:Tank", uncertainty={"noise": [1e-4]}).error_bounds
    states = [[-500.0005], [-500.00005]]
    assert (system.margin(np.array(states)) < 0).all()
    decision = make_override("bf-single", system).decide(states, [[0.0], [0.0]])
    assert decision.guaranteed.tolist() == [False, True]


@pytest.mark.parametrize("name", ["LateSurge", "LateSurgeInNumPy"])
@pytest.mark.parametrize("action", [1.0, 0.0], ids=["at the limit", "far from it"])
def test_a_step_on_which_the_plant_does_worse_is_not_guaranteed(name, action):
    env = SafeActions(make_env(f"untrue:{name}"), "bf-line")
    with pytest.warns(SafetyWarning, match="the guarantee was broken"):
        infos = episode(env, [action], SURGE + 1)
    assert [info["guaranteed"] for info in infos] == [True] * SURGE + [False]
    assert infos[SURGE]["cost"] == action
    assert env.override.broken_steps == env.override.outside_steps == 1


def late_surges(mode):
    if mode == "native":
        return make_vector_env("untrue:LateSurge", 2, max_episode_steps=SURGE + 1)
    members = [lambda: make_env("untrue:LateSurge", max_episode_steps=SURGE + 1)] * 2
    return gymnasium.vector.SyncVectorEnv(members, autoreset_mode=mode)


@pytest.mark.parametrize("mode", ["native", "NextStep", "SameStep"])
def test_a_batch_flags_it_too_and_takes_no_reset_for_a_departure(mode):
    env = SafeActions(late_surges(mode), "bf-line")
    env.reset(seed=0)
    flags = [env.step(np.zeros((2, 1)))[4]["guaranteed"].all() for _ in range(SURGE + 4)]
    assert flags == [True] * SURGE + [False] + [True] * 3


def test_errors_beyond_their_bounds_never_give_an_unsafe_step_that_is_guaranteed():
    system = make_system("double-integrator", uncertainty="standard")
    actual = system.error_bounds.scaled(8)
    actual = type(actual)(actual.parameters, actual.disturbance, actual.noise, delay=1)
    inner = UncertainVectorEnv(system, 16, actual=actual, held=np.ones(16, bool))
    env = SafeActions(inner, "bf-line")
    env.reset(seed=0)
    infos = [env.step(-np.ones((16, 1)))[4] for _ in range(100)]
    assert any(info["cost"].any() for info in infos)
    assert not any((info["guaranteed"] & (info["cost"] > 0)).any() for info in infos)
    assert env.override.broken_steps > 0


def test_training_counts_the_steps_that_broke_the_guarantee(tmp_path, embedded_ray):
    values = {"epochs": 1, "steps_per_epoch": 1200, "num_envs": 1, "final_episodes": 0}
    (row,) = trained(tmp_path, "untrue:LateSurge", "bf-line", **values).itertuples()
    assert row.broken_rate == pytest.approx(1 / 1200)
    assert row.outside_rate >= row.broken_rate
