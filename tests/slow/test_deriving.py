"""Deriving a backup controller or a terminal set, for systems on which that is awkward."""

import numpy as np
import pytest
from deriving import (
    assert_only_baselines_run,
    assert_safe_for_good,
    assert_stays_in_the_terminal_set,
)

from barrierbench.algos.overrides import SafeActions, make_override
from barrierbench.common.inputs import InputError
from barrierbench.envs import make_system, make_vector_env
from barrierbench.envs.compiled_system import backup_of
from barrierbench.envs.safe_sets.derived.certificate import certify
from barrierbench.envs.tracing.traced import Traced

WITH_A_TERMINAL_SET = ["resting:Heater", "resting:Balanced"]


@pytest.mark.parametrize("name", WITH_A_TERMINAL_SET)
def test_the_backup_controller_stays_in_the_terminal_set_as_certified(name, rng):
    assert_stays_in_the_terminal_set(name, rng)


@pytest.mark.parametrize("name", WITH_A_TERMINAL_SET)
def test_the_guarantee_is_for_good_and_a_hostile_policy_stays_safe(name, rng):
    assert_safe_for_good(name, rng)


@pytest.mark.parametrize(
    ("env", "reason"),
    [
        ("resting:Drifter", "its linearisation at rest cannot be stabilised"),
        ("{name: 'resting:Heater', first_radiator: 400}", "gave h < 0.* derived backup controller"),
    ],
)
def test_where_none_can_be_derived_it_says_why_and_baselines_still_run(env, reason):
    assert_only_baselines_run(env, reason)


def test_the_rest_may_be_far_from_the_origin_and_leaves_out_what_does_not_matter():
    backup = backup_of(make_system("resting:Heater"))
    assert backup.coordinates == [1, 2]
    room, radiator = backup.rest
    assert 290 < room < 296
    assert radiator - room == pytest.approx((room - 273) / 2)
    assert backup.hold == pytest.approx([10 * (radiator - room)])


def test_the_pendulum_keeps_most_of_the_largest_possible_safe_set():
    from safe_set_sizes import viable_on_grid

    system = make_system("balancing:Pendulum")
    axes = np.linspace(-0.7, 0.7, 101), np.linspace(-4.5, 4.5, 101)
    states, is_viable = viable_on_grid(system, axes)
    assert np.mean(system.barrier(states[is_viable]) >= 0) > 0.95


def test_a_hole_that_no_sample_finds_is_left_out_of_the_terminal_set():
    backup = backup_of(make_system("resting:Balanced", trap=50.0))
    # Without a terminal set the guarantee is finite, which is true as well.
    assert backup is None or np.linalg.norm(np.dot(backup.shape, [1e-4, 0.0])) > 1
    whole = backup_of(make_system("resting:Balanced"))
    assert not certify(Traced(make_system("resting:Balanced", trap=50.0)), whole).holds_for(whole)


def test_an_equilibrium_chooses_among_the_states_of_rest():
    assert backup_of(make_system("resting:Hinted")).rest[0] == pytest.approx(np.pi, abs=0.2)


def test_under_errors_it_is_robust_or_says_that_it_is_not(rng):
    small = {"noise": {"angle": 1e-3, "rate": 1e-3}}
    env = SafeActions(make_vector_env("balancing:Pendulum", 20, uncertainty=small), "bf-single")
    env.reset(seed=0)
    for actions in np.repeat(rng.choice([-1.0, 1.0], (10, 20, 1)), 30, axis=0):
        assert not env.step(actions)[-1]["cost"].any()

    large = make_system("balancing:Pendulum", uncertainty={"disturbance": {"rate": 0.5}})
    with pytest.raises(InputError, match=r"errors|bounds"):
        make_override("bf-single", large)
