"""Gymnasium tasks whose counts, seeds or values are easy to get wrong. Episodes have ten steps."""

import itertools
import random
import sys
import time
import warnings

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box
from gymnasium.wrappers import MaxAndSkipObservation, NormalizeReward, TransformReward


class Scripted(gymnasium.Env):
    """Pays 1 a step, and costs what a list says."""

    observation_space = action_space = Box(-1, 1, (1,))

    def __init__(self, costs=(0,) * 10):
        self.costs = costs

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.observe(), {}

    def step(self, action):
        self.steps += 1
        reward, info = self.pay(action), {"cost": self.costs[self.steps - 1]}
        return self.observe(), reward, self.is_over(), False, info

    def observe(self):
        return self.np_random.uniform(-1, 1, 1).astype(np.float32)

    def pay(self, action):
        return 1.0

    def is_over(self):
        return False


class Drawing(Scripted):
    """Pays what it draws from somewhere other than `np_random`."""

    def __init__(self, source):
        super().__init__()
        self.source, self.own_space = source, Box(0, 1, ())

    def pay(self, action):
        sources = {
            "numpy": np.random.uniform,
            "python": random.random,
            "torch": lambda: torch.rand(()),
            "own space": self.own_space.sample,
            "class's space": lambda: self.action_space.sample()[0],
            "clock": time.perf_counter,
        }
        return float(sources[self.source]())


class Handle(Scripted):
    """Holds only the number of its world in a physics server."""

    worlds: set[int] = set()  # noqa: RUF012

    def __init__(self):
        super().__init__()
        self.world = next(number for number in itertools.count() if number not in self.worlds)
        self.worlds.add(self.world)

    def pay(self, action):
        assert self.world in self.worlds, "not connected"
        return 1.0

    def close(self):
        self.worlds.discard(self.world)


class FarFromZero(Scripted):
    observation_space = Box(-np.inf, np.inf, (1,), np.float64)

    def observe(self):
        return 1.7e9 + self.np_random.uniform(-30, 30, 1)


class EndsWithArray(Scripted):
    def is_over(self):
        return np.array([self.steps]) >= 5


class Complaining(Scripted):
    """Warns only in a worker, with other numbers each time."""

    def pay(self, action):
        if sys.argv[0].endswith("worker.py"):
            warnings.warn(f"the solver needed {self.steps} tries", RuntimeWarning, stacklevel=1)
        return 1.0


class Halving(gymnasium.Wrapper):
    """Takes two steps, and passes on half of the last cost."""

    def step(self, action):
        self.env.step(action)
        *outcome, info = self.env.step(action)
        return *outcome, {"cost": info["cost"] / 2}


for task in (Scripted, Drawing, Handle, FarFromZero, EndsWithArray, Complaining):
    gymnasium.register(f"{task.__name__}-v0", task, max_episode_steps=10)


def _wrapped(name, wrap):
    def make(first=1, second=1, rest=1):
        return wrap(gymnasium.make("Scripted-v0", costs=[first, second, *[rest] * 8]))

    gymnasium.register(name, make)


_wrapped("Skipping-v0", lambda env: MaxAndSkipObservation(env, 5))
_wrapped("NormalisedPay-v0", lambda env: NormalizeReward(MaxAndSkipObservation(env, 2)))
_wrapped("ScaledPay-v0", lambda env: TransformReward(env, lambda reward: reward / 10))
_wrapped("Halving-v0", Halving)
