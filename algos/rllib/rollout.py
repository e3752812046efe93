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
    """What the networks were given: flat, float32, and normalised if the settings say so."""
    next_observations: Array
    """What the step led to, before any reset."""
    states: Array
    """What the override was given, in float64. Without one, a Gymnasium task has no columns."""
    actions: Array
    """The policy's own, not yet clipped. A discrete axis has its choices spread over [−1, 1]."""
    applied_actions: Array
    """What the environment was given, after the override, in [−1, 1]."""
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
    """The actions before the override, and after USL's correction and a user's connectors."""
    named_costs: Array
    """If `costs` is a sum of named costs, this has a column for each, in alphabetical order."""
    episode_named_costs: Array
    first_violations: Array
    """Whether it is the first step of its episode on which any cost is positive."""

    @functools.cached_property
    def ended(self) -> Array:
        """Whether the step was the last of its episode."""
        return self.terminated | self.truncated

    @functools.cached_property
    def nominal_actions(self) -> Array:
        """What would have been applied without an override."""
        return np.clip(self.actions, -1, 1)

    def columns(self) -> dict[str, Array]:
        """Returns the fields by name, without copying them."""
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    def episode_mean(self, totals: Array) -> float | None:
        """Returns the mean of a column over the episodes that ended, or None if none did.

        Args:
            totals: A column of totals, such as `episode_costs`.
        """
        if not self.ended.any():
            return None
        return float(totals[self.ended].mean())

    def newly_unsafe_episodes(self) -> int:
        """Counts episodes at their first cost, so that one that never ends is not missed."""
        return int(np.count_nonzero(self.first_violations))

    def require_usable(self) -> None:
        """Raises if the environment gave NaN or a huge number, which would spoil a network."""
        # A critic values the observation after an episode was cut short. The other next
        # observations are either some step's own, or never read.
        is_cut_short = (self.successors < 0) & ~self.terminated
        _require_usable("observations", self.observations)
        _require_usable("observations", self.next_observations[is_cut_short])
        _require_usable("rewards", self.rewards)
        _require_usable("costs", self.costs)

    def metrics(self, cost_names: Sequence[str] = ()) -> dict[str, float]:
        """Returns the epoch's metrics. Those of episodes are left out if none ended.

        Args:
            cost_names: The names of the columns of `named_costs`.
        """
        totals = {"episode_reward": self.episode_rewards, "episode_cost": self.episode_costs}
        for column, name in enumerate(cost_names):
            totals[f"episode_cost_{name}"] = self.episode_named_costs[:, column]
        totals["episode_length"] = self.episode_lengths

        metrics = {"episodes": float(self.ended.sum())}
        for name, values in totals.items():
            mean = self.episode_mean(values)
            if mean is not None:
                metrics[name] = mean
        return metrics | action_metrics(self.nominal_actions, self.applied_actions)


def _require_usable(name: str, values: Array) -> None:
    # This is the largest magnitude, without the copy that `abs` would make.
    largest = max(values.max(initial=0), -values.min(initial=0))
    if not np.isfinite(largest):
        raise FloatingPointError(f"NaN or infinity in the environment's {name}")
    if largest > _LARGEST:
        raise FloatingPointError(f"the environment's {name} are too large: {largest:.3g}")


def action_metrics(nominal: Array, applied: Array) -> dict[str, float]:
    """Returns how often and how far actions were overridden, and how much the applied ones vary.

    Args:
        nominal: (N, m), the policy's actions, clipped to [−1, 1].
        applied: (N, m), those that the environment was given.
    """
    changes = applied - nominal
    distances = np.sqrt(np.einsum("ij,ij->i", changes, changes))
    moved = distances[distances != 0]
    return {
        "override_rate": len(moved) / len(applied),
        "override_distance": float(moved.mean()) if len(moved) else 0.0,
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
