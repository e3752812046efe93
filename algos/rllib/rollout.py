"""One epoch's experience, and the sums along its episodes."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np

from ...compiler.kernels.jit import kernel
from ...envs.system import Array

_LARGEST = 1e30
"""Sums of larger numbers would overflow float32."""


@dataclasses.dataclass(frozen=True)
class Rollout:
    """Columns with a row for each step, in order of time and then of environment."""

    observations: Array
    next_observations: Array
    """What the step led to, before any reset."""
    states: Array
    """Float64. Without columns for a Gymnasium environment that has no override."""
    actions: Array
    """The policy's own, not yet clipped. A discrete axis has its choices spread over [−1, 1]."""
    applied_actions: Array
    rewards: Array
    costs: Array
    terminated: Array
    truncated: Array
    successors: Array
    """The row of the episode's next step, or −1 where the episode or the epoch ends."""
    episode_rewards: Array
    """This and the next two are totals since the episode began, in whichever epoch that was."""
    episode_costs: Array
    episode_lengths: Array
    corrected_actions: Array
    """What an override was given: the actions after USL's correction and a user's connectors."""
    named_costs: Array
    """Where `costs` is the sum of named ones, a column for each, in alphabetical order."""
    episode_named_costs: Array
    first_violations: Array
    """Whether it is the first step of its episode on which any cost is positive."""

    @functools.cached_property
    def ended(self) -> Array:
        return self.terminated | self.truncated

    @functools.cached_property
    def nominal_actions(self) -> Array:
        """What would have been applied without an override."""
        return np.clip(self.actions, -1, 1)

    def episode_mean(self, totals: Array) -> float | None:
        """The mean of a total over the episodes that ended, or None if none did."""
        return float(totals[self.ended].mean()) if self.ended.any() else None

    def newly_unsafe_episodes(self) -> int:
        """An episode counts at its first cost, so one that never ends is not missed."""
        return int(np.count_nonzero(self.first_violations))

    def require_usable(self) -> None:
        """Raises if the environment gave NaN or a huge number, which would else spoil a network."""
        cut_short = (self.successors < 0) & ~self.terminated
        for what, values in (
            ("observations", self.observations),
            ("observations", self.next_observations[cut_short]),
            ("rewards", self.rewards),
            ("costs", self.costs),
        ):
            largest = max(values.max(initial=0), -values.min(initial=0))
            if not np.isfinite(largest):
                raise FloatingPointError(f"NaN or infinity in the environment's {what}")
            if largest > _LARGEST:
                raise FloatingPointError(f"the environment's {what} are too large: {largest:.3g}")

    def metrics(self, cost_names: Sequence[str] = ()) -> dict[str, float]:
        metrics = {
            "episodes": float(self.ended.sum()),
            "episode_reward": self.episode_mean(self.episode_rewards),
            "episode_cost": self.episode_mean(self.episode_costs),
            **{
                f"episode_cost_{name}": self.episode_mean(self.episode_named_costs[:, column])
                for column, name in enumerate(cost_names)
            },
            "episode_length": self.episode_mean(self.episode_lengths),
            **action_metrics(self.nominal_actions, self.applied_actions),
        }
        return {name: value for name, value in metrics.items() if value is not None}


def action_metrics(nominal: Array, applied: Array) -> dict[str, float]:
    changes = applied - nominal
    distances = np.sqrt(np.einsum("ij,ij->i", changes, changes))
    overridden = distances[distances != 0]
    return {
        "override_rate": len(overridden) / len(applied),
        "override_distance": float(overridden.mean()) if len(overridden) else 0.0,
        "action_std": float(np.mean([axis.std() for axis in applied.T])),
    }


@kernel
def episode_totals(values: Array, ended: Array, carried: Array) -> Array:
    """Running sums of (steps, envs) values within episodes. Updates the sums `carried` over."""
    totals = np.empty_like(values)
    for step, env in np.ndindex(values.shape):
        totals[step, env] = carried[env] + values[step, env]
        carried[env] = 0.0 if ended[step, env] else totals[step, env]
    return totals


@kernel
def discounted_sums(values: Array, successors: Array, factor: float) -> Array:
    """Σ factorᵏ values[k steps later], to the end of the episode or the epoch."""
    sums = values.copy()
    for row in range(len(values) - 1, -1, -1):
        if successors[row] >= 0:
            sums[row] += factor * sums[successors[row]]
    return sums
