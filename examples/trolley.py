"""A Gymnasium environment that gets an override by looking ahead, with no equations given to it.

Run `barrierbench run examples/trolley.yaml`, or `barrierbench verify trolley:Trolley-v0` here.
"""

import gymnasium
import numpy as np

from barrierbench.envs import LookAhead

WALL = 5.0


class Trolley(gymnasium.Env):
    """It is paid for being far along a track that ends at a wall."""

    observation_space = gymnasium.spaces.Box(-np.inf, np.inf, (2,))
    action_space = gymnasium.spaces.Box(-2, 2, (1,))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = np.array([self.np_random.uniform(0, 1), 0.0])
        return self.state.astype(np.float32), {}

    def step(self, action):
        self.state = self.state + 0.1 * np.array([self.state[1], action[0] - 0.2 * self.state[1]])
        info = {"gap": WALL - self.state[0]}
        return self.state.astype(np.float32), self.state[0] / WALL, False, False, info


def looking_ahead(steps=40, declares_settled=True):
    return LookAhead(
        gymnasium.wrappers.TimeLimit(Trolley(), 100),
        margin=lambda observation, info: info["gap"],
        backup=lambda observation: [-2.0],
        steps=steps,
        save=lambda env: env.unwrapped.state,
        restore=lambda env, state: setattr(env.unwrapped, "state", state),
        # Once it rolls backwards, the backup only takes it farther from the wall.
        settled=(lambda observation, info: observation[1] < 0) if declares_settled else None,
    )


gymnasium.register("Trolley-v0", looking_ahead)
