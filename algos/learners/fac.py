"""Feasible Actor-Critic (Ma et al., 2021): a Lagrange multiplier that depends on the state."""

import numpy as np
import torch

from ...envs.system import Array
from ..networks.modules import Network
from ..rllib.rollout import Rollout, episode_totals
from ..settings import FACSettings, MultiplierSettings
from .base import Metrics
from .constrained import Constrained, ConstrainedLearner, ConstrainedModule
from .multipliers import updated_multiplier

_AS_IN_LAG = MultiplierSettings(scale_free=True)


class FACModule(ConstrainedModule):
    def setup(self) -> None:
        super().setup()
        self.multiplier = Network(self.sizes(self.observation_size), self.rng)

    def multipliers(self, observations: Array) -> torch.Tensor:
        """Returns the Lagrange multiplier λ(s) of each observation."""
        return torch.nn.functional.softplus(self.multiplier(observations)[:, 0])


class FACLearner(ConstrainedLearner):
    def build(self) -> None:
        super().build()
        self._ascent = self.add_optimizer("multiplier", self.settings.multiplier_learning_rate)

    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        cost_advantages, cost_returns = self.evaluate_cost(rollout)
        multipliers = self.networks.multipliers(rollout.observations)
        cost_weights = multipliers.detach().numpy()
        discounted_cost = self._discounted_cost(rollout)
        if self.settings.scale_free:
            # The network learns too slowly to hold a limit. So it only says in which states the
            # cost weighs most, and the mean of λ(s) follows the cost as LAG's multiplier does.
            limit = self.settings.cost_limit
            mean = updated_multiplier(discounted_cost, limit, self.variables, _AS_IN_LAG)
            cost_weights = cost_weights * (mean / cost_weights.mean())
        metrics = super().improve(rollout, advantages - cost_weights * cost_advantages)

        # Gradient ascent raises λ(s) in the states whose cost return is over the limit.
        excess = torch.from_numpy(cost_returns - self.settings.cost_limit)
        for step in range(self.settings.multiplier_steps):
            if step > 0:
                multipliers = self.networks.multipliers(rollout.observations)
            self._ascent.zero_grad()
            (-multipliers * excess).mean().backward()
            self._ascent.step()
        metrics["multiplier"] = float(cost_weights.mean())
        if discounted_cost is not None:
            metrics["discounted_cost"] = discounted_cost
        return metrics

    def _discounted_cost(self, rollout: Rollout) -> float | None:
        """Returns the mean of Σ γᵗ cₜ over the episodes that ended, which `cost_limit` bounds."""
        count = self.settings.environments
        steps_before = rollout.episode_lengths.reshape(-1, count) - 1
        costs = rollout.costs.reshape(-1, count) * self.settings.discount**steps_before
        carried = self.variables.setdefault("discounted_costs", np.zeros(count))
        # A task that cannot be saved resumes with new episodes, which carry nothing over.
        carried[steps_before[0] == 0] = 0
        totals = episode_totals(costs, rollout.ended.reshape(-1, count), carried)
        return rollout.episode_mean(totals.ravel())


class FAC(Constrained):
    """Feasible Actor-Critic: TRPO with a Lagrange multiplier that depends on the state.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = FAC.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(cost_limit=5).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        30000
    """

    learner_class = FACLearner
    module_class = FACModule
    settings_model = FACSettings
