"""The cost critic that the constrained learners add."""

from typing import Any, NamedTuple

import numpy as np
import torch

from ...envs.system import Array
from ..networks.modules import Critic
from ..rllib.module import ActorCritic
from ..rllib.rollout import Rollout
from ..settings import ConstrainedSettings, PenaltySettings
from .advantages import centred, std_of
from .base import CriticLearner, Metrics
from .trpo import TRPO, TRPOLearner

_SMALLEST_LOG_STD = -4.0
"""σ is then about a hundredth of an action's range."""


class ConstrainedModule(ActorCritic):
    """A policy and its critic, with one more critic for each cost."""

    def setup(self) -> None:
        super().setup()
        limits = self.settings.cost_limit
        if isinstance(limits, dict):
            # With a prefix, since a cost may be named like one of torch's attributes.
            critics = {f"of_{name}": self.new_critic() for name in sorted(limits)}
            self.cost_critics = torch.nn.ModuleDict(critics)
        else:
            self.cost_critic = self.new_critic()


class Constraint(NamedTuple):
    """One cost over an epoch, with its limit and its critic."""

    name: str
    """Empty for a single cost."""
    limit: float
    critic: Critic
    costs: Array
    episode_costs: Array


class CostLearner(CriticLearner):
    """A learner whose module is a `ConstrainedModule`."""

    def update(self, **kwargs: Any) -> Metrics:
        metrics = super().update(**kwargs)
        if self.is_scale_free:
            # A cost often sets in at a threshold. With next to no noise, one update can carry all
            # actions across it, and no sample then shows the way back.
            smallest = min(_SMALLEST_LOG_STD, self.settings.initial_log_std)
            log_std = self.networks.policy.log_std_array()
            np.maximum(log_std, smallest, out=log_std)
        return metrics

    def constraints(self, rollout: Rollout) -> list[Constraint]:
        """Returns the epoch's one cost, or each of its named costs."""
        limits = self.settings.cost_limit
        networks = self.networks
        if not isinstance(limits, dict):
            return [
                Constraint("", limits, networks.cost_critic, rollout.costs, rollout.episode_costs)
            ]
        return [
            Constraint(
                name=name,
                limit=limits[name],
                critic=networks.cost_critics[f"of_{name}"],
                costs=rollout.named_costs[:, column],
                episode_costs=rollout.episode_named_costs[:, column],
            )
            for column, name in enumerate(sorted(limits))
        ]

    def evaluate_cost(self, rollout: Rollout, of: Constraint | None = None) -> tuple[Array, Array]:
        """Returns the centred cost advantages and the discounted cost returns, and fits the critic.

        Args:
            rollout: The epoch's steps.
            of: One of `constraints`. It is needed only where there are several costs.
        """
        settings = self.settings
        if of is None:
            (of,) = self.constraints(rollout)
        advantages, returns = self.evaluate(of.critic, rollout, of.costs)
        advantages = centred(advantages, settings.standardise_cost_advantages)

        if isinstance(settings, PenaltySettings) and settings.shared_advantage_scale:
            return advantages / self._advantage_scale, returns
        if self.is_scale_free:
            # Both advantages then have one size, in any units and however small σ becomes.
            advantages = advantages / std_of(advantages)
            if not self.settings.standardise_advantages:
                advantages = advantages * self._advantage_scale
        return advantages, returns

    def observed_cost(self, rollout: Rollout, of: Constraint | None = None) -> float | None:
        """Returns the episode cost that a multiplier follows, or None if nothing new is known.

        Args:
            rollout: The epoch's steps.
            of: One of `constraints`. It is needed only where there are several costs.
        """
        if of is None:
            (of,) = self.constraints(rollout)
        if self.is_scale_free:
            length = self._episode_length(rollout)
            # The total of an episode that spans several epochs comes several updates too late, and
            # the multiplier would swing. This epoch's cost per step is that of the present policy.
            if length > len(of.costs) / self.settings.environments:
                return float(of.costs.mean()) * length
        return rollout.episode_mean(of.episode_costs)

    def _episode_length(self, rollout: Rollout) -> float:
        """Returns the latest mean length of an episode, or how long the present ones have run."""
        length = rollout.episode_mean(rollout.episode_lengths)
        if length is None:
            so_far = rollout.episode_lengths[-self.settings.environments :].mean()
            length = max(float(so_far), self.variables.get("episode_length", 0.0))
        self.variables["episode_length"] = length
        return length

    def episode_cost(self, rollout: Rollout) -> float:
        """Returns `observed_cost`, or its latest value if nothing new is known."""
        cost = self.observed_cost(rollout)
        if cost is not None:
            self.variables["episode_cost"] = cost
        return self.variables.get("episode_cost", 0.0)


class ConstrainedLearner(CostLearner, TRPOLearner):
    pass


class Constrained(TRPO):
    """The base of TRPO's variants that have a cost critic."""

    module_class = ConstrainedModule
    settings_model = ConstrainedSettings
