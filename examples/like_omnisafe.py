"""TRPO with the details in which OmniSafe's differs from ours, all at once, for HalfCheetah.

Run `barrierbench run examples/like_omnisafe.yaml`. It reaches into private modules, as a learner of
your own should not.
"""

import numpy as np

from barrierbench.algos import TRPO, TRPOLearner
from barrierbench.algos.networks.adam import adam_step, new_moments
from barrierbench.algos.networks.regression import error_gradient

CONTROL_WEIGHT, WEIGHT_PENALTY, LONGEST_GRADIENT, PASSES = 0.1, 0.001, 40.0, 10


class LikeOmniSafeLearner(TRPOLearner):
    def evaluate(self, critic, rollout, rewards):
        """The control cost is charged on the action before it is clipped."""
        excess = np.square(rollout.actions) - np.square(rollout.applied_actions)
        return super().evaluate(critic, rollout, rewards - CONTROL_WEIGHT * excess.sum(axis=1))

    def fit(self, critic, inputs, targets):
        """Whole passes without replacement, with weight decay and clipped gradients."""
        inputs, targets = critic.checked(inputs), targets.astype(np.float32)[:, None]
        moments = self.variables.setdefault("moments", new_moments(len(critic.array)))
        size, network = self.settings.critic_batch, (critic.array, critic.sizes, 1.0, False)
        for _ in range(PASSES):
            for rows in np.split(self.rng.permutation(len(inputs)), range(size, len(inputs), size)):
                gradient = error_gradient(*network, inputs[rows], targets[rows])
                gradient += 2 * WEIGHT_PENALTY * critic.array
                gradient *= min(1.0, LONGEST_GRADIENT / np.linalg.norm(gradient))
                adam_step(critic.array, gradient, moments, self.settings.critic_learning_rate)


class LikeOmniSafe(TRPO):
    learner_class = LikeOmniSafeLearner
