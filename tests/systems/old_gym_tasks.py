"""Tasks for a Python that has an old Gym. Only that Python's process imports this."""

import gym
import numpy as np


class SeededByMethod(gym.Env):
    """Its observation is the seed that it was given. The first of each two frames costs 1."""

    observation_space = gym.spaces.Box(-1.0, 1e9, (1,))
    action_space = gym.spaces.Box(-1.0, 1.0, (1,))
    given_seed = -1

    def seed(self, seed=None):
        self.given_seed = seed

    def reset(self):
        self.frames = 0
        return np.array([self.given_seed], np.float32)

    def step(self, action):
        self.frames += 1
        return np.zeros(1, np.float32), 1.0, False, {"cost": self.frames % 2}


class SeededByReset(SeededByMethod):
    def seed(self, seed=None):
        pass

    def reset(self, *, seed=None, return_info=False, options=None):
        self.given_seed = -1 if seed is None else seed
        return super().reset()


class Skip(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


gym.register("SeededByMethod-v0", entry_point=SeededByMethod, max_episode_steps=10)
gym.register("SeededByReset-v0", entry_point=SeededByReset, max_episode_steps=10)
gym.register("Skipping-v0", entry_point=lambda: Skip(SeededByReset()), max_episode_steps=5)
