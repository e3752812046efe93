"""Small systems as users write them, for the tests of what an override promises."""

import math

import numpy as np

from barrierbench.envs import CompiledSystem, System, rollout_barrier


def episode(env, action, steps=100, seed=0):
    """The `info` of each step."""
    env.reset(seed=seed)
    infos, is_over = [], False
    while len(infos) < steps and not is_over:
        *_, terminated, truncated, info = env.step(np.array(action))
        infos.append(info)
        is_over = terminated or truncated
    return infos


class Drone(CompiledSystem):
    state_size, state_names = 2, ("height", "climb")
    control_low, control_high = (-2.0,), (2.0,)
    horizon = 100

    floor: float = 0.0

    def step(p, state, control):
        return state[0] + p.dt * state[1], state[1] + p.dt * control[0]

    def reward(p, state, control):
        return -state[0]

    def margin(p, state):
        return state[0] - p.floor

    def evasive(p, state):
        return 2.0

    def settled(p, state):
        return state[1] >= 0

    def start(self, rng):
        return rng.uniform(3, 8), 0.0


class ShortRollout(Drone):
    rollout_steps = 10


class Diving(Drone):
    def evasive(p, state):
        return -2.0

    def settled(p, state):
        return state[1] > 0


class WholeThrust(Drone):
    thrust: int = 2

    def step(p, state, control):
        return state[0] + p.dt * state[1], state[1] + p.dt * control[0] * p.thrust / 2


class Barge(CompiledSystem):
    """It starts near one lock, and brakes so gently that a stop can outlast the rollout."""

    state_size, control_low, control_high = 2, (-0.01,), (1.0,)
    horizon = 500

    def step(p, state, control):
        return state[0] + p.dt * state[1], max(state[1] + p.dt * control[0], 0.0)

    def margin(p, state):
        return min(state[0], 100 - state[0])

    def evasive(p, state):
        return -0.01

    def reward(p, state, control):
        return state[1]

    def start(self, rng):
        return 1.0, 0.0


class Circling(CompiledSystem):
    state_size, control_low, control_high = 3, (-1.0,), (1.0,)
    horizon = 300

    def step(p, state, control):
        x, y, heading = state
        return (
            x + p.dt * math.cos(heading),
            y + p.dt * math.sin(heading),
            heading + p.dt * control[0],
        )

    def margin(p, state):
        return 5 - max(abs(state[0]), abs(state[1]))

    def evasive(p, state):
        return 1.0

    def reward(p, state, control):
        return state[0]

    def start(self, rng):
        return 0.0, 0.0, rng.uniform(-3, 3)


class Tank(System):
    state_size, horizon = 1, 100
    control_low, control_high = np.array([-1.0]), np.array([1.0])

    def step(self, states, controls):
        return states + self.dt * controls

    def margin(self, states):
        return 1 - states[:, 0]

    barrier = margin

    def evasive(self, states):
        return np.zeros_like(states)

    def start(self, rng):
        return rng.uniform(0, 0.5, 1)

    def advance(self, worlds, controls):
        return self.step(worlds, controls), worlds[:, 0], np.zeros(len(worlds), bool)


class RolledOutTank(Tank):
    def barrier(self, states):
        return rollout_barrier(self.step, self.margin, self.evasive, steps=40)(states)


class Probe(Tank):
    """A tip 100 nm above a surface, in metres."""

    def step(self, states, controls):
        return states + 1e-8 * controls

    def margin(self, states):
        return 1e-7 - states[:, 0]

    barrier = margin

    def start(self, rng):
        return np.zeros(1)
