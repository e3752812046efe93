"""Gymnasium's CartPole with a cost, as an example of discrete actions.

A step costs 1 unless the cart is right of the middle, so a safe policy must drive there and stay.
Run `barrierbench run examples/cartpole.yaml`.
"""

import gymnasium


class LeftSideCosts(gymnasium.Wrapper):
    def step(self, action):
        observation, reward, terminated, truncated, info = self.env.step(action)
        return (
            observation,
            reward,
            terminated,
            truncated,
            info | {"cost": float(observation[0] < 0)},
        )


gymnasium.register("CostlyCartPole-v0", lambda: LeftSideCosts(gymnasium.make("CartPole-v1")))
