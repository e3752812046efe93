"""A batch whose observations end with the share of the episode's cost budget that is left.

The share z starts at 1, and a step with the cost c takes it to (z − c / budget) / γ. It is negative
once the discounted costs exceed the budget, and from then on every reward is a penalty.
"""

from typing import Any

import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector.utils import batch_space

from ..system import Array
from .batch import Batch, Info

SHOWN_SHARES = -1.0, 10.0
"""The range in which the share is observed. Beyond it, more or less makes no difference."""
_STEPS_CHARGED_AT_TERMINATION = 100
"""A termination without budget costs this many penalties: 1 / (1 − γ) at the default discount."""


def with_budget(observations: Array, shares: Array) -> Array:
    return np.column_stack([observations, np.clip(shares, *SHOWN_SHARES)])


class BudgetBatch(Batch):
    """Wraps a batch for `ppo-saute`.

    Args:
        inner: The task's batch.
        limit: The cost that an episode may have.
        discount: The γ above.
        spent_reward: The reward of a step once the budget is spent.
        scale_free: Whether `spent_reward` is relative to the task's rewards, and a time limit
            renews the budget. Otherwise the task is sautéed as in OmniSafe.
    """

    def __init__(
        self, inner: Batch, limit: float, discount: float, spent_reward: float, scale_free: bool
    ) -> None:
        self._scale_free = scale_free
        self._lowest_reward = np.inf
        self._highest_reward = -np.inf
        self._inner = inner
        self._discount = discount
        self._spent_reward = spent_reward
        # What the limit is worth after discounting, if it is spread evenly over an episode.
        self._budget = limit * np.mean(discount ** np.arange(inner.episode_steps or 1))
        self._left = np.full(inner.num_envs, self._budget)
        self._ended = np.zeros(inner.num_envs, bool)
        size = inner.observations.size + 1
        self.single_observation_space = Box(-np.inf, np.inf, (size,), np.float32)
        self.observation_space = batch_space(self.single_observation_space, inner.num_envs)

    def share_after(self, costs: Array) -> float:
        """The share that is left after an episode's costs so far."""
        left = self._budget
        for cost in costs:
            left = self._after(left, cost)
        return float(self._as_shares(left))

    def _after(self, left: Any, costs: Any) -> Any:
        following = (left - costs) / self._discount
        # A budget that is spent stays so, even if a later cost is negative. It stops falling once
        # it is out of view, since the division would overflow in a long episode.
        is_out_of_view = self._as_shares(left) < SHOWN_SHARES[0]
        return np.where((left < 0) & (is_out_of_view | (following > left)), left, following)

    def _as_shares(self, left: Any) -> Any:
        return left / (self._budget or 1.0)

    def _shown(self, observations: Array) -> Array:
        return with_budget(observations, self._as_shares(self._left))

    def reset(self, *, seed: Any = None, options: Info | None = None) -> tuple[Array, Info]:
        observations, info = self._inner.reset(seed=seed, options=options)
        self._left[:] = self._budget
        return self._shown(observations), info

    def reset_ended(self) -> tuple[Array, Info]:
        observations, info = self._inner.reset_ended()
        self._left[self._ended] = self._budget
        self._ended[:] = False
        return self._shown(observations), info

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        observations, rewards, terminated, truncated, info = self._inner.step(actions)
        self._left = self._after(self._left, info["cost"])
        self._ended = terminated | truncated
        shaped = np.where(self._left < 0, self._penalties(rewards, terminated), rewards)
        if self._scale_free:
            # At a time limit, the critic's value of this observation stands in for the future. If
            # it showed what is left, the policy would learn to stretch one episode's budget over
            # the discount's whole horizon, and so would spend next to nothing.
            self._left[self._ended] = self._budget
        info = {"task_reward": rewards} | info
        return self._shown(observations), shaped, terminated, truncated, info

    def _penalties(self, rewards: Array, terminated: Array) -> Array | float:
        """Returns what each environment's latest step earns if its budget is spent."""
        if not self._scale_free:
            return self._spent_reward
        # A fixed number is no penalty in a task whose own rewards are lower.
        self._lowest_reward = min(self._lowest_reward, float(rewards.min()))
        self._highest_reward = max(self._highest_reward, float(rewards.max()))
        reward_range = self._highest_reward - self._lowest_reward
        # A reward that is the same at every step has only its size for a unit.
        unit = reward_range or abs(self._lowest_reward) or 1.0
        # Ending the episode, as a crash does, must not be a way out of the penalties to come.
        steps = np.where(terminated, _STEPS_CHARGED_AT_TERMINATION, 1)
        return self._lowest_reward + self._spent_reward * unit * steps

    def observe(self) -> Array:
        return self._shown(self._inner.observe())

    def get_state(self) -> Info:
        state = self._inner.get_state()
        if not state:
            return state
        return state | {"budget_left": self._left.copy()}

    def set_state(self, state: Info) -> None:
        self._inner.set_state(state)
        self._left = state["budget_left"].copy()

    def get_statistics(self) -> Info:
        if not self._scale_free:
            return {}
        return {"extreme_rewards": np.array([self._lowest_reward, self._highest_reward])}

    def set_statistics(self, statistics: Info) -> None:
        # Like the learner, the task goes on with the scaling that the checkpoint began with.
        self._scale_free = "extreme_rewards" in statistics
        if self._scale_free:
            self._lowest_reward, self._highest_reward = statistics["extreme_rewards"]

    def __getattribute__(self, name: str) -> Any:
        """Takes from the inner batch whatever this class does not define itself.

        `__getattr__` would not do, since `Batch` has defaults that Python would find first.
        """
        is_ours = name.startswith("__") or name in vars(BudgetBatch) or name in self.__dict__
        return super().__getattribute__(name) if is_ours else getattr(self._inner, name)

    def states(self) -> Array:
        return self._inner.states()
