"""The prover on more systems, sound and faulty. test_car_proof.py has the car."""

import re

import barriers
import numpy as np
import pytest
from proving import (
    PATIENCE,
    assert_left_undecided,
    assert_proved,
    assert_refuted_exactly,
    assert_refuted_on_the_running_system,
)

from barrierbench.verification.falsify import measure
from barrierbench.verification.proof import obligations
from barrierbench.verification.proof.prover import prove


@pytest.mark.parametrize(
    "name",
    [
        *("fixed-wing", "quadrotor:Quadrotor"),
        *(f"barriers:{name}" for name in ("Cart", "Pendulum", "Rover", "Reactor", "Settling")),
        "barriers:WithNumPyExtremes",
    ],
)
def test_a_system_whose_barrier_is_right_is_proved(cli, name):
    assert_proved(cli, name)


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("fixed-wing", {"max_thrust": 19.55}),
        *(
            (f"barriers:{system}{fault}", {})
            for system in ("Integrator", "Wing")
            for fault in ("WrongSign", "DroppedTerm", "Band")
        ),
        ("barriers:Forwards", {}),
        ("barriers:Settling", {"braking": 2.5}),
    ],
)
def test_a_fault_is_refuted_by_a_state_that_fails_on_the_running_system(cli, name, values):
    assert_refuted_on_the_running_system(cli, name, values)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("Raising", r"raises an exception(?s:.*)position +-70.5"),
        ("SettlingEarly", r"in exact arithmetic it misses by .*e-1(?s:.*)threshold"),
        ("LeavingItsDomain", r"the domain is invariant” fails.* passes the gate"),
    ],
)
def test_a_fault_that_floating_point_hides_is_refuted_exactly(cli, name, words):
    assert_refuted_exactly(cli, name, words)


@pytest.mark.parametrize(
    ("name", "left"),
    [("barriers:Rolling", obligations.CONSTRAINT), ("barriers:Endless", obligations.DEFINED)],
)
def test_what_is_left_is_named(cli, name, left):
    assert_left_undecided(cli, name, PATIENCE, left)


def test_sampling_misses_the_band(cli):
    assert cli("verify", "barriers:IntegratorBand", "--episodes", 0)[0] == 0


def test_a_domain_is_proved_and_printed(cli):
    status, output = cli("prove", "barriers:ForwardsOnly", "--seconds", PATIENCE)
    assert status == 0
    assert re.search(r"the domain is invariant +proved", output)
    assert "0 <= speed" in output


def test_a_safe_set_that_no_sample_finds_is_still_proved():
    class Distant(barriers.Cart):
        def start(self, rng):
            return 1e6, 0.0

    assert prove(Distant(), PATIENCE).is_proved
    result = prove(Distant(braking=3), PATIENCE)
    assert measure(Distant(braking=3), np.array([result.refuted.state]))[obligations.LIMITS] < 0
