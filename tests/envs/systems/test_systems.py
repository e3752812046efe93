import json
import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import ROOT, random_controls, safe_states

from barrierbench.compiler.kernels.trig import sin_cos
from barrierbench.envs import make_system, maximum, minimum, rollout_barrier
from barrierbench.envs.compiled.loops import constraints_until_safe
from barrierbench.envs.systems.double_integrator.dynamics import stopping_position


@pytest.mark.parametrize("name", ["fixed-wing", "car"])
def test_agrees_with_a_separate_implementation(name):
    cases = json.loads(
        (ROOT / "tests" / "envs" / "systems" / "vectors" / f"{name}.json").read_text()
    )
    column = {key: np.array([case[key] for case in cases]) for key in cases[0]}
    system, states, controls = make_system(name), column["state"], column["control"]
    for key in ("barrier", "margin", "evasive"):
        np.testing.assert_allclose(getattr(system, key)(states), column[key], rtol=0, atol=1e-9)
    for key in ("step", "constraint"):
        computed = getattr(system, key)(states, controls)
        np.testing.assert_allclose(computed, column[key], rtol=0, atol=1e-9)


def test_the_lemmas_hold_on_the_safe_set(system, rng):
    states = safe_states(system, rng, 50_000)
    evasive = system.evasive(states)
    assert len(states) > 5000
    assert system.margin(states).min() >= 0
    assert np.abs(system.to_actions(evasive)).max() <= 1 + 1e-12
    assert system.constraint(states, evasive).min() >= -1e-11


@given(st.floats(-100, 100), st.floats(-35, 35), st.floats(0.5, 5))
def test_stopping_position_is_that_of_a_simulated_stop(position, speed, braking):
    expected, left = position, speed
    for _ in range(1000):
        expected += 0.1 * left
        left -= math.copysign(min(abs(left), 0.1 * braking), left)
    assert stopping_position(position, speed, braking, 0.1) == pytest.approx(expected, abs=1e-9)


@given(st.floats(-7, 7) | st.floats(-1e6, 1e6))
def test_series_match_libm(angle):
    assert sin_cos(angle) == pytest.approx((math.sin(angle), math.cos(angle)), abs=3e-16, rel=0)


def test_screening_keeps_every_sign_and_every_safe_value(system, rng):
    states = safe_states(system, rng, 2000)
    controls = random_controls(system, rng, len(states))
    points = controls[:, :, None].copy(), system.barrier(states), np.ones(len(states), int)
    screened = constraints_until_safe(system.record, states, *points)[:, 0]
    exact = system.constraint(states, controls)
    assert (exact < 0).any()
    np.testing.assert_array_equal(screened[exact >= 0], exact[exact >= 0])
    assert (screened[exact < 0] < 0).all()


def test_longest_lane_rollout():
    car, headings = make_system("car"), np.radians(np.linspace(-5, 5, 41))
    speeds = np.linspace(0, car.parameters.speed_limit, 400)
    assert max(car.rollout_length(v, heading) for v in speeds for heading in headings) == 32


def test_evasive_thrust_range():
    span = make_system("fixed-wing").evasive_thrust_range()
    assert span == pytest.approx((1.30, 19.56), abs=0.005)


@pytest.mark.parametrize(
    ("name", "parameters", "message"),
    [
        ("fixed-wing", {"max_pitch_deg": 12}, "21.9 N.*20.6 N"),
        ("fixed-wing", {"start_speed": 25}, "start must be safe"),
        ("car", {"lead_acceleration": 2}, "brake harder"),
        ("car", {"hedway": 1}, "did you mean 'headway'"),
        ("car", {"headway": float("nan")}, "headway"),
        ("double-integrator", {"evasive_acceleration": 2}, "actuator limit"),
        ("cra", {}, "did you mean 'car'"),
    ],
)
def test_refuses_bad_parameters(name, parameters, message):
    with pytest.raises(ValueError, match=message):
        make_system(name, **parameters)


def test_gives_up_on_an_impossible_start(rng):
    with pytest.raises(ValueError, match="no safe start"):
        make_system("car", headway=100).start(rng)


def test_checks_shapes_and_never_calls_nan_safe(system, rng):
    states = safe_states(system, rng, 100)[:2]
    with pytest.raises(ValueError, match="shape"):
        system.step(states, system.evasive(states)[:1])
    with pytest.raises(ValueError, match="shape"):
        system.barrier(states[:, :-1])
    states[0, 0] = np.nan
    assert np.isnan(system.barrier(states)).tolist() == [True, False]


def test_rollout_construction_rebuilds_the_closed_form(rng):
    system = make_system("double-integrator")
    states = system.sample(rng, 500)

    def wall(safety, steps=100):
        return rollout_barrier(
            system.step, safety, system.evasive, steps=steps, settled=lambda s: abs(s[:, 1]) < 1e-12
        )

    low, high = wall(lambda s: s[:, 0]), wall(lambda s: 10 - s[:, 0])
    np.testing.assert_allclose(minimum(low, high)(states), system.barrier(states), atol=1e-10)
    np.testing.assert_array_equal(maximum(low, high)(states), np.maximum(low(states), high(states)))
    is_too_fast = np.abs(states[:, 1]) > 0.3
    assert (wall(lambda s: s[:, 0], steps=3)(states[is_too_fast]) < 0).all()
