"""The cost critic that the constrained learners add."""

from typing import NamedTuple

import torch

from ...envs.system import Array
from ..networks.modules import Critic
from ..rllib.module import ActorCritic
from ..rllib.rollout import Rollout
from ..settings import ConstrainedSettings
from .advantages import centred
from .base import CriticLearner
from .trpo import TRPO, TRPOLearner


class ConstrainedModule(ActorCritic):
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
    def constraints(self, rollout: Rollout) -> list[Constraint]:
        limits, networks = self.settings.cost_limit, self.networks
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
        """Centred cost advantages, by default in units of cost, and discounted cost returns."""
        (constraint,) = [of] if of else self.constraints(rollout)
        advantages, returns = self.evaluate(constraint.critic, rollout, constraint.costs)
        advantages = centred(advantages, self.settings.standardise_cost_advantages)
        if getattr(self.settings, "shared_advantage_scale", False):
            advantages = advantages / self._advantage_scale
        return advantages, returns

    def episode_cost(self, rollout: Rollout) -> float:
        """The mean over the epoch's episodes. If none ended, it is that of the last that did."""
        if (cost := rollout.episode_mean(rollout.episode_costs)) is not None:
            self.variables["episode_cost"] = cost
        return self.variables.get("episode_cost", 0.0)


class ConstrainedLearner(CostLearner, TRPOLearner):
    pass


class Constrained(TRPO):
    module_class = ConstrainedModule
    settings_model = ConstrainedSettings
