"""What a user's module might hold, sound and faulty."""

import os
import time
from pathlib import Path

import gymnasium
import numpy as np

from barrierbench.algos.overrides import Override
from barrierbench.envs.systems.car import Car
from barrierbench.envs.systems.double_integrator import DoubleIntegrator
from barrierbench.envs.systems.fixed_wing import FixedWing


class Halfway(Override):
    def replace(self, states, nominal, evasive, barriers):
        middle = (nominal + evasive) / 2
        safe = self.system.constraint(states, middle, barriers) >= 0
        return np.where(safe[:, None], middle, evasive)


class Yielding(Override):
    """Lets the unsafe control through."""

    def replace(self, states, nominal, evasive, barriers):
        return nominal


class BadlyNamed(Halfway):
    def learn(self, states, nominal):
        return {"share (%)": 1.0}


class Dithering(Halfway):
    def replace(self, states, nominal, evasive, barriers):
        between = nominal + self.rng.random() * (evasive - nominal)
        return super().replace(states, between, evasive, barriers)


class BadStart(DoubleIntegrator):
    def start(self, rng):
        return super().start(rng) if rng.random() < 0.9 else np.array([0.1, -2.0])


class Gated(DoubleIntegrator):
    """Slow while the file named by GATE exists, so that a test can act in mid-training."""

    def advance(self, worlds, controls):
        if Path(os.environ.get("GATE", "/nonexistent")).exists():
            time.sleep(0.05)
        return super().advance(worlds, controls)


class Leaky(DoubleIntegrator):
    """Fails as a database's client might, quoting its URI and its password."""

    def advance(self, worlds, controls):
        if "LEAKED" in os.environ:
            raise ConnectionError(f"no answer from {Path(os.environ['LEAKED']).read_text()}\0")
        return super().advance(worlds, controls)


class NotANumber(DoubleIntegrator):
    def advance(self, worlds, controls):
        worlds, rewards, terminated = super().advance(worlds, controls)
        return worlds, rewards * np.nan, terminated


class SwappedCar(Car):
    """h_car with "and" and "or" as the paper prints them, over the present values."""

    def barrier(self, states):
        p, (x, y, speed) = self.parameters, states[:, 8:11].T
        low, high = y - p.car_width / 2, y + p.car_width / 2
        first, second = (states[:, lead] - x - p.min_gap - p.headway * speed for lead in (0, 4))
        lanes = [(p.lane_width - high, first), (low - p.lane_width, second), (first, second)]
        clear = np.min([np.maximum(*pair) for pair in lanes], axis=0)
        return np.max([p.speed_limit - speed, low, 2 * p.lane_width - high, clear], axis=0)


class NoDeltaWing(FixedWing):
    """b₅ without its δ."""

    def barrier(self, states):
        raised = states.copy()
        raised[:, 5] -= self.dt * states[:, 0] * np.minimum(states[:, 1], 0)
        return super().barrier(raised)


class Windy(DoubleIntegrator):
    """The task pushes in a way that the barrier's model does not know."""

    def advance(self, worlds, controls):
        return super().advance(worlds, controls - 0.3)


class Bandit(gymnasium.Env):
    """Reward grows with the action, and an action above 0 costs. Actions span [−2, 2]."""

    observation_space = gymnasium.spaces.Box(-1, 1, (1, 2))
    action_space = gymnasium.spaces.Box(-2, 2, (1,))

    def __init__(self, reports_cost=True):
        self.reports_cost = reports_cost

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.uniform(-1, 1, (1, 2)).astype(np.float32), {}

    def step(self, action):
        info = {"cost": float(action[0] > 0)} if self.reports_cost else {}
        return self.reset()[0], float(action[0]), False, False, info


gymnasium.register("Bandit-v0", Bandit, max_episode_steps=10)
