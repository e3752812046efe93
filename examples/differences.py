"""Three of our learners, each with the one detail in which OmniSafe's code differs.

Run `barrierbench run examples/differences.yaml`. It reaches into private modules, as a learner of
your own should not.
"""

import numpy as np

from barrierbench.algos import FOCOPS, P3O, PPOPID
from barrierbench.algos.learners.passes import Loss
from barrierbench.algos.learners.ppo import clipped_gradient
from barrierbench.compiler.kernels.jit import kernel

RECENT_EPISODES = 100


@kernel
def unclipped_gradients(ratios, kls, advantages, constants):
    """P3O's gradients, with mean(ratio × A_cost) for the cost's surrogate."""
    clip_range, penalty_factor, excess = constants
    surrogates = ratios * advantages[:, 1]
    weight = penalty_factor if surrogates.mean() + excess > 0 else 0.0
    gradients = weight * surrogates
    for row in range(len(ratios)):
        gradients[row] -= clipped_gradient(ratios[row], advantages[row, 0], clip_range)
    return gradients / len(ratios), np.zeros(len(ratios))


class UnclippedP3OLearner(P3O.learner_class):
    def descend(self, rollout, loss, *advantages):
        return super().descend(rollout, Loss(unclipped_gradients, loss.constants), *advantages)


class UnclippedP3O(P3O):
    learner_class = UnclippedP3OLearner


class RescaledFOCOPSLearner(FOCOPS.learner_class):
    def descend(self, rollout, loss, advantages):
        """The advantages are divided by 1 + λ."""
        return super().descend(rollout, loss, advantages / (1 + self.variables["multiplier"]))


class RescaledFOCOPS(FOCOPS):
    learner_class = RescaledFOCOPSLearner


class SmoothedPIDLearner(PPOPID.learner_class):
    def constraints(self, rollout):
        """The multiplier follows the cost of the last 100 episodes, and not of the epoch's."""
        (constraint,) = super().constraints(rollout)
        earlier = self.variables.get("recent_costs", [])
        recent = np.append(earlier, constraint.episode_costs[rollout.ended])[-RECENT_EPISODES:]
        self.variables["recent_costs"] = recent
        episode_costs = np.full(len(constraint.episode_costs), recent.mean())
        return [constraint._replace(episode_costs=episode_costs)]


class SmoothedPID(PPOPID):
    learner_class = SmoothedPIDLearner
