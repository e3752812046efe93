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
        limits, sizes = self.settings.cost_limit, self.sizes(self.observation_size)
        if isinstance(limits, dict):
            # With a prefix, since a cost may be named like one of torch's attributes.
            critics = {f"of_{name}": Critic(sizes, self.rng) for name in sorted(limits)}
            self.cost_critics = torch.nn.ModuleDict(critics)
        else:
            self.cost_critic = Critic(sizes, self.rng)


class Constraint(NamedTuple):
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
        columns = zip(
            sorted(limits), rollout.named_costs.T, rollout.episode_named_costs.T, strict=True
        )
        return [
            Constraint(name, limits[name], networks.cost_critics[f"of_{name}"], *own)
            for name, *own in columns
        ]

    def evaluate_cost(self, rollout: Rollout, of: Constraint | None = None) -> tuple[Array, Array]:
        """Cost advantages, centred but in units of cost, and discounted cost returns."""
        (constraint,) = [of] if of else self.constraints(rollout)
        advantages, returns = self.evaluate(constraint.critic, rollout, constraint.costs)
        return centred(advantages, self.settings.standardise_cost_advantages), returns


class ConstrainedLearner(CostLearner, TRPOLearner):
    pass


class Constrained(TRPO):
    module_class = ConstrainedModule
    settings_model = ConstrainedSettings
