"""Constrained Update Projection (Yang et al., 2022).

A step of PPO on the reward is followed by a projection. Its KL is to the policy between the two:

    loss = mean(KL + λ (1 − γ λ_GAE) / (1 − γ) × ratio × A_cost)
"""

from typing import Any

import numpy as np

from ...compiler.kernels.jit import kernel
from ...envs.system import Array
from ..rllib.rollout import Rollout
from ..settings import CUPSettings
from .base import Metrics
from .constrained import ConstrainedModule, CostLearner
from .multipliers import updated_multiplier
from .passes import Loss
from .ppo import PPO, PPOLearner


@kernel
def _loss_gradients(
    ratios: Array, kls: Array, advantages: Array, constants: Any
) -> tuple[Array, Array]:
    """Returns the gradients of the loss above. `weight` is the factor before its ratio."""
    (weight,) = constants
    grad_log_ratios = np.empty(len(ratios))
    for row in range(len(ratios)):
        grad_log_ratios[row] = weight * ratios[row] * advantages[row, 0] / len(ratios)
    return grad_log_ratios, np.full(len(ratios), 1 / len(ratios))


class CUPLearner(CostLearner, PPOLearner):
    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        settings = self.settings
        cost = self.observed_cost(rollout)
        multiplier = updated_multiplier(cost, settings.cost_limit, self.variables, settings)
        cost_advantages, _ = self.evaluate_cost(rollout)

        # First a step of PPO, which ignores the cost.
        metrics = super().improve(rollout, advantages)

        # Then the projection.
        discount = settings.discount
        weight = multiplier * (1 - discount * settings.gae_lambda) / (1 - discount)
        projection = self.descend(
            rollout, Loss(_loss_gradients, (weight,), uses_kl=True), cost_advantages
        )
        return metrics | {
            "projection_kl": projection["kl"],
            "multiplier": self.variables["multiplier"],
        }


class CUP(PPO):
    """CUP: a step of PPO, and then a step back that weighs the cost against the KL divergence.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = CUP.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(cost_limit=5, steps_per_epoch=1200).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        1200
    """

    learner_class = CUPLearner
    module_class = ConstrainedModule
    settings_model = CUPSettings
