"""The cost critic that the constrained learners add."""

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
        self.cost_critic = Critic(self.sizes(self.observation_size), self.rng)


class CostLearner(CriticLearner):
    def evaluate_cost(self, rollout: Rollout) -> tuple[Array, Array]:
        """Cost advantages, centred but in units of cost, and discounted cost returns."""
        advantages, returns = self.evaluate(self.networks.cost_critic, rollout, rollout.costs)
        return centred(advantages, self.settings.standardise_cost_advantages), returns


class ConstrainedLearner(CostLearner, TRPOLearner):
    pass


class Constrained(TRPO):
    module_class = ConstrainedModule
    settings_model = ConstrainedSettings
