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
    reward_way, reward_image = natural(reward_gradient)
    cost_way, cost_image = natural(cost_gradient)
    q, r = float(reward_way @ reward_image), float(cost_way @ reward_image)
    s = float(cost_way @ cost_image)

    # The cost does not bind, or no step changes it: TRPO's step.
    step = to_boundary(reward_way, q, max_kl)
    if s <= 1e-16 or excess + cost_image @ step <= 0:
        return step

    # No step in the region is feasible: the recovery step, which only lowers the cost.
    spare_kl = max_kl - excess**2 / s / 2
    if spare_kl <= 0:
        return to_boundary(-cost_way, s, max_kl)

    # Both bind: go to the plane c + bᵀx = 0, then along it as far as the region allows.
    along_plane = reward_way - r / s * cost_way
    curvature = q - r**2 / s
    curvature = curvature if curvature > 1e-9 * q else 0.0
    return -excess / s * cost_way + to_boundary(along_plane, curvature, spare_kl)


class CPOLearner(ConstrainedLearner):
    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        cost_advantages, _ = self.evaluate_cost(rollout)
        cost = rollout.episode_mean(rollout.episode_costs)
        length = rollout.episode_mean(rollout.episode_lengths)
        had_excess = "excess" in self.variables
        if cost is not None and length is not None:
            steps = length if self.settings.excess_per_step else 1
            self.variables["excess"] = (cost - self.settings.cost_limit) / steps
        excess = self.variables.get("excess", 0.0)

        # With no cost and no room, the cost critic's noise alone would bind, and forbid any step.
        clean = self.variables.get("clean_epochs", 0 if had_excess else _CLEAN_EPOCHS)
        self.variables["clean_epochs"] = clean = 0 if rollout.costs.any() else clean + 1
        if excess == 0 and clean >= _CLEAN_EPOCHS:
            return super().improve(rollout, advantages)

        region = self.trust_region(rollout)
        gradients = region.gradient(advantages), region.gradient(cost_advantages)
        step = constrained_step(*gradients, excess, region.natural, self.settings.max_kl)

        def acceptable(change: Array) -> bool:
            # A policy over the limit may give up reward to get back under it.
            keeps_reward = excess > 0 or change @ advantages >= 0
            return bool(keeps_reward and change @ cost_advantages <= max(-excess, 0.0))

        return {"kl": region.line_search(step, acceptable)}


class CPO(Constrained):
    """Constrained Policy Optimization: each step keeps the linearised cost within its limit."""

    learner_class = CPOLearner
    settings_model = CPOSettings
