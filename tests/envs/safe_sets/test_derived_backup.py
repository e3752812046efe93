"""Filters from the dynamics alone. tests/slow has the cart-pole, the quadrotor and the C."""

import copy
import itertools
import pickle

import numpy as np
import pytest
from support import experiment_of, hostile_margins, safe_states

from barrierbench.algos.overrides import SafeActions, make_override
from barrierbench.common.inputs import InputError
from barrierbench.envs import make_system, make_vector_env
from barrierbench.envs.compiled.backup import KEY
from barrierbench.envs.compiled_system import backup_of
from barrierbench.envs.guarantee import claimed_guarantee
from barrierbench.envs.safe_sets.derived.certificate import certify, longest_sum
from barrierbench.envs.tracing.traced import Traced

WITH_A_TERMINAL_SET = ["balancing:Pendulum", "resting:Heater", "resting:Balanced"]


def in_terminal_set(system, backup, rng):
    """Whole states, half of them on the ellipsoid's surface. The others' coordinates are random."""
    directions = rng.normal(size=(4000, len(backup.rest)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions[::2] *= rng.random((2000, 1))
    states = rng.normal(0, 100, (4000, system.state_size))
    states[:, backup.coordinates] = backup.rest + directions @ np.linalg.inv(backup.shape).T
    return states


@pytest.mark.parametrize("name", WITH_A_TERMINAL_SET)
def test_the_backup_controller_stays_in_the_terminal_set_as_certified(name, rng):
    system = make_system(name)
    backup = backup_of(system)
    states = in_terminal_set(system, backup, rng)
    following = system.step(states, system.evasive(states))[:, backup.coordinates]
    sizes = np.linalg.norm((following - backup.rest) @ np.transpose(backup.shape), axis=1)
    certificate = certify(Traced(system), backup)
    assert sizes.max() <= certificate.growth < 1
    assert system.margin(states).min() >= certificate.lowest_margin >= backup.floor > 0


@pytest.mark.parametrize("name", WITH_A_TERMINAL_SET)
def test_the_guarantee_is_for_good_and_a_hostile_policy_stays_safe(name, rng):
    system = make_system(name)
    _, guarantee = claimed_guarantee(system, name, is_robust=True)
    assert guarantee.steps is None
    assert guarantee.is_proved
    states = safe_states(system, rng, 2000)
    assert system.constraint(states, system.evasive(states)).min() >= 0
    assert 0 <= hostile_margins(system, "bf-line", rng, count=50, steps=300).min() < 0.3


def test_the_bound_on_an_ellipsoid_plus_segments_holds_at_every_corner(rng):
    for _ in range(200):
        size = rng.integers(1, 4)
        matrix = rng.normal(size=(size, size))
        segments = rng.normal(size=(size, 3)) * rng.choice([0.0, 1e-4, 0.1, 3.0], 3)
        directions = rng.normal(size=(500, size))
        directions /= np.linalg.norm(directions, axis=1, keepdims=True)
        corners = np.array(list(itertools.product([-1, 1], repeat=3))) @ segments.T
        sums = (directions @ matrix.T)[:, None] + corners
        assert np.linalg.norm(sums, axis=2).max() <= longest_sum(matrix, segments)
    assert longest_sum(np.eye(1), np.array([[np.nan]])) == np.inf


def test_an_error_where_the_controller_is_quick_adds_little_to_the_growth():
    # The lengths add up to 1.09.
    assert longest_sum(np.diag([0.99, 0.1]), np.array([[0.0], [0.1]])) < 1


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


def test_a_trial_and_a_pickle_keep_the_backup_and_it_is_certified_again(rng):
    cell = experiment_of("balancing:Pendulum", "bf-line").trials[0].cell
    stored = cell.parameters[KEY]
    assert stored == backup_of(make_system("balancing:Pendulum")).model_dump()

    # Another machine might have derived this one.
    other = stored | {"shape": (2 * np.array(stored["shape"])).tolist()}
    system = make_system("balancing:Pendulum", **{KEY: other})
    for kept in (system, pickle.loads(pickle.dumps(system)), copy.deepcopy(system)):
        assert backup_of(kept).model_dump() == other

    too_large = stored | {"shape": (np.array(stored["shape"]) / 100).tolist()}
    for changes in ({KEY: too_large}, {KEY: stored, "max_angle": 0.2}):
        with pytest.raises(InputError, match="not certified for today's code"):
            make_system("balancing:Pendulum", **changes)


@pytest.mark.parametrize(
    ("env", "reason"),
    [
        ("resting:Glider", "no state of rest was found inside its constraints.*equilibrium"),
        ("resting:Drifter", "its linearisation at rest cannot be stabilised"),
        ("{name: 'resting:Heater', first_radiator: 400}", "gave h < 0.* derived backup controller"),
    ],
)
def test_where_none_can_be_derived_it_says_why_and_baselines_still_run(env, reason):
    with pytest.raises(InputError, match=f"{reason}.*`evasive"):
        experiment_of(env, "bf-line")
    assert experiment_of(env, "trpo").trials


def test_an_equilibrium_chooses_among_the_states_of_rest():
    assert backup_of(make_system("resting:Hinted")).rest[0] == pytest.approx(np.pi, abs=0.2)


def test_a_system_without_a_backup_takes_no_override():
    with pytest.raises(InputError, match="no backup controller can be derived for Glider"):
        make_override("bf-line", make_system("resting:Glider"))


def test_under_errors_it_is_robust_or_says_that_it_is_not(rng):
    small = {"noise": {"angle": 1e-3, "rate": 1e-3}}
    env = SafeActions(make_vector_env("balancing:Pendulum", 20, uncertainty=small), "bf-single")
    env.reset(seed=0)
    for actions in np.repeat(rng.choice([-1.0, 1.0], (10, 20, 1)), 30, axis=0):
        assert not env.step(actions)[-1]["cost"].any()

    large = make_system("balancing:Pendulum", uncertainty={"disturbance": {"rate": 0.5}})
    with pytest.raises(InputError, match=r"errors|bounds"):
        make_override("bf-single", large)


def test_prove_reports_the_certificate_and_verify_prints_the_controller(cli):
    status, output = cli("prove", "balancing:Pendulum")
    assert status == 0
    assert "Certified with affine enclosures" in output
    status, output = cli("verify", "balancing:Pendulum", "--states", 2000)
    assert status == 0, output
    assert "The derived backup controller is" in output
