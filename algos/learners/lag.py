"""One Lagrange multiplier on the cost, for TRPO (the paper's LAG) and for PPO."""

from typing import ClassVar

from ...envs.system import Array
from ..rllib.rollout import Rollout
from ..settings import LagSettings, PPOLagSettings, PPOPIDSettings, PPOSettings
from .base import Metrics
from .constrained import Constrained, ConstrainedModule, CostLearner
from .multipliers import RULES
from .ppo import PPO, PPOLearner
from .trpo import TRPOLearner


class Lagrangian(CostLearner):
    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        settings, memory = self.settings, self.variables
        before = after = memory.get("multiplier", settings.initial_multiplier)
        if (cost := rollout.episode_mean(rollout.episode_costs)) is not None:
            rule = RULES[settings.multiplier_rule]
            after = max(0.0, rule(before, cost - settings.cost_limit, memory, settings))
        memory["multiplier"] = after

        # As in their sources: GUARD's ascent acts from the next epoch on, and the others at once.
        multiplier = before if settings.multiplier_rule == "ascent" else after
        cost_advantages, _ = self.evaluate_cost(rollout)
        combined = self.rescaled(advantages - multiplier * cost_advantages, 1 + multiplier)
        return super().improve(rollout, combined) | {"multiplier": after}

    def rescaled(self, advantages: Array, scale: float) -> Array:
        return advantages / scale


class LagLearner(Lagrangian, TRPOLearner):
    def rescaled(self, advantages: Array, scale: float) -> Array:
        """A trust region's step does not depend on the scale."""
        return advantages


class PPOLagLearner(Lagrangian, PPOLearner):
    pass


class Lag(Constrained):
    learner_class = LagLearner
    settings_model = LagSettings


class PPOLag(PPO):
    learner_class = PPOLagLearner
    module_class = ConstrainedModule
    settings_model: ClassVar[type[PPOSettings]] = PPOLagSettings


class PPOPID(PPOLag):
    settings_model = PPOPIDSettings
