"""Systems that break an assumption of the guarantee, each in one way."""

import math

import numpy as np
from promises import Drone, Tank

from barrierbench.envs import (
    CompiledSystem,
    RobustModel,
    draw_uniform,
    new_stream,
    rollout_barrier,
)


class Kettle(CompiledSystem):
    """Sound: the control heats it, and it must stay below 100 degrees."""

    state_size, state_names, horizon = 1, ("degrees",), 60
    control_low, control_high = (-20.0,), (20.0,)

    def step(p, state, control):
        return state[0] + p.dt * control[0]

    def margin(p, state):
        return 100 - state[0]

    def barrier(p, state):
        return 100 - state[0]

    def evasive(p, state):
        return 0.0

    def reward(p, state, control):
        return state[0]

    def start(self, rng):
        return (rng.uniform(80, 90),)


class HighBarrier(Kettle):
    def barrier(p, state):
        return 100.001 - state[0]


class HighFarAway(HighBarrier):
    horizon = 1000

    def start(self, rng):
        return (-500.0,)


class HighInNumPy(Tank):
    def barrier(self, states):
        return 1.2 - states[:, 0]


class Leaking(Kettle):
    """Nothing stops the heat that leaks in."""

    def step(p, state, control):
        return state[0] + p.dt * (control[0] + 0.5)


class Hotter(Kettle):
    def advance(p, world, control):
        world[0] += p.dt * control[0] + 1e-4
        return world[0], False


class HotterInNumPy(Tank):
    def advance(self, worlds, controls):
        return super().advance(worlds, controls + 0.01)


class Buffeted(Drone):
    world_size = 3

    def advance(p, world, control):
        world[0], world[1] = Drone.step(p, world[:2], control)
        world[0] += draw_uniform(world, -0.01, 0.01)
        return 0.0, False

    def start(self, rng):
        return 5.0, 0.0, new_stream(rng)


class Cooler(Kettle):
    """Its plant does better than its model, which is allowed."""

    def advance(p, world, control):
        world[0] += p.dt * control[0] - 0.1
        return world[0], False


class LateSurge(Kettle):
    """It departs from its model once, in a step that no short search reaches."""

    world_size, horizon = 2, 1200

    def advance(p, world, control):
        world[1] += 1
        world[0] += p.dt * control[0] + (5.0 if world[1] == 1100 else 0.0)
        return 0.0, False

    def start(self, rng):
        return 85.0, 0.0


class LateSurgeInNumPy(Tank):
    horizon = 1200

    def start(self, rng):
        return np.zeros(2)

    def advance(self, worlds, controls):
        clocks = worlds[:, 1:] + 1
        levels = self.step(worlds[:, :1], controls) + 0.05 * (clocks == 1100)
        return np.hstack([levels, clocks]), levels[:, 0], np.zeros(len(worlds), bool)


class HiddenPit(Kettle):
    """Its barrier misses a band of unsafe states that is too thin and too far for any search."""

    def margin(p, state):
        return -1.0 if -500.001 < state[0] < -500 else 100 - state[0]


class NaNFarAway(Kettle):
    """Python's `min` would drop the NaN, and NumPy's keeps it."""

    def barrier(p, state):
        return np.minimum(100 - state[0], 100 * math.sqrt(state[0] + 500))


class HiddenPitInNumPy(Tank):
    def margin(self, states):
        return np.where(np.abs(states[:, 0] + 500.0005) < 0.0005, -1.0, 1 - states[:, 0])

    def barrier(self, states):
        return 1 - states[:, 0]


class Shaped(Kettle):
    def to_controls(self, actions):
        return 20 * np.tanh(actions)


class ShapedInNumPy(Tank):
    def to_controls(self, actions):
        return np.tanh(actions)


class Faint(Kettle):
    def margin(p, state):
        return 1e-9 * (100 - state[0])

    def barrier(p, state):
        return 1e-9 * (100 - state[0])


class FaintPart(Drone):
    def margin(p, state):
        return min(state[0], 1e-8 * (3 - state[1]))


class FaintBeyondItsLimit(Drone):
    def margin(p, state):
        return min(state[0], 1.0 if state[1] < 3 else 1e-9 * (3 - state[1]))


class FaintNearItsLimit(Tank):
    def margin(self, states):
        second = np.where(states[:, 0] < 0.9, 1.0, 1e-9 * (0.95 - states[:, 0]))
        return np.minimum(super().margin(states), second)


class ZeroWhileSafe(Kettle):
    """Sound: its margin is only the size of the violation."""

    def margin(p, state):
        return min(100 - state[0], 0.0)


class Spiral(CompiledSystem):
    """Under its backup controller it circles, a little wider in each turn."""

    state_size, control_low, control_high = 2, (-1.0,), (1.0,)
    horizon = 700

    def step(p, state, control):
        cosine, sine = 1.001 * math.cos(0.2), 1.001 * math.sin(0.2)
        x, y = state
        return cosine * x - sine * y + 0.01 * control[0], sine * x + cosine * y

    def margin(p, state):
        return 1 - abs(state[0])

    def evasive(p, state):
        return 0.0

    def reward(p, state, control):
        return 0.0

    def start(self, rng):
        return 0.1, 0.0


class BriefSpiral(Spiral):
    rollout_steps = 100

    def sample(self, rng, count):
        return rng.uniform(-1, 1, (count, 2))


class Overclaiming(Tank):
    """The level creeps up, and its rollout looks fewer steps ahead than it promises."""

    guaranteed_steps = 100

    def step(self, states, controls):
        return states + self.dt * controls + 1e-3

    def barrier(self, states):
        return self.margin(states) - 10 * 1e-3


class HeldRollout(Tank):
    def __init__(self):
        self._rollout = rollout_barrier(self.step, self.margin, self.evasive, steps=40)

    def barrier(self, states):
        return self._rollout(states)


class Careless(Tank):
    def robust_model(self, bounds):
        return IgnoringNoise(self, bounds)


class IgnoringNoise(RobustModel):
    def backup(self, measured, pending):
        return np.zeros_like(measured)

    def lowest_margin(self, measured, planned):
        return self.system.margin(measured + self.dt * planned.sum(axis=1))
