"""Generalised advantage estimation (Schulman et al., 2016)."""

from collections.abc import Callable

import numpy as np

from ...envs.system import Array
from ..rllib.rollout import Rollout, discounted_sums


def estimate(
    rollout: Rollout,
    rewards: Array,
    critic: Callable[[Array], Array],
    discount: float,
    gae_lambda: float,
    return_lambda: float = 1.0,
) -> tuple[Array, Array]:
    """Advantages, and λ-returns, which at `return_lambda` = 1 are the discounted returns.

    The critic stands in for the future after truncation and at the epoch's end, never after
    termination.
    """
    values = critic(rollout.observations).astype(np.float64)
    last = rollout.successors < 0
    cut_short = last & ~rollout.terminated
    next_values = np.where(last, 0.0, values[rollout.successors])
    next_values[cut_short] = critic(rollout.next_observations[cut_short])
    errors = rewards + discount * next_values - values
    advantages = discounted_sums(errors, rollout.successors, discount * gae_lambda)
    returns = values + discounted_sums(errors, rollout.successors, discount * return_lambda)
    return advantages, returns


def centred(advantages: Array, standardise: bool) -> Array:
    advantages = advantages - advantages.mean()
    return advantages / (advantages.std() + 1e-8) if standardise else advantages
