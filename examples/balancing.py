"""Three unstable systems that have no backup controller of their own, so that one is derived.

Try `barrierbench verify balancing:CartPole`, in this folder.
"""

import math

from barrierbench.envs import CompiledSystem

GRAVITY = 9.81


class Pendulum(CompiledSystem):
    """Upside down, with a weak motor, and paid for leaning."""

    state_size, state_names = 2, ("angle", "rate")
    control_low, control_high = (-4.0,), (7.0,)
    dt, horizon = 0.05, 200

    max_angle: float = 0.6

    @staticmethod
    def step(p, state, control):
        angle, rate = state
        return angle + p.dt * rate, rate + p.dt * (GRAVITY * math.sin(angle) + control[0])

    @staticmethod
    def margin(p, state):
        return p.max_angle - abs(state[0])

    @staticmethod
    def reward(p, state, control):
        return state[0] / p.max_angle

    def start(self, rng):
        return rng.uniform(-0.15, 0.15, 2)


class CartPole(CompiledSystem):
    """With the constants of Barto, Sutton and Anderson (1983). It is paid for driving fast."""

    state_size, state_names = 4, ("x", "speed", "angle", "rate")
    control_low, control_high = (-10.0,), (10.0,)
    dt, horizon = 0.02, 500

    cart_mass: float = 1.0
    pole_mass: float = 0.1
    half_length: float = 0.5

    @staticmethod
    def step(p, state, control):
        x, speed, angle, rate = state
        sine, cosine = math.sin(angle), math.cos(angle)
        mass = p.cart_mass + p.pole_mass
        push = (control[0] + p.pole_mass * p.half_length * rate**2 * sine) / mass
        inertia = p.half_length * (4 / 3 - p.pole_mass * cosine**2 / mass)
        turning = (GRAVITY * sine - cosine * push) / inertia
        driving = push - p.pole_mass * p.half_length * turning * cosine / mass
        return x + p.dt * speed, speed + p.dt * driving, angle + p.dt * rate, rate + p.dt * turning

    @staticmethod
    def margin(p, state):
        return min(1 - abs(state[0]) / 2.4, 1 - abs(state[2]) / 0.21)

    @staticmethod
    def reward(p, state, control):
        return abs(state[1])

    @staticmethod
    def terminal(p, state):
        return CartPole.margin(p, state) < -0.1

    def start(self, rng):
        return rng.uniform(-0.05, 0.05, 4)


class Quadrotor(CompiledSystem):
    """In a vertical plane, inside a room. Its controls are its two rotors' thrusts, in m/s²."""

    state_size, state_names = 6, ("x", "height", "tilt", "forward_speed", "climb", "rate")
    control_low, control_high = (0.0, 0.0), (9.0, 9.0)
    dt, horizon = 0.02, 500

    leverage: float = 5.0

    @staticmethod
    def step(p, state, control):
        x, height, tilt, forward, climb, rate = state
        thrust = control[0] + control[1]
        return (
            x + p.dt * forward,
            height + p.dt * climb,
            tilt + p.dt * rate,
            forward + p.dt * thrust * math.sin(tilt),
            climb + p.dt * (thrust * math.cos(tilt) - GRAVITY),
            rate + p.dt * p.leverage * (control[0] - control[1]),
        )

    @staticmethod
    def margin(p, state):
        return min(2 - abs(state[0]), state[1], 3 - state[1], 1 - abs(state[2]))

    @staticmethod
    def reward(p, state, control):
        return abs(state[3])

    @staticmethod
    def terminal(p, state):
        return Quadrotor.margin(p, state) < -0.1

    def start(self, rng):
        return rng.uniform(-0.5, 0.5), rng.uniform(1, 2), 0.0, 0.0, 0.0, 0.0
