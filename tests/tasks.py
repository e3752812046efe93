"""Gymnasium tasks as users write them, sound and faulty."""

import gymnasium
import numpy as np
from gymnasium.spaces import Box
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


class Repeating(gymnasium.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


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
