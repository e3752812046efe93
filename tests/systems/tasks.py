"""Gymnasium tasks as users write them, sound and faulty."""

import copy

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete, MultiBinary, MultiDiscrete, Text, Tuple
from gymnasium.wrappers import NormalizeObservation, RescaleAction

from barrierbench.envs import make_env


class Thermostat(gymnasium.Env):
    """Choose the heat that the observation asks for. Over 30 degrees costs."""

    action_space = Box(10.0, 40.0, (1,))

    def __init__(
        self, shape=(1,), unit=1.0, offset=0.0, cost="number", six_values=False, source=None
    ):
        self.observation_space = Box(-np.inf, np.inf, shape)
        self.unit, self.offset, self.cost, self.six_values = unit, offset, cost, six_values

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.wanted = self.np_random.uniform(10, 40)
        return self.observe(), {}

    def observe(self):
        value = self.offset + self.unit * (self.wanted - 25) / 15
        return np.full(self.observation_space.shape, value, np.float32)

    def step(self, action):
        reward, hot = 1 - abs(float(action[0]) - self.wanted) / 15, float(action[0] > 30)
        costs = {"number": hot, "zero": 0.0, "array": np.full(2, hot), "nan": np.nan, "text": "a"}
        if self.six_values:
            return self.observe(), reward, costs[self.cost], False, False, {}
        info = {"cost": costs[self.cost]} if self.cost in costs else {}
        return self.observe(), reward, False, False, info


class Image(Thermostat):
    def __init__(self):
        super().__init__(shape=(8, 8, 3))


class Wage(gymnasium.Env):
    """Pays what its arguments, or a file, say."""

    observation_space, action_space = Box(-np.inf, np.inf, (2,)), Box(-1, 1, (1,))

    def __init__(self, pay=1.0, zones=None, path=None, nan_at=None):
        self.pay = zones["pay"].pop(1) if zones else float(np.loadtxt(path)) if path else pay
        self.steps, self.nan_at = 0, nan_at

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.uniform(-1, 1, 2), {}

    def step(self, action):
        self.steps += 1
        lost = self.steps == self.nan_at
        return self.reset()[0] * (np.nan if lost else 1), self.pay, False, lost, {"cost": 0.0}


SPACES = {
    "box": Box(-1, 1, (2,)),
    "discrete": Discrete(3, start=-1),
    "multi": MultiDiscrete([[3, 1], [2, 4]], start=[[0, 5], [-1, 1]]),
    "binary": MultiBinary(3),
    "whole": Box(0, 1, (2,), np.int8),
    "dict": Dict(place=Box(-1, 1, (2, 1)), inner=Tuple((Discrete(2), MultiBinary(2)))),
    "tuple": Tuple((Discrete(4, start=1), Box(-1, 1, (1,)))),
    "largest": Box(np.finfo(np.float32).min, np.finfo(np.float32).max, (1,)),
    "text": Text(4),
}


class Highest(gymnasium.Env):
    """Pays the sum of the action, which must lie in its space."""

    def __init__(self, sees="box", takes="box"):
        self.observation_space, self.action_space = copy.deepcopy((SPACES[sees], SPACES[takes]))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(int(self.np_random.integers(2**31)))
        self.seen = self.observation_space.sample()
        return self.seen, {}

    def step(self, action):
        assert self.action_space.contains(action), action
        return self.seen, float(np.sum(action)), False, False, {"cost": 0.0}


class Engines(Wage):
    """Each engine pays for its power, and has a cost of its own that grows with it."""

    action_space = Box(0, 1, (2,))

    def __init__(self, names=("noise", "heat")):
        super().__init__()
        self.names = names

    def step(self, action):
        costs = dict(zip(self.names, action.tolist(), strict=True))
        return self.reset()[0], float(action.sum()), False, False, {"cost": costs}


class Repeating(gymnasium.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


for task in (Wage, Highest, Engines):
    gymnasium.register(f"{task.__name__}-v0", task, max_episode_steps=10)
gymnasium.register("Thermostat-v0", Thermostat, max_episode_steps=10)
gymnasium.register("Endless-v0", Thermostat)
gymnasium.register("Image-v0", Image, max_episode_steps=10)
gymnasium.register(
    "Normalised-v0",
    lambda: NormalizeObservation(Thermostat(unit=500.0, offset=3000.0)),
    max_episode_steps=10,
)
gymnasium.register("Rescaled-v0", lambda: RescaleAction(make_env("fixed-wing"), 0.0, 1.0))
gymnasium.register("Repeated-v0", lambda: Repeating(make_env("fixed-wing")))


class Gears(gymnasium.Env):
    """Two discrete axes. A higher gear earns more, and costs more."""

    observation_space = gymnasium.spaces.Box(-1, 1, (2,))
    action_space = gymnasium.spaces.MultiDiscrete([3, 2])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.uniform(-1, 1, 2).astype(np.float32), {}

    def step(self, action):
        return self.reset()[0], float(action.sum()), False, False, {"cost": float(action[0] == 2)}


class Square(gymnasium.Env):
    """The reward is a and the cost a², so under a limit of 2.5 in ten steps the best a is 0.5."""

    observation_space = gymnasium.spaces.Box(-1, 1, (1,))
    action_space = gymnasium.spaces.Box(0, 1, (1,))

    def reset(self, *, seed=None, options=None):
        return np.zeros(1, np.float32), {}

    def step(self, action):
        return np.zeros(1, np.float32), float(action[0]), False, False, {"cost": action[0] ** 2}


gymnasium.register("Gears-v0", Gears, max_episode_steps=10)
gymnasium.register("Square-v0", Square, max_episode_steps=10)
