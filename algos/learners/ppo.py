"""Proximal Policy Optimization (Schulman et al., 2017). The first-order learners start here."""

from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ...compiler.kernels.jit import kernel
from ...envs.system import Array
from ..networks.modules import Critic, require_finite
from ..rllib.algorithm import OnPolicy
from ..rllib.rollout import Rollout
from ..settings import PPOSettings
from .base import CriticLearner, Metrics
from .passes import Loss, Samples, pass_for

_SUBSET_STRIDE = 13
"""The KL divergence is first estimated on every 13th step. A prime reaches every environment."""
_SMALLEST_SUBSET = 1000


@kernel
def clipped_gradient(ratio: float, advantage: float, clip_range: float) -> float:
    """Returns the gradient of min(r A, clip(r) A) in log r."""
    # The clip acts once the ratio has moved far enough in the direction that the advantage favours.
    if np.sign(advantage) * (ratio - 1) > clip_range:
        return 0.0
    return ratio * advantage


@kernel
def _loss_gradients(
    ratios: Array, kls: Array, advantages: Array, constants: Any
) -> tuple[Array, Array]:
    """Returns the gradients of the loss −mean(min(r A, clip(r) A))."""
    (clip_range,) = constants
    grad_log_ratios = np.empty(len(ratios))
    for row in range(len(ratios)):
        gradient = clipped_gradient(ratios[row], advantages[row, 0], clip_range)
        grad_log_ratios[row] = -gradient / len(ratios)
    return grad_log_ratios, np.zeros(len(ratios))


class PPOLearner(CriticLearner):
    """PPO's update. After the policy's passes over the epoch, the critics take the same ones."""

    def update(self, **kwargs: Any) -> Metrics:
        self._returns: dict[Critic, tuple[Array, Array]] = {}
        """The inputs and the targets of each critic that waits to be fitted."""
        self._orders: list[Array] = []
        """The order of the samples in each of the policy's passes."""
        self._old_log_densities: Array | None = None
        metrics = super().update(**kwargs)
        for critic, (inputs, returns) in self._returns.items():
            self.fit(critic, inputs, returns)
        self.variables["epoch"] = self.variables.get("epoch", 0) + 1
        return metrics

    def _fit_to_returns(self, critic: Critic, inputs: Array, returns: Array) -> None:
        """Leaves the fit to the end of `update`, when the number of passes is known."""
        self._returns[critic] = inputs, returns

    def fit(self, critic: Critic, inputs: Array, targets: Array) -> None:
        """Fits a critic in the passes that the policy has taken, or else in `passes` of its own."""
        if self.settings.scale_targets:
            critic.rescale(targets)
        orders = [order for order in self._orders if len(order) == len(inputs)]
        targets = targets.astype(np.float32)
        for index in range(len(orders) or self.settings.passes):
            order = orders[index] if orders else self.rng.permutation(len(inputs))
            self._take_critic_steps(critic, inputs, targets, order, self.settings.minibatch)

    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        return self.descend(rollout, self.loss(), advantages)

    def loss(self) -> Loss:
        """Returns PPO's clipped surrogate."""
        return Loss(_loss_gradients, (self.settings.clip_range,))

    def descend(self, rollout: Rollout, loss: Loss, *advantages: Array) -> Metrics:
        """Takes passes of Adam on a loss, and returns their number and the KL divergence reached.

        Args:
            rollout: The epoch's steps.
            loss: The loss. Its old policy is the policy as it is now.
            advantages: One array for each column of advantages that the loss takes.
        """
        policy = self.networks.policy
        inputs = policy.checked(rollout.observations)
        old_policy = policy.distribution(policy.predict(inputs))
        # CUP descends twice. Its ratios stay relative to the policy that collected the epoch.
        if self._old_log_densities is None:
            self._old_log_densities = old_policy.log_densities(rollout.actions)
        old_parameters = old_policy.parameters if loss.uses_kl else np.empty((0, len(inputs)))
        columns = rollout.actions, self._old_log_densities, *old_parameters, *advantages
        samples = Samples(
            inputs=inputs,
            table=np.column_stack(columns),
            old_size=len(old_parameters),
            old_log_std=policy.log_std_array().copy(),
        )

        def take_pass(order: Array) -> None:
            log_std = policy.log_std_array()
            pass_for(loss.gradients)(
                weights=policy.array,
                sizes=policy.sizes,
                log_std=log_std,
                choices=policy.choices,
                samples=samples,
                constants=tuple(map(float, loss.constants)),
                order=order,
                size=self.settings.minibatch,
                moments=self._moments("policy", policy.array),
                log_std_moments=self._moments("log_std", log_std),
                rate=self._learning_rate(),
            )

        return self._take_passes(take_pass, inputs, old_policy)

    def _take_passes(self, take_pass: Callable[[Array], None], inputs: Array, old: Any) -> Metrics:
        """Takes passes until there have been `passes`, or the policy is `stop_kl` from `old`."""
        settings = self.settings
        policy = self.networks.policy
        subset = inputs[::_SUBSET_STRIDE].copy()
        old_on_subset = policy.distribution(policy.predict(subset))
        orders = []
        for passes in range(1, settings.passes + 1):
            orders.append(self.rng.permutation(len(inputs)))
            take_pass(orders[-1])
            # The KL of the whole batch takes a seventh of a pass, so a subset is asked first.
            if passes < settings.passes and len(subset) >= _SMALLEST_SUBSET:
                estimate = old_on_subset.kl_to(policy.distribution(policy.predict(subset)))
                if estimate < settings.stop_kl / 2:
                    continue
            kl = old.kl_to(policy.distribution(policy.predict(inputs)))
            if kl > settings.stop_kl:
                break
        require_finite("the policy", kl)
        if not self._orders:
            self._orders = orders
        return {"kl": float(kl), "passes": passes}

    def _learning_rate(self) -> float:
        """Returns the policy's rate in this epoch."""
        if not self.settings.anneal:
            return self.settings.learning_rate
        share_done = self.variables.get("epoch", 0) / self.settings.epochs
        return self.settings.learning_rate * max(0, 1 - share_done)


class PPO(OnPolicy):
    """Proximal Policy Optimization (Schulman et al., 2017). It ignores the cost.

    Build it from `get_default_config()`, whose `training` takes its settings. Like any RLlib
    algorithm, it also takes `config`: such a config, or a dict of its values.

    Examples:
        >>> config = PPO.get_default_config().environment("double-integrator")
        >>> algorithm = config.training(clip_range=0.1).build_algo()
        >>> algorithm.train()["epoch_metrics"]["env_steps"]
        30000
    """

    learner_class: ClassVar[type[PPOLearner]] = PPOLearner
    settings_model: ClassVar[type[PPOSettings]] = PPOSettings
