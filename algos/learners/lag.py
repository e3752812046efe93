"""LAG: TRPO with one Lagrange multiplier on the cost."""

from ...envs.system import Array
from ..rllib.rollout import Rollout
from ..settings import LagSettings
from .base import Metrics
from .constrained import Constrained, ConstrainedLearner


class LagLearner(ConstrainedLearner):
    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        multiplier = self.variables.get("multiplier", self.settings.initial_multiplier)
        cost_advantages, _ = self.evaluate_cost(rollout)
        metrics = super().improve(rollout, advantages - multiplier * cost_advantages)

        if (cost := rollout.episode_mean(rollout.episode_costs)) is not None:
            excess = cost - self.settings.cost_limit
            multiplier = max(0.0, multiplier + self.settings.multiplier_rate * excess)
        self.variables["multiplier"] = multiplier
        return metrics | {"multiplier": multiplier}


class Lag(Constrained):
    learner_class = LagLearner
    settings_model = LagSettings
