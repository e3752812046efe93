"""Holds a derived backup controller and its terminal set against what they claim."""

import numpy as np
import pytest
from support import experiment_of, hostile_margins, safe_states

from barrierbench.common.inputs import InputError
from barrierbench.envs import make_system
from barrierbench.envs.compiled_system import backup_of
from barrierbench.envs.guarantee import claimed_guarantee
from barrierbench.envs.safe_sets.derived.certificate import certify
from barrierbench.envs.tracing.traced import Traced


def in_terminal_set(system, backup, rng):
    """Whole states, half of them on the ellipsoid's surface. The others' coordinates are random."""
    directions = rng.normal(size=(4000, len(backup.rest)))
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    directions[::2] *= rng.random((2000, 1))
    states = rng.normal(0, 100, (4000, system.state_size))
    states[:, backup.coordinates] = backup.rest + directions @ np.linalg.inv(backup.shape).T
    return states


def assert_stays_in_the_terminal_set(name, rng):
    system = make_system(name)
    backup = backup_of(system)
    states = in_terminal_set(system, backup, rng)
    following = system.step(states, system.evasive(states))[:, backup.coordinates]
    sizes = np.linalg.norm((following - backup.rest) @ np.transpose(backup.shape), axis=1)
    certificate = certify(Traced(system), backup)
    assert sizes.max() <= certificate.growth < 1
    assert system.margin(states).min() >= certificate.lowest_margin >= backup.floor > 0


def assert_safe_for_good(name, rng):
    system = make_system(name)
    _, guarantee = claimed_guarantee(system, name, is_robust=True)
    assert guarantee.steps is None
    assert guarantee.is_proved
    states = safe_states(system, rng, 2000)
    assert system.constraint(states, system.evasive(states)).min() >= 0
    assert 0 <= hostile_margins(system, "bf-line", rng, count=50, steps=300).min() < 0.3


def assert_only_baselines_run(env, reason):
    with pytest.raises(InputError, match=f"{reason}.*`evasive"):
        experiment_of(env, "bf-line")
    assert experiment_of(env, "trpo").trials
