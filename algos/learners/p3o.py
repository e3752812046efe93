"""Penalized Proximal Policy Optimization (Zhang et al., 2022).

    loss = PPO's + κ × max(0, mean(max(ratio × A_cost, clip(ratio) × A_cost)) + excess)

The excess is the episode cost less its limit. As in OmniSafe, it lacks the paper's factor 1 − γ.
"""

from typing import Any

import numpy as np

from ...compiler.kernels.jit import kernel
from ...envs.system import Array
from ..rllib.rollout import Rollout
from ..settings import P3OSettings
from .base import Metrics
from .constrained import ConstrainedModule, CostLearner
from .multipliers import REFERENCE_LIMIT, relative_excess
from .passes import Loss
from .ppo import PPO, PPOLearner, clipped_gradient


@kernel
def _loss_gradients(
    ratios: Array, kls: Array, advantages: Array, constants: Any
) -> tuple[Array, Array]:
    """Returns the gradients of the loss above. The cost's advantages are in the second column."""
    clip_range, penalty_factor, excess = constants
    count = len(ratios)

    # The penalty acts only while the minibatch predicts a cost over the limit.
    surrogate = 0.0
    for row in range(count):
        clipped = min(max(ratios[row], 1 - clip_range), 1 + clip_range)
        surrogate += max(ratios[row] * advantages[row, 1], clipped * advantages[row, 1]) / count
    weight = penalty_factor if surrogate + excess > 0 else 0.0

    grad_log_ratios = np.empty(count)
    for row in range(count):
        reward_gradient = clipped_gradient(ratios[row], advantages[row, 0], clip_range)
        # The maximum in the cost's surrogate is PPO's minimum for the negated advantage.
        saving_gradient = clipped_gradient(ratios[row], -advantages[row, 1], clip_range)
        grad_log_ratios[row] = -(reward_gradient + weight * saving_gradient) / count
    return grad_log_ratios, np.zeros(count)


class P3OLearner(CostLearner, PPOLearner):
    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        settings = self.settings
        cost_advantages, _ = self.evaluate_cost(rollout)
        cost = self.episode_cost(rollout)
        if settings.scale_free:
            excess = REFERENCE_LIMIT * relative_excess(cost, settings.cost_limit, self.variables)
        else:
            excess = cost - settings.cost_limit
        loss = Loss(_loss_gradients, (settings.clip_range, settings.penalty_factor, excess))
        return self.descend(rollout, loss, advantages, cost_advantages)


class P3O(PPO):
    """P3O: PPO with a fixed penalty on the cost that it expects above the limit.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = P3O.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(cost_limit=5, steps_per_epoch=1200).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        1200
    """

    learner_class = P3OLearner
    module_class = ConstrainedModule
    settings_model = P3OSettings
