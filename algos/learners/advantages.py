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
    is_last = rollout.successors < 0
    is_cut_short = is_last & ~rollout.terminated
    next_values = np.where(is_last, 0.0, values[rollout.successors])
    next_values[is_cut_short] = critic(rollout.next_observations[is_cut_short])
    td_errors = rewards + discount * next_values - values
    advantages = discounted_sums(td_errors, rollout.successors, discount * gae_lambda)
    returns = values + discounted_sums(td_errors, rollout.successors, discount * return_lambda)
    return advantages, returns


def centred(advantages: Array, standardise: bool) -> Array:
    advantages = advantages - advantages.mean()
    return advantages / std_of(advantages) if standardise else advantages


def std_of(advantages: Array) -> float:
    return advantages.std() + 1e-8
