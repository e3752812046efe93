"""The cost critic that LAG, FAC and CPO add to TRPO."""

from ...envs.system import Array
from ..networks.modules import Critic
from ..rllib.module import ActorCritic
from ..rllib.rollout import Rollout
from ..settings import ConstrainedSettings
from .advantages import centred
from .trpo import TRPO, TRPOLearner


class ConstrainedModule(ActorCritic):
    def setup(self) -> None:
        super().setup()
        self.cost_critic = Critic(self.sizes(self.observation_size), self.rng)


class ConstrainedLearner(TRPOLearner):
    def evaluate_cost(self, rollout: Rollout) -> tuple[Array, Array]:
        """Cost advantages, centred but in units of cost, and discounted cost returns."""
        advantages, returns = self.evaluate(self.networks.cost_critic, rollout, rollout.costs)
        return centred(advantages, self.settings.standardise_cost_advantages), returns


class Constrained(TRPO):
    module_class = ConstrainedModule
    settings_model = ConstrainedSettings
