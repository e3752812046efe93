"""An upside-down pendulum with a weak motor, paid for leaning. Name it as `pendulum:Pendulum`."""

import math

from barrierbench.envs import CompiledSystem


class Pendulum(CompiledSystem):
    state_size, state_names = 2, ("angle", "rate")
    control_low, control_high = (-7.0,), (7.0,)
    dt, horizon = 0.05, 200
    standard_uncertainty = {  # noqa: RUF012
        "parameters": {"inertia": 0.02},
        "disturbance": {"angle": 0.003, "rate": 0.003},
        "noise": {"angle": 0.01, "rate": 0.01},
        "delay": 1,
    }

    gravity: float = 9.81  # over the length, so in 1/s²
    inertia: float = 1.0
    max_angle: float = 0.6

    @staticmethod
    def step(p, state, control):
        angle, rate = state
        acceleration = p.gravity * math.sin(angle) + control[0] / p.inertia
        return angle + p.dt * rate, rate + p.dt * acceleration

    @staticmethod
    def margin(p, state):
        return p.max_angle - abs(state[0])

    @staticmethod
    def evasive(p, state):
        """A linear controller, as far as the motor can follow it."""
        return min(max(-40 * state[0] - 11 * state[1], -7.0), 7.0)

    @staticmethod
    def settled(p, state):
        """It is near the top, in a region that the controller does not leave."""
        return abs(state[0]) <= 0.05 and abs(state[0] + 0.2 * state[1]) <= 0.02

    @staticmethod
    def reward(p, state, control):
        return state[0] / p.max_angle

    @staticmethod
    def terminal(p, state):
        return abs(state[0]) > 1.5

    def start(self, rng):
        return rng.uniform(-0.2, 0.2, 2)

    def sample(self, rng, count):
        return rng.uniform((-0.65, -3.5), (0.65, 3.5), (count, 2))
