"""Tasks that run both in our Python and in another. Episodes have ten frames.

The module imports little, so that a new process loads it quickly, and it has no `make`.
"""

import random

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.wrappers import NormalizeReward, OrderEnforcing, TransformReward


class EveryOther(gymnasium.Env):
    """Pays 1 for each frame. The first of each two costs `price`, unless that is None."""

    observation_space = Box(-np.inf, np.inf, (1,))
    action_space = Box(-1, 1, (1,))

    def __init__(self, price=1.0):
        self.price = price

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.frames = 0
        return self.observe(), {}

    def step(self, action):
        self.frames += 1
        info = {} if self.price is None else {"cost": self.price * (self.frames % 2)}
        return self.observe(), 1.0, False, self.frames == 10, info

    def observe(self):
        return np.array([self.frames], np.float32)


class SixValues(EveryOther):
    def step(self, action):
        observation, reward, terminated, truncated, info = super().step(action)
        return observation, reward, info["cost"], terminated, truncated, {}


class Skip(gymnasium.Wrapper):
    """Takes two frames, and passes on the last one's reward and cost."""

    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class AddCost(gymnasium.Wrapper):
    """Adds 2 to the cost of the first of each two frames."""

    def step(self, action):
        *outcome, info = self.env.step(action)
        return *outcome, {"cost": info.get("cost", 0) + 2 * (self.unwrapped.frames % 2)}


class AddCostAndPay(AddCost):
    def step(self, action):
        observation, _, *others = super().step(action)
        return observation, 3.0, *others


class NeedsSix(gymnasium.Wrapper):
    """Safety-Gymnasium's time limit is such a wrapper, around an `OrderEnforcing`."""

    def step(self, action):
        observation, reward, cost, *others = self.env.step(action)
        assert len(others) == 3
        return observation, reward, cost, *others


WRAPPERS = {
    "order": OrderEnforcing,
    "needs six": NeedsSix,
    "skip": Skip,
    "add cost": AddCost,
    "add cost and pay": AddCostAndPay,
    "normalise": NormalizeReward,
    "scale": lambda env: TransformReward(env, lambda reward: reward / 10),
}


def wrapped(wrappers, price=1.0, six_values=False):
    """The wrappers are named from the inside out."""
    env = SixValues(price) if six_values else EveryOther(price)
    for name in wrappers:
        env = WRAPPERS[name](env)
    return env


ENGINE = {"heat": 0.0, "target": 0.0}


class Oven(EveryOther):
    """Like a native library, it has one simulation in a process. Two frames of ten are too hot."""

    def __init__(self, kind="heat"):
        self.kind = kind

    def reset(self, *, seed=None, options=None):
        outcome = super().reset(seed=seed)
        ENGINE.update(heat=0.0, target=self.np_random.random())
        return outcome

    def step(self, action):
        self.frames += 1
        ENGINE["heat"] += 1
        if self.kind == "target":
            return self.observe(), ENGINE["target"], False, False, {"cost": 0.0}
        if self.kind == "raises" and ENGINE["heat"] != self.frames:
            raise RuntimeError("out of step")
        reward = np.random.default_rng().random() if self.kind == "noisy" else 1.0
        return self.observe(), reward, False, False, {"cost": float(ENGINE["heat"] > 8)}


GENERATOR = np.random.default_rng(0)
RESEEDED = random.Random(0)


class Dice(EveryOther):
    """Its copies share nothing but a source of random numbers."""

    def __init__(self, source):
        self.source = source

    def reset(self, *, seed=None, options=None):
        global GENERATOR
        if self.source == "seeded numpy":
            np.random.seed(seed)  # noqa: NPY002
        elif self.source == "new in the module":
            GENERATOR = np.random.default_rng(seed)
        elif self.source == "seeded in the module":
            RESEEDED.seed(seed)
        self.coin = np.random.default_rng().integers(2)
        return super().reset(seed=seed)

    def step(self, action):
        self.frames += 1
        sources = {
            "numpy": np.random.uniform,
            "seeded numpy": np.random.uniform,
            "python": random.random,
            "module": GENERATOR.random,
            "new in the module": GENERATOR.random,
            "seeded in the module": RESEEDED.random,
            "space": lambda: self.action_space.sample()[0],
            "unseeded coin": lambda: self.coin,
            "hash": lambda: hash("room") % 1_000_003,
        }
        return self.observe(), float(sources[self.source]()), False, False, {"cost": 0.0}


gymnasium.register("Wrapped-v0", wrapped, max_episode_steps=10)
gymnasium.register("SharedOven-v0", Oven, max_episode_steps=10)
gymnasium.register("Dice-v0", Dice, max_episode_steps=10)
