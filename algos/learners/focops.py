"""First Order Constrained Optimization in Policy Space (Zhang, Vuong and Ross, 2020).

loss = mean((KL − ratio × (A − λ A_cost) / temperature) × [KL ≤ kl_bound])
"""

from typing import Any

import numpy as np

from ...compiler.kernels.jit import kernel
from ...envs.system import Array
from ..rllib.rollout import Rollout
from ..settings import FOCOPSSettings
from .base import Metrics
from .constrained import ConstrainedModule, CostLearner
from .multipliers import updated_multiplier
from .passes import Loss
from .ppo import PPO, PPOLearner


@kernel
def _loss_gradients(
    ratios: Array, kls: Array, advantages: Array, constants: Any
) -> tuple[Array, Array]:
    """Returns the gradients of the loss above."""
    temperature, kl_bound = constants
    grad_log_ratios = np.empty(len(ratios))
    grad_kls = np.empty(len(ratios))
    for row in range(len(ratios)):
        weight = 1 / len(ratios) if kls[row] <= kl_bound else 0.0
        grad_log_ratios[row] = -weight * ratios[row] * advantages[row, 0] / temperature
        grad_kls[row] = weight
    return grad_log_ratios, grad_kls


class FOCOPSLearner(CostLearner, PPOLearner):
    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        settings = self.settings
        cost = self.observed_cost(rollout)
        multiplier = updated_multiplier(cost, settings.cost_limit, self.variables, settings)
        cost_advantages, _ = self.evaluate_cost(rollout)
        loss = Loss(_loss_gradients, (settings.temperature, settings.kl_bound), uses_kl=True)
        metrics = self.descend(rollout, loss, advantages - multiplier * cost_advantages)
        return metrics | {"multiplier": self.variables["multiplier"]}


class FOCOPS(PPO):
    """FOCOPS: it moves the policy towards the best one that keeps the cost limit.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = FOCOPS.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(cost_limit=5, steps_per_epoch=1200).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        1200
    """

    learner_class = FOCOPSLearner
    module_class = ConstrainedModule
    settings_model = FOCOPSSettings
