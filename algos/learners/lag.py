"""A Lagrange multiplier on each cost, for TRPO (the paper's LAG) and for PPO."""

from typing import ClassVar

from ...envs.system import Array
from ..rllib.rollout import Rollout
from ..settings import LagSettings, PPOLagSettings, PPOPIDSettings, PPOSettings
from .base import Metrics
from .constrained import Constrained, ConstrainedModule, CostLearner
from .multipliers import updated_multiplier
from .ppo import PPO, PPOLearner
from .trpo import TRPOLearner


class Lagrangian(CostLearner):
    """Improves the policy on (A − Σ λ A_cost) / (1 + Σ λ), with a multiplier λ for each cost."""

    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        scale = 1.0
        metrics = {}
        for constraint in self.constraints(rollout):
            name = constraint.name
            memory = self.variables
            if name:
                # Each of several costs has a multiplier of its own.
                memory = self.variables.setdefault(f"cost {name}", {})
            cost = self.observed_cost(rollout, constraint)
            multiplier = updated_multiplier(cost, constraint.limit, memory, self.settings)
            cost_advantages, _ = self.evaluate_cost(rollout, constraint)
            advantages = advantages - multiplier * cost_advantages
            scale += multiplier
            if name:
                metrics[f"multiplier_{name}"] = memory["multiplier"]
                metrics[f"cost_limit_{name}"] = constraint.limit
            else:
                metrics["multiplier"] = memory["multiplier"]
        advantages = self.rescaled(advantages, scale)
        return super().improve(rollout, advantages) | metrics

    def rescaled(self, advantages: Array, scale: float) -> Array:
        """Divides by 1 + Σ λ, so that large multipliers do not make the gradient large."""
        return advantages / scale


class LagLearner(Lagrangian, TRPOLearner):
    def rescaled(self, advantages: Array, scale: float) -> Array:
        """Leaves them as they are, since a trust region's step does not depend on their scale."""
        return advantages


class PPOLagLearner(Lagrangian, PPOLearner):
    pass


class Lag(Constrained):
    """TRPO with a Lagrange multiplier on each cost.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = Lag.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(cost_limit=5).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        30000
    """

    learner_class = LagLearner
    settings_model = LagSettings


class PPOLag(PPO):
    """PPO with a Lagrange multiplier on each cost, which follows Adam.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = PPOLag.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(cost_limit=5).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        30000
    """

    learner_class = PPOLagLearner
    module_class = ConstrainedModule
    settings_model: ClassVar[type[PPOSettings]] = PPOLagSettings


class PPOPID(PPOLag):
    """PPO with a Lagrange multiplier on each cost, which a PID controller sets.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = PPOPID.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(cost_limit=5).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        30000
    """

    settings_model = PPOPIDSettings
