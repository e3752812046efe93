"""Constrained Policy Optimization (Achiam et al., 2017)."""

from collections.abc import Callable

from ...envs.system import Array
from ..rllib.rollout import Rollout
from ..settings import CPOSettings
from .base import Metrics
from .constrained import Constrained, ConstrainedLearner
from .trust_region import to_boundary

_CLEAN_EPOCHS = 5
"""After this many without any cost, or before the first cost, the cost critic is only noise."""


def constrained_step(
    reward_gradient: Array,
    cost_gradient: Array,
    excess: float,
    natural: Callable[[Array], tuple[Array, Array]],
    max_kl: float,
) -> Array:
    """Maximise gᵀx subject to c + bᵀx ≤ 0 and ½ xᵀFx ≤ max_kl.

    `excess` is c, and `natural(g)` gives F⁻¹g and its product with F. The cases are those of
    Achiam et al.'s dual solution, told apart by which constraints bind.
    """
    reward_direction, reward_product = natural(reward_gradient)
    cost_direction, cost_product = natural(cost_gradient)
    # These are the paper's q = gᵀF⁻¹g, r = bᵀF⁻¹g and s = bᵀF⁻¹b.
    q = float(reward_direction @ reward_product)
    r = float(cost_direction @ reward_product)
    s = float(cost_direction @ cost_product)

    # The cost does not bind, or no step changes it: TRPO's step.
    step = to_boundary(reward_direction, q, max_kl)
    if s <= 1e-16 or excess + cost_product @ step <= 0:
        return step

    # No step in the region is feasible: the recovery step, which only lowers the cost.
    spare_kl = max_kl - excess**2 / s / 2
    if spare_kl <= 0:
        return to_boundary(-cost_direction, s, max_kl)

    # Both bind: go to the plane c + bᵀx = 0, then along it as far as the region allows.
    along_plane = reward_direction - r / s * cost_direction
    curvature = q - r**2 / s
    curvature = curvature if curvature > 1e-9 * q else 0.0
    return -excess / s * cost_direction + to_boundary(along_plane, curvature, spare_kl)


class CPOLearner(ConstrainedLearner):
    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        cost_advantages, _ = self.evaluate_cost(rollout)
        is_constrained = self._update_excess(rollout)
        if not is_constrained:
            return super().improve(rollout, advantages)

        excess = self.variables.get("excess", 0.0)
        region = self.trust_region(rollout)
        step = constrained_step(
            reward_gradient=region.gradient(advantages),
            cost_gradient=region.gradient(cost_advantages),
            excess=excess,
            natural=region.natural,
            max_kl=self.settings.max_kl,
        )

        def acceptable(change: Array) -> bool:
            # A policy over the limit may give up reward to get back under it.
            keeps_reward = excess > 0 or change @ advantages >= 0
            return bool(keeps_reward and change @ cost_advantages <= max(-excess, 0.0))

        return {"kl": region.line_search(step, acceptable)}

    def _update_excess(self, rollout: Rollout) -> bool:
        """Records the cost's excess over its limit. Returns whether to heed the cost critic.

        With a limit of 0 and no recent cost, its noise alone would forbid every step.
        """
        never_measured = "excess" not in self.variables
        clean_epochs = self.variables.get("clean_epochs", _CLEAN_EPOCHS if never_measured else 0)
        clean_epochs = 0 if rollout.costs.any() else clean_epochs + 1
        self.variables["clean_epochs"] = clean_epochs

        cost = rollout.episode_mean(rollout.episode_costs)
        length = rollout.episode_mean(rollout.episode_lengths)
        if cost is not None and length is not None:
            steps = length if self.settings.excess_per_step else 1
            self.variables["excess"] = (cost - self.settings.cost_limit) / steps
        return self.variables.get("excess", 0.0) != 0 or clean_epochs < _CLEAN_EPOCHS


class CPO(Constrained):
    """Constrained Policy Optimization: each step keeps the linearised cost within its limit.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = CPO.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(cost_limit=5).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        30000
    """

    learner_class = CPOLearner
    settings_model = CPOSettings
