"""Trust Region Policy Optimization (Schulman et al., 2015). The other algorithms start here."""

from typing import ClassVar

from ...envs.system import Array
from ..rllib.algorithm import OnPolicy
from ..rllib.rollout import Rollout
from .base import CriticLearner, Metrics
from .trust_region import TrustRegion, to_boundary


class TRPOLearner(CriticLearner):
    """TRPO's update. Subclass it, and name the subclass as an algorithm's `learner_class`."""

    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        """Update the policy from an epoch's steps and their advantages. Returns metrics."""
        region = self.trust_region(rollout)
        direction, image = region.natural(region.gradient(advantages))
        step = to_boundary(direction, float(direction @ image), self.settings.max_kl)
        return {"kl": region.line_search(step, lambda change: change @ advantages >= 0)}

    def trust_region(self, rollout: Rollout) -> TrustRegion:
        policy = self.networks.policy
        return TrustRegion(policy, rollout.observations, rollout.actions, self.settings, self.rng)


class TRPO(OnPolicy):
    """Trust Region Policy Optimization, as an RLlib algorithm. It ignores the cost."""

    learner_class: ClassVar[type[TRPOLearner]] = TRPOLearner
