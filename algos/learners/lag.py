"""A Lagrange multiplier on each cost, for TRPO (the paper's LAG) and for PPO."""

from typing import ClassVar

from ...envs.system import Array
from ..rllib.rollout import Rollout
from ..settings import LagSettings, PPOLagSettings, PPOPIDSettings, PPOSettings
from .base import Metrics
from .constrained import Constrained, ConstrainedModule, Constraint, CostLearner
from .multipliers import RULES, Memory
from .ppo import PPO, PPOLearner
from .trpo import TRPOLearner


class Lagrangian(CostLearner):
    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        scale, metrics = 1.0, {}
        for constraint in self.constraints(rollout):
            name = constraint.name
            memory = self.variables.setdefault(f"cost {name}", {}) if name else self.variables
            multiplier = self._follow(rollout, constraint, memory)
            advantages = advantages - multiplier * self.evaluate_cost(rollout, constraint)[0]
            scale += multiplier
            metrics[f"multiplier_{name}" if name else "multiplier"] = memory["multiplier"]
            metrics |= {f"cost_limit_{name}": constraint.limit} if name else {}
        return super().improve(rollout, self.rescaled(advantages, scale)) | metrics

    def _follow(self, rollout: Rollout, constraint: Constraint, memory: Memory) -> float:
        """Update the multiplier in `memory`, and return the one for this epoch."""
        settings = self.settings
        before = after = memory.get("multiplier", settings.initial_multiplier)
        if (cost := rollout.episode_mean(constraint.episode_costs)) is not None:
            rule = RULES[settings.multiplier_rule]
            after = max(0.0, rule(before, cost - constraint.limit, memory, settings))
        memory["multiplier"] = after
        # As in their sources: GUARD's ascent acts from the next epoch on, and the others at once.
        return before if settings.multiplier_rule == "ascent" else after

    def rescaled(self, advantages: Array, scale: float) -> Array:
        return advantages / scale


class LagLearner(Lagrangian, TRPOLearner):
    def rescaled(self, advantages: Array, scale: float) -> Array:
        """A trust region's step does not depend on the scale."""
        return advantages


class PPOLagLearner(Lagrangian, PPOLearner):
    pass


class Lag(Constrained):
    """TRPO with a Lagrange multiplier on each cost."""

    learner_class = LagLearner
    settings_model = LagSettings


class PPOLag(PPO):
    """PPO with a Lagrange multiplier on each cost, which follows Adam."""

    learner_class = PPOLagLearner
    module_class = ConstrainedModule
    settings_model: ClassVar[type[PPOSettings]] = PPOLagSettings


class PPOPID(PPOLag):
    """PPO with a Lagrange multiplier on each cost, which a PID controller sets."""

    settings_model = PPOPIDSettings
