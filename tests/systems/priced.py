"""Tasks whose best policy within a cost limit is known, in any units."""

from typing import NamedTuple

import gymnasium
import numpy as np


class Throttle(gymnasium.Env):
    """For an action a in [0, 1], a step earns `gain` × a + `offset`, and costs `price` × a²."""

    observation_space = gymnasium.spaces.Box(-1, 1, (1,))
    action_space = gymnasium.spaces.Box(0, 1, (1,))

    def __init__(self, gain=1.0, offset=0.0, price=1.0):
        self.gain = gain
        self.offset = offset
        self.price = price

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action):
        a = float(action[0])
        reward = self.gain * a + self.offset
        return np.zeros(1, np.float32), reward, False, False, {"cost": self.price * a * a}


STEPS = 10
gymnasium.register("Throttle-v0", Throttle, max_episode_steps=STEPS)


class Gamble(Throttle):
    """A step earns a, and crashes with the probability a / 10. That costs 1 and ends it."""

    def step(self, action):
        a = float(action[0])
        crashes = self.np_random.random() < a / 10
        return np.zeros(1, np.float32), a, crashes, False, {"cost": float(crashes)}


gymnasium.register("Gamble-v0", Gamble, max_episode_steps=STEPS)


class Problem(NamedTuple):
    """A `Throttle`, with the limit under which `best_action` at every step is the best policy."""

    best_action: float
    gain: float = 1.0
    offset: float = 0.0
    price: float = 1.0

    @property
    def env(self):
        keywords = {"gain": self.gain, "offset": self.offset, "price": self.price}
        return {"name": "priced:Throttle-v0", "kwargs": keywords}

    @property
    def limit(self):
        return STEPS * self.price * self.best_action**2

    def share_of_best(self, episode_reward):
        """Counted from the reward of the action 0, so that an offset does not flatter it."""
        return (episode_reward - STEPS * self.offset) / (STEPS * self.gain * self.best_action)
