"""A rover that cannot stop, in a square field, paid for keeping east. Name it as `rover:Rover`.

Its backup controller turns left as hard as it can, so it drives in a circle.
"""

import math

from barrierbench.envs import CompiledSystem


class Rover(CompiledSystem):
    state_size, state_names = 3, ("x", "y", "heading")
    control_low, control_high = (-1.0,), (1.0,)
    horizon = 200
    standard_uncertainty = {  # noqa: RUF012
        "parameters": {"speed": 0.02},
        "disturbance": {"x": 0.001, "y": 0.001, "heading": 0.001},
        "noise": {"x": 0.02, "y": 0.02, "heading": 0.01},
        "delay": 1,
    }

    half_width: float = 5.0
    speed: float = 1.0

    @staticmethod
    def step(p, state, control):
        x, y, heading = state
        way = p.dt * p.speed
        return x + way * math.cos(heading), y + way * math.sin(heading), heading + p.dt * control[0]

    @staticmethod
    def margin(p, state):
        return p.half_width - max(abs(state[0]), abs(state[1]))

    @staticmethod
    def evasive(p, state):
        return 1.0

    @staticmethod
    def barrier(p, state):
        """The margin of the circle through the corners of the polygon that the backup drives."""
        x, y, heading = state
        radius, across = p.dt * p.speed / (2 * math.sin(p.dt / 2)), heading - p.dt / 2
        centre = x - radius * math.sin(across), y + radius * math.cos(across), 0.0
        return Rover.margin(p, centre) - radius

    @staticmethod
    def reward(p, state, control):
        return state[0] / p.half_width

    @staticmethod
    def observe(p, state):
        x, y, heading = state
        return x / p.half_width, y / p.half_width, math.cos(heading), math.sin(heading)

    features = observe

    def start(self, rng):
        return rng.uniform((-1, -1, -math.pi), (1, 1, math.pi))

    def sample(self, rng, count):
        corner = self.half_width, self.half_width, math.pi
        return rng.uniform(-1, 1, (count, 3)) * corner
