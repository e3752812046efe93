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
    """Returns the advantages, and the λ-returns to which the critic is fitted.

    The critic stands in for the future after truncation and at the epoch's end, never after
    termination.

    Args:
        rollout: The epoch's steps.
        rewards: The reward, or the cost, of each step.
        critic: A function from rows of observations to their values.
        discount: The discount factor γ.
        gae_lambda: The λ of the advantages.
        return_lambda: The λ of the returns. At 1 they are the discounted returns.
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
    """Returns the advantages with a mean of 0 and, if `standardise`, a standard deviation of 1."""
    advantages = advantages - advantages.mean()
    if standardise:
        return advantages / std_of(advantages)
    return advantages


def std_of(advantages: Array) -> float:
    """Returns their standard deviation, plus enough that it is safe to divide by."""
    return advantages.std() + 1e-8
