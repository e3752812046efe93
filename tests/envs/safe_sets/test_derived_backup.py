"""Filters from the dynamics alone. tests/slow has the systems other than the pendulum."""

import copy
import itertools
import pickle

import numpy as np
import pytest
from deriving import (
    assert_only_baselines_run,
    assert_safe_for_good,
    assert_stays_in_the_terminal_set,
)
from support import experiment_of

from barrierbench.algos.overrides import make_override
from barrierbench.common.inputs import InputError
from barrierbench.envs import make_system
from barrierbench.envs.compiled.backup import KEY
from barrierbench.envs.compiled_system import backup_of
from barrierbench.envs.safe_sets.derived.certificate import longest_sum


def test_the_backup_controller_stays_in_the_terminal_set_as_certified(rng):
    assert_stays_in_the_terminal_set("balancing:Pendulum", rng)


def test_the_guarantee_is_for_good_and_a_hostile_policy_stays_safe(rng):
    assert_safe_for_good("balancing:Pendulum", rng)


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


@pytest.fixture(scope="module")
def stored():
    return backup_of(make_system("balancing:Pendulum")).model_dump()


def test_a_trial_keeps_the_backup(stored):
    cell = experiment_of("balancing:Pendulum", "bf-line").trials[0].cell
    assert cell.parameters[KEY] == stored


def test_a_stored_backup_is_used_and_survives_a_pickle(stored):
    # Another machine might have derived this one.
    other = stored | {"shape": (2 * np.array(stored["shape"])).tolist()}
    system = make_system("balancing:Pendulum", **{KEY: other})
    for kept in (system, pickle.loads(pickle.dumps(system)), copy.deepcopy(system)):
        assert backup_of(kept).model_dump() == other


def test_a_stored_backup_is_certified_again(stored):
    too_large = stored | {"shape": (np.array(stored["shape"]) / 100).tolist()}
    for changes in ({KEY: too_large}, {KEY: stored, "max_angle": 0.2}):
        with pytest.raises(InputError, match="not certified for today's code"):
            make_system("balancing:Pendulum", **changes)


def test_where_none_can_be_derived_it_says_why_and_baselines_still_run():
    reason = "no state of rest was found inside its constraints.*equilibrium"
    assert_only_baselines_run("resting:Glider", reason)


def test_a_system_without_a_backup_takes_no_override():
    with pytest.raises(InputError, match="no backup controller can be derived for Glider"):
        make_override("bf-line", make_system("resting:Glider"))


def test_prove_reports_the_certificate_and_verify_prints_the_controller(cli):
    status, output = cli("prove", "balancing:Pendulum")
    assert status == 0
    assert "Certified with affine enclosures" in output
    status, output = cli("verify", "balancing:Pendulum", "--states", 2000)
    assert status == 0, output
    assert "The derived backup controller is" in output
