import copy
import re

import numpy as np
import pytest
from enclosed import assert_trajectories_are_enclosed, under_backup
from hypothesis import given, settings
from hypothesis import strategies as st
from numba.extending import is_jitted
from support import trial_of

from barrierbench.algos.overrides import SafeActions, make_override
from barrierbench.common.inputs import Caution, InputError
from barrierbench.envs import make_system
from barrierbench.envs.adapters.plant import Plant
from barrierbench.envs.adapters.uncertain_env import UncertainVectorEnv
from barrierbench.envs.safe_sets.enclosure.choosing import robust_model_of
from barrierbench.envs.safe_sets.enclosure.fitting import kept_share
from barrierbench.envs.safe_sets.enclosure.model import EnclosedModel

pytestmark = pytest.mark.filterwarnings("ignore::barrierbench.common.inputs.Caution")
STEPS = {
    "boat_compiled:Boat": 100,
    "quadrotor:Quadrotor": None,
    "pendulum:Pendulum": None,
    "rover:Rover": 120,
}
TRIAL = {"noise": [0.01, 0.01], "disturbance": [0.003, 0.003]}


@pytest.fixture(params=STEPS)
def name(request):
    return request.param


@pytest.mark.parametrize("name", STEPS)
@settings(max_examples=8)
@given(seed=st.integers(0, 2**32))
def test_trajectories_stay_inside_their_enclosure(name, seed):
    assert_trajectories_are_enclosed(name, seed)


def test_the_bound_holds_for_as_long_as_it_says(name, rng):
    """Also past the step at which the enclosure ends in the terminal set."""
    system = make_system(name, uncertainty="standard")
    model, size = robust_model_of(system), system.state_size
    assert model.guaranteed_steps == STEPS[name]
    states = system.sample(rng, 3000)
    rows = np.hstack(
        [states, system.to_controls(rng.uniform(-1, 1, (3000, len(system.limits[0]))))]
    )
    bounds = model.clearance(rows) - (model.backup_floor if model.guaranteed_steps else 0)
    rows, bounds = rows[bounds >= 0], bounds[bounds >= 0]
    # The first control comes from the very measurement for which the bound was made.
    first = model.backup(*model.split(rows))
    plant = Plant(system, [], len(rows))
    states = rows[:, :size] + rng.choice([-1, 1], (len(rows), size)) * model.bounds.noise
    rows = np.hstack([plant.step(states, rows[:, size:].copy()), first])
    later = under_backup(model, rows, (model.guaranteed_steps or 1000) - 1, rng)
    lowest = np.min([system.margin(own[:, :size]) for own in later], axis=0)
    assert len(rows) > 300
    assert (lowest >= bounds).all()


def test_no_unsafe_step_under_a_hostile_policy_with_errors_held_at_their_bounds(name, rng):
    system = make_system(name, uncertainty="standard")
    found = {}
    for robust in (True, False):
        inner = UncertainVectorEnv(system, 24, held=np.ones(24, bool))
        # The rover's guarantee is shorter than its episodes.
        env = SafeActions(inner, "bf-line", robust=robust, require_guarantee=name != "rover:Rover")
        env.reset(seed=0)
        infos = []
        for step in range(system.horizon):
            if step % 60 == 0:
                actions = rng.uniform(-2, 2, env.action_space.shape)
            infos.append(env.step(actions)[4])
        assert env.override.rejected_steps == 0
        lowest = min(system.margin(info["true_state"]).min() for info in infos)
        found[robust] = lowest >= 0, np.mean([info["guaranteed"] for info in infos]) > 0.9
    assert found == {True: (True, True), False: (False, False)}


def test_verify_finds_nothing_within_the_bounds_and_something_well_beyond(name, cli):
    command = "verify", name, "--set=uncertainty=standard", "--states=1000", "--episodes=8"
    status, output = cli(*command)
    assert status == 0
    assert f"holds for {STEPS[name] or 'ever'}" in output
    status, output = cli(
        *command, f"--error-scale={4 if STEPS[name] is None else 4.9 if 'boat' in name else 30}"
    )
    assert status == 1
    assert "Counterexample to “episodes stay safe under" in output


def test_bf_lag_searches_in_one_kernel():
    system = make_system("boat_compiled:Boat", uncertainty="standard")
    env = SafeActions(UncertainVectorEnv(system, 4), "bf-lag")
    env.reset(seed=0)
    infos = [env.step(np.ones((4, 1)))[4] for _ in range(40)]
    assert min(system.margin(info["true_state"]).min() for info in infos) >= 0
    assert any(info["overridden"].any() for info in infos)
    assert is_jitted(env.override._search.propose)


def test_the_pendulum_keeps_nine_tenths_of_its_safe_set(rng):
    system = make_system("pendulum:Pendulum", uncertainty=TRIAL)
    states = system.sample(rng, 5000)
    assert 0.9 <= kept_share(robust_model_of(system), states[system.barrier(states) >= 0]) < 0.98


def test_bounds_that_are_too_large_are_refused_with_a_share_that_would_do():
    with pytest.raises(InputError, match="of the bounds would do") as refused:
        trial_of(
            "pendulum:Pendulum",
            "bf-line",
            uncertainty={"noise": [0.01] * 2, "disturbance": [0.003, 0.5]},
        )
    share = float(re.search(r"([\d.]+)% of the", str(refused.value))[1]) / 100
    smaller = {"noise": [0.01 * share] * 2, "disturbance": [0.003 * share, 0.5 * share]}
    assert 0.1 <= share <= 0.7
    assert robust_model_of(make_system("pendulum:Pendulum", uncertainty=smaller))


def test_a_guarantee_that_runs_out_is_announced_and_claimed_only_where_it_is_renewed():
    system = make_system("boat_compiled:Boat", uncertainty="standard")
    with pytest.warns(Caution, match="100 steps.* a whole episode"):
        override = make_override("bf-line", system)
    decision = override.decide([[2.0, 0], [2.9, 0], [3.01, 0]], [[1]] * 3, np.zeros((3, 1, 1)))
    assert decision.guaranteed.tolist() == [True, False, False]
    with pytest.raises(InputError, match=r"120 steps.* less than an episode of 200"):
        make_override("bf-line", make_system("rover:Rover", uncertainty="standard"))


def test_a_copy_decides_the_same(rng):
    model = robust_model_of(make_system("pendulum:Pendulum", uncertainty=TRIAL))
    states = model.system.sample(rng, 100)
    assert (copy.deepcopy(model).clearance(states) == model.clearance(states)).all()


def test_a_system_s_own_model_comes_first():
    own = robust_model_of(make_system("double-integrator", uncertainty="standard"))
    assert not isinstance(own, EnclosedModel)


def test_what_has_no_enclosure_is_named():
    with pytest.raises(InputError, match=r"no robust_model.* the loop in .*barriers.py, line"):
        make_override("bf-single", make_system("barriers:Endless", uncertainty={"delay": 1}))
