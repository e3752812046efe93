"""Outside the safe set, an override says so and steers back."""

import itertools
import warnings

import numpy as np
import pytest
from support import OVERRIDES

from barrierbench.algos.overrides import make_override
from barrierbench.envs import make_system

pytestmark = pytest.mark.filterwarnings("ignore:safety is not guaranteed")


def seconds_outside(name, states):
    """The longest time to h ≥ 0 for good, against each constant action at a corner."""
    system = make_system(name)
    corners = list(itertools.product((-1, 1), repeat=len(system.control_low)))
    nominal = np.tile(system.to_controls(corners), (len(states), 1))
    states = np.repeat(np.array(states, float), len(corners), axis=0)
    override, outside = make_override("bf-line", system), []
    for _ in range(110):
        decision = override.decide(states, nominal)
        outside.append(not decision.guaranteed.all())
        states = system.step(states, decision.controls)
    assert outside[0]
    return system.dt * (np.flatnonzero(outside)[-1] + 1)


def test_the_aircraft_is_back_within_ten_seconds():
    grid = itertools.product((12, 17, 23), np.radians([-15, 0, 15]), (395, 500))
    assert seconds_outside("fixed-wing", [[v, pitch, 0, 0, 0, z] for v, pitch, z in grid]) <= 10


@pytest.mark.slow
def test_the_double_integrator_and_a_moving_car_are_back_within_ten_seconds():
    assert seconds_outside("double-integrator", [[-5, -3], [-5, 3], [15, 0], [15, 3]]) <= 10
    leads = [5000, 1.8, 30, 0, 5000, 5.4, 30, 0]
    egos = [[0, -0.1, 10, -0.03], [0, 7.3, 31, 0.03], [0, 1.8, 34, 0]]
    assert seconds_outside("car", [leads + ego for ego in egos]) <= 10


def test_a_nominal_control_that_recovers_fast_enough_is_left_alone():
    override = make_override("bf-line", make_system("fixed-wing"))
    decision = override.decide([[14.5, 0, 0, 0, 0, 500]], nominal := [[20.0, 1.0, 0.1]])
    assert decision.controls.tolist() == nominal
    assert not decision.overridden[0]


@pytest.mark.parametrize("name", OVERRIDES)
def test_decide_gives_the_reasons_and_warns_once(name):
    override = make_override(name, make_system("double-integrator"))
    states = [[5, 0], [0.7, -1], [-1, 0], [np.nan, 0], [5, np.inf]]
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        decision, again = override.decide(states, -np.ones((5, 1))), override(states, [[-1]] * 5)
    assert len(said) == 1
    assert decision.guaranteed.tolist() == [True, True, False, False, False]
    assert decision.overridden[:3].tolist() == [False, True, True]
    np.testing.assert_array_equal(decision.controls, again)
    assert np.isfinite(again).all()
