"""The boat of boat.py, written for one state and compiled. Name it as `boat_compiled:Boat`."""

import math

from barrierbench.envs import CompiledSystem


class Boat(CompiledSystem):
    state_size, state_names = 2, ("offset", "heading")
    control_low, control_high = (-1.0,), (1.0,)
    horizon = 100
    standard_uncertainty = {  # noqa: RUF012
        "parameters": {"speed": 0.05},
        "disturbance": {"offset": 0.001, "heading_deg": 0.05},
        "noise": {"offset": 0.02, "heading_deg": 0.3},
        "delay": 1,
    }

    half_width: float = 3.0
    speed: float = 2.0

    @staticmethod
    def step(p, state, control):
        offset, heading = state
        turned = heading + p.dt * control[0]
        turned -= 2 * math.pi * round(turned / (2 * math.pi))
        return offset + p.dt * p.speed * math.sin(heading), turned

    @staticmethod
    def margin(p, state):
        return p.half_width - abs(state[0])

    @staticmethod
    def evasive(p, state):
        """Turn parallel to the banks, as fast as the rudder allows."""
        return min(max(-state[1] / p.dt, -1.0), 1.0)

    @staticmethod
    def settled(p, state):
        return state[1] == 0

    @staticmethod
    def reward(p, state, control):
        return math.cos(state[1]) + state[0] / p.half_width

    @staticmethod
    def terminal(p, state):
        return Boat.margin(p, state) < -1.0

    def start(self, rng):
        return rng.uniform(-self.half_width, self.half_width), 0.0
