"""Systems for the prover: sound ones as users would write them, and ours with a fault put in."""

import math

import numpy as np

from barrierbench.envs import CompiledSystem
from barrierbench.envs.systems.car import Car
from barrierbench.envs.systems.car import barrier as car
from barrierbench.envs.systems.double_integrator import DoubleIntegrator
from barrierbench.envs.systems.double_integrator import barrier as integrator
from barrierbench.envs.systems.fixed_wing import FixedWing
from barrierbench.envs.systems.fixed_wing import barrier as wing


class Cart(CompiledSystem):
    """It must stop before a wall."""

    state_size, state_names = 2, ("position", "speed")
    control_low, control_high = (-2.0,), (2.0,)
    wall: float = 5.0
    braking: float = 2.0

    def step(p, state, control):
        return state[0] + p.dt * state[1], state[1] + p.dt * control[0]

    def margin(p, state):
        return p.wall - state[0]

    def barrier(p, state):
        speed = max(state[1], 0.0)
        return p.wall - state[0] - speed**2 / (2 * p.braking) - p.dt * speed

    def evasive(p, state):
        return -p.braking

    def reward(p, state, control):
        return state[1]

    def start(self, rng):
        return 0.0, rng.uniform(0, 1)


class WithNumPyExtremes(Cart):
    def barrier(p, state):
        return np.minimum(Cart.margin(p, state), Cart.barrier(p, state))


class Pendulum(Cart):
    """Upside down, with a torque that can hold it up to half a radian."""

    state_names, dt = ("angle", "rate"), 0.05
    control_low, control_high = (-15.0,), (15.0,)

    def step(p, state, control):
        angle, rate = state
        return angle + p.dt * rate, rate + p.dt * (9.81 * math.sin(angle) + control[0])

    def margin(p, state):
        return 0.5 - abs(state[0])

    def barrier(p, state):
        return min(0.5 - abs(state[0]), 0.5 - abs(state[0] + 0.3 * state[1]))

    def evasive(p, state):
        return min(max(-9.81 * math.sin(state[0]) - state[1] / 0.3, -15.0), 15.0)


class Rover(Cart):
    """It can stop at once, and must keep out of a circle."""

    state_size, state_names = 3, ("x", "y", "heading")
    control_low, control_high = (0.0, -1.0), (1.0, 1.0)

    def step(p, state, control):
        x, y, heading = state
        way = p.dt * control[0]
        return x + way * math.cos(heading), y + way * math.sin(heading), heading + p.dt * control[1]

    def margin(p, state):
        return math.hypot(state[0] - 3, state[1]) - 1

    def barrier(p, state):
        return (state[0] - 3) ** 2 + state[1] ** 2 - 1.1

    def evasive(p, state):
        return 0.0, math.tanh(state[1])

    def start(self, rng):
        return 0.0, 0.0, rng.uniform(-1, 1)


class Reactor(Cart):
    """Its heat grows exponentially with its temperature, and a tank drains by Torricelli's law."""

    state_names = "temperature", "level"
    control_low, control_high = (-3.0, 0.0), (0.0, 1.0)

    def step(p, state, control):
        heat, outflow = math.exp(state[0]) + control[0], 0.5 * math.sqrt(state[1])
        return state[0] + p.dt * heat, state[1] + p.dt * (control[1] - outflow)

    def margin(p, state):
        return min(1.0 - state[0], math.log(state[1]))

    def barrier(p, state):
        return min(1.0 - state[0], state[1] - 1)

    def evasive(p, state):
        return -3.0, 1.0

    def start(self, rng):
        return 0.0, rng.uniform(1.5, 2)


class Rolling(CompiledSystem):
    """A barrier from a rollout."""

    state_size, control_low, control_high = 2, (-2.0,), (2.0,)
    wall: float = 5.0
    braking: float = 2.0
    step, margin, evasive, reward = Cart.step, Cart.margin, Cart.evasive, Cart.reward
    start = Cart.start


class Settling(Rolling):
    def settled(p, state):
        return state[1] <= 0


class SettlingEarly(Rolling):
    def settled(p, state):
        return state[1] <= 1e-12


class Forwards(Cart):
    """Its barrier holds only for speeds that are not negative."""

    def step(p, state, control):
        return state[0] + p.dt * abs(state[1]), max(state[1] + p.dt * control[0], 0.0)


class ForwardsOnly(Forwards):
    def domain(p, state):
        return state[1] >= 0


class LeavingItsDomain(Cart):
    def domain(p, state):
        return state[1] >= -100


class Dividing(Cart):
    """Floating point makes an infinity of it, and `min` hides that."""

    def evasive(p, state):
        return -min(p.braking, 2 + 1 / abs(state[1] - 0.125))


class Raising(Cart):
    def evasive(p, state):
        assert state[0] != -70.5
        return -p.braking


class Empty(Cart):
    def barrier(p, state):
        return -1e-3 - state[0] ** 2


class Endless(Cart):
    """Far from where episodes go, its loop never ends."""

    def evasive(p, state):
        left = state[0]
        while left < -1e6:
            left -= 1
        return -p.braking + 0 * left


def _in_band(value, start):
    return start < value < start + 1e-7


class IntegratorWrongSign(DoubleIntegrator):
    def evasive(p, state):
        return -integrator.evasive(p, state)[0]


class IntegratorDroppedTerm(DoubleIntegrator):
    def barrier(p, state):
        stop = state[0] + state[1] * abs(state[1]) / (2 * p.evasive_acceleration)
        return min(integrator.margin(p, state), integrator.margin(p, (stop, 0.0)))


class IntegratorBand(DoubleIntegrator):
    def evasive(p, state):
        return 0.0 if _in_band(state[1], 1.2345) else integrator.evasive(p, state)[0]


class WingWrongSign(FixedWing):
    def evasive(p, state):
        thrust, load, bank = wing.evasive(p, state)
        return thrust, 2 * math.cos(state[1]) - load, bank


class WingDroppedTerm(FixedWing):
    def barrier(p, state):
        return min(wing.envelope(p, state[0], state[1], state[5]))


class WingBand(FixedWing):
    def evasive(p, state):
        thrust, load, bank = wing.evasive(p, state)
        return 0.0 if _in_band(state[1], 0.0123) else thrust, load, bank


class CarWrongSign(Car):
    def evasive(p, state):
        acceleration, steering = car.evasive(p, state)
        return acceleration, -steering


class CarDroppedTerm(Car):
    def barrier(p, state):
        return car.ceiling(p, state)


class CarBand(Car):
    def evasive(p, state):
        acceleration, steering = car.evasive(p, state)
        return p.max_acceleration if _in_band(state[10], 12.345) else acceleration, steering


class CarReversing(Car):
    domain = None


class AwkwardNames(Cart):
    state_names = "int */ x /* ??/\n", "2 λ\\"
    control_names, control_units = ("*/ #error",), ("µ\u202e",)
    NAN: float = 1.0
    double: float = 2.0

    def margin(p, state):
        sin, out, linux, rounds = p.wall * p.NAN, state[0] * 1, p.double - 2, math.sin(state[1])
        lesser = min(sin - out, 1e9 + rounds)
        return lesser + linux
