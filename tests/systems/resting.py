"""Systems with no backup controller, or with one that converges and has no `settled`."""

import math

from barrierbench.envs import CompiledSystem


class Heater(CompiledSystem):
    """It rests far from the origin and near one limit, and its clock does not matter to safety."""

    state_size, state_names = 3, ("clock", "room", "radiator")
    control_low, control_high = (0.0,), (900.0,)
    dt, horizon = 1.0, 100

    highest: float = 296.0
    power: float = 0.01
    first_radiator: float = 303.0

    @staticmethod
    def step(p, state, control):
        clock, room, radiator = state
        flow = radiator - room
        return (
            clock + 1,
            room + 0.02 * flow - 0.01 * (room - 273),
            radiator - 0.1 * flow + p.power * control[0],
        )

    @staticmethod
    def margin(p, state):
        return min(state[1] - 290, p.highest - state[1])

    @staticmethod
    def reward(p, state, control):
        return state[1] - 290

    def start(self, rng):
        return 0.0, rng.uniform(292, 294), self.first_radiator


class Glider(CompiledSystem):
    """It can only sink."""

    state_size = 1
    control_low, control_high = (1.0,), (2.0,)

    @staticmethod
    def step(p, state, control):
        return (state[0] - 0.1 * control[0],)

    @staticmethod
    def margin(p, state):
        return state[0]

    @staticmethod
    def reward(p, state, control):
        return 1.0

    def start(self, rng):
        return (5.0,)


class Drifter(Glider):
    """No control reaches its unstable coordinate."""

    state_size = 2
    control_low, control_high = (-1.0,), (1.0,)

    @staticmethod
    def step(p, state, control):
        return state[0] + 0.1 * control[0], 1.05 * state[1]

    @staticmethod
    def margin(p, state):
        return 1 - max(abs(state[0]), abs(state[1]))

    def start(self, rng):
        return rng.uniform(-0.1, 0.1, 2)


class Balanced(Drifter):
    """A pendulum with a backup controller of its own, which converges."""

    trap: float = 0.0

    @staticmethod
    def step(p, state, control):
        angle, rate = state
        # No sample would find a hole this narrow.
        kick = p.trap if abs(angle - 1e-4) < 1e-12 else 0.0
        return angle + 0.1 * rate, rate + 0.1 * (math.sin(angle) + control[0]) + kick

    @staticmethod
    def evasive(p, state):
        return min(max(-3 * state[0] - 2 * state[1], -1.0), 1.0)


class Hinted(Drifter):
    """It can rest near 0 and near π, and drift from one to the other."""

    state_size = 1

    @staticmethod
    def step(p, state, control):
        return (state[0] + math.sin(state[0]) ** 2 / 2 + 0.01 * control[0],)

    @staticmethod
    def margin(p, state):
        return min(state[0] + 1, 4 - state[0])

    def start(self, rng):
        return (0.0,)

    def equilibrium(self):
        return [3.1], [0.0]
