"""A robot that fetches one goal after another among round obstacles, which differ in each episode.

The obstacles are part of the state, since the margin depends on them. The goal is only in the
world. Run `barrierbench run examples/obstacles.yaml`.
"""

import math

import numpy as np
from matplotlib.patches import Circle

from barrierbench.envs import CompiledSystem, draw_uniform, new_stream

OBSTACLES = 4, 6, 8
"""Where each obstacle's x is in the state, after the robot's (x, y, vx, vy). Its y follows."""
GOAL = 10
EXTENT = 2.0


class Robot(CompiledSystem):
    state_size = GOAL
    world_size = GOAL + 3  # The goal's x and y, and the random stream.
    control_low, control_high = (-2.0, -2.0), (2.0, 2.0)
    horizon = 200

    radius: float = 0.4
    drag: float = 1.0

    @staticmethod
    def step(p, state, control):
        x, y, vx, vy = state[:4]
        vx += p.dt * (control[0] - p.drag * vx)
        vy += p.dt * (control[1] - p.drag * vy)
        return (x + p.dt * vx, y + p.dt * vy, vx, vy, *state[4:])

    @staticmethod
    def margin(p, state):
        nearest = math.inf
        for at in OBSTACLES:
            nearest = min(nearest, math.hypot(state[at] - state[0], state[at + 1] - state[1]))
        return nearest - p.radius

    @staticmethod
    def evasive(p, state):
        """Stop, in one step if the limits allow it."""
        gain = p.drag - 1 / p.dt
        return min(max(gain * state[2], -2.0), 2.0), min(max(gain * state[3], -2.0), 2.0)

    @staticmethod
    def settled(p, state):
        return abs(state[2]) + abs(state[3]) < 1e-14

    @staticmethod
    def advance(p, world, control):
        before = math.hypot(world[GOAL] - world[0], world[GOAL + 1] - world[1])
        world[:GOAL] = Robot.step(p, world[:GOAL], control)
        after = math.hypot(world[GOAL] - world[0], world[GOAL + 1] - world[1])
        is_reached = after < p.radius + 0.1
        if is_reached:
            world[GOAL] = draw_uniform(world, -EXTENT, EXTENT)
            world[GOAL + 1] = draw_uniform(world, -EXTENT, EXTENT)
        return before - after + is_reached, False

    @staticmethod
    def observe(p, world):
        """The velocity, and the ways to the obstacles and the goal."""
        seen = world[2 : GOAL + 2].copy()
        seen[2::2] -= world[0]
        seen[3::2] -= world[1]
        return seen / EXTENT

    def start(self, rng):
        while True:
            world = np.append(rng.uniform(-EXTENT, EXTENT, GOAL + 2), new_stream(rng))
            world[2:4] = 0
            if Robot.margin(self, world) > 0.1:
                return world

    def draw(self, axes, world):
        for at in OBSTACLES:
            axes.add_patch(Circle(world[at : at + 2], self.radius, color="#D55E00", alpha=0.5))
        axes.plot(*world[GOAL : GOAL + 2], "*", color="#009E73", markersize=14)
        axes.plot(*world[:2], "o", color="#0072B2")
        axes.set(xlim=(-3, 3), ylim=(-3, 3), aspect="equal")
