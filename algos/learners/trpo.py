"""Trust Region Policy Optimization (Schulman et al., 2015). The other algorithms start here."""

from typing import ClassVar

from ...envs.system import Array
from ..rllib.algorithm import OnPolicy
from ..rllib.rollout import Rollout
from .base import CriticLearner, Metrics
from .trust_region import TrustRegion, to_boundary


class TRPOLearner(CriticLearner):
    """TRPO's update. Subclass it, and name the subclass as an algorithm's `learner_class`.

    RLlib makes the learner. It finds its algorithm's settings in `self.settings`.

    Examples:
        >>> class Penalised(TRPOLearner):
        ...     def improve(self, rollout, advantages):
        ...         return super().improve(rollout, advantages - rollout.costs)
        >>> class PenalisedTRPO(TRPO):
        ...     learner_class = Penalised
    """

    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        """Takes one step of the policy.

        Args:
            rollout: The epoch's steps, with a row for each in `observations`, `actions`, `rewards`,
                `costs` and its other columns.
            advantages: The reward advantage of each step.

        Returns:
            Metrics to record, by name.
        """
        region = self.trust_region(rollout)
        direction, fisher_product = region.natural(region.gradient(advantages))
        step = to_boundary(direction, float(direction @ fisher_product), self.settings.max_kl)
        return {"kl": region.line_search(step, lambda change: change @ advantages >= 0)}

    def trust_region(self, rollout: Rollout) -> TrustRegion:
        policy = self.networks.policy
        return TrustRegion(policy, rollout.observations, rollout.actions, self.settings, self.rng)


class TRPO(OnPolicy):
    """Trust Region Policy Optimization (Schulman et al., 2015). It ignores the cost.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = TRPO.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(max_kl=0.01, override="bf-line").build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        30000
    """

    learner_class: ClassVar[type[TRPOLearner]] = TRPOLearner
