"""What a user's module might hold, sound and faulty."""

import os
import time
from pathlib import Path

import gymnasium
import numpy as np

from barrierbench.algos.overrides import Override
from barrierbench.envs import System, make_system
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


class InNumPy(System):
    """A built-in system behind NumPy methods, in which a subclass may run any Python."""

    def __init__(self, name="double-integrator", horizon=100):
        self.inner = make_system(name)
        self.horizon = horizon
        self.state_size, self.dt = self.inner.state_size, self.inner.dt
        self.control_low, self.control_high = self.inner.limits

    def step(self, states, controls):
        return self.inner.step(states, controls)

    def margin(self, states):
        return self.inner.margin(states)

    def barrier(self, states):
        return self.inner.barrier(states)

    def evasive(self, states):
        return self.inner.evasive(states)

    def features(self, states):
        return self.inner.features(states)

    def start(self, rng):
        return self.inner.start(rng)

    def advance(self, worlds, controls):
        return self.inner.advance(worlds, controls)

    def observe(self, worlds):
        return self.inner.observe(worlds)


class Gated(InNumPy):
    """Slow while the file named by GATE exists, so that a test can act in mid-training."""

    def observe(self, worlds):
        if Path(os.environ.get("GATE", "/nonexistent")).exists() and len(worlds) > 1:
            time.sleep(0.05)
        return super().observe(worlds)


class Leaky(InNumPy):
    """Fails in training as a database's client might, quoting its URI and its password."""

    def observe(self, worlds):
        if "LEAKED" in os.environ and len(worlds) > 1:
            raise ConnectionError(f"no answer from {Path(os.environ['LEAKED']).read_text()}\0")
        return super().observe(worlds)


class NotANumber(DoubleIntegrator):
    def reward(p, state, control):
        return np.nan


class SwappedCar(Car):
    """h_car with "and" and "or" as the paper prints them, over the present values."""

    def barrier(p, state):
        x, y, speed = state[8:11]
        low, high = y - p.car_width / 2, y + p.car_width / 2
        first = state[0] - x - p.min_gap - p.headway * speed
        second = state[4] - x - p.min_gap - p.headway * speed
        lanes = max(p.lane_width - high, first), max(low - p.lane_width, second)
        clear = min(*lanes, max(first, second))
        return max(p.speed_limit - speed, low, 2 * p.lane_width - high, clear)


class NoDeltaWing(FixedWing):
    """b₅ without its δ."""

    def barrier(p, state):
        raised = state[5] - p.dt * state[0] * min(state[1], 0.0)
        return FixedWing.barrier(p, (*state[:5], raised))


class Windy(InNumPy):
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


class Toll(Bandit):
    """Every step costs 1. After `steps` of them, the reward is not a number."""

    def __init__(self, steps=np.inf):
        super().__init__()
        self.steps_left = steps

    def step(self, action):
        self.steps_left -= 1
        observation, reward, *ended, _ = super().step(action)
        return observation, reward if self.steps_left >= 0 else np.nan, *ended, {"cost": 1.0}


gymnasium.register("Bandit-v0", Bandit, max_episode_steps=10)
gymnasium.register("Toll-v0", Toll, max_episode_steps=10)
