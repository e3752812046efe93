"""Derived filters for systems with four and six states."""

import numpy as np
import pytest
from support import hostile_margins, trained

from barrierbench.envs import make_system
from barrierbench.envs.compiled_system import backup_of


@pytest.mark.parametrize("name", ["balancing:CartPole", "balancing:Quadrotor"])
def test_a_hostile_policy_causes_no_violation_in_a_million_steps(name, rng):
    margins = hostile_margins(make_system(name), "bf-single", rng, count=1000, steps=1000)
    assert 0 <= margins.min() < 0.01


def test_the_quadrotors_gains_depend_on_its_tilt_alone():
    pairs = backup_of(make_system("balancing:Quadrotor")).pairs
    assert {first for first, _ in pairs} == {2}


def test_the_cart_poles_rollouts_are_short(rng):
    system = make_system("balancing:CartPole")
    states = rng.uniform(-1, 1, (4000, 4)) * [2.4, 8.0, 0.21, 3.0]
    states = states[system.barrier(states) >= 0]
    for _ in range(100):
        states = system.step(states, system.evasive(states))
    assert backup_of(system).contains(states).mean() > 0.6


def test_a_learner_trains_behind_a_derived_filter_and_without_one(tmp_path, embedded_ray):
    budget = {"epochs": 3, "steps_per_epoch": 6000}
    safe = trained(tmp_path / "safe", "balancing:Pendulum", "bf-line", **budget)
    assert np.all(safe.unsafe_episodes == 0)
    assert np.all(safe.outside_rate == 0)
    free = trained(tmp_path / "free", "resting:Drifter", "trpo", **budget)
    assert len(free) == 3
