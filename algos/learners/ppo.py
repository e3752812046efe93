"""Proximal Policy Optimization (Schulman et al., 2017). Each pass is one kernel call."""

from typing import Any, ClassVar

import numpy as np

from ...envs.kernels.arrays import take
from ...envs.kernels.jit import kernel
from ...envs.system import Array
from ..networks import mlp
from ..networks.adam import adam_step
from ..networks.modules import Critic, require_finite
from ..rllib.algorithm import OnPolicy
from ..rllib.rollout import Rollout
from ..settings import PPOSettings
from .base import CriticLearner, Metrics
from .trust_region import gaussian_kl

_f32 = np.float32


class PPOLearner(CriticLearner):
    def update(self, **kwargs: Any) -> Metrics:
        self._to_fit: dict[Critic, tuple[Array, Array]] = {}
        return super().update(**kwargs)

    def fit(self, critic: Critic, inputs: Array, targets: Array) -> None:
        """Later: the critics take as many passes as the policy does."""
        if self.settings.scale_targets:
            critic.rescale(targets)
        self._to_fit[critic] = critic.checked(inputs), targets.astype(_f32)

    def improve(self, rollout: Rollout, advantages: Array) -> Metrics:
        settings, policy = self.settings, self.networks.policy
        epoch = self.variables["epoch"] = self.variables.get("epoch", 0) + 1
        rate = settings.learning_rate * (
            max(0, 1 - (epoch - 1) / settings.epochs) if settings.anneal else 1
        )
        inputs, log_std = policy.checked(rollout.observations), policy.log_std.detach().numpy()
        old = policy.predict(inputs), policy.std()
        noise = (rollout.actions - old[0]) / old[1]
        old_log_densities = -(noise**2).sum(axis=1) / 2 - log_std.sum()
        samples = np.column_stack([rollout.actions, old_log_densities, advantages])

        moments = self._moments("policy", policy.array), self._moments("log_std", log_std)
        for passes in range(1, settings.passes + 1):  # noqa: B007
            order = self.rng.permutation(len(inputs)), settings.minibatch
            network = policy.array, policy.sizes, log_std
            _policy_pass(*network, inputs, samples, settings.clip_range, *order, *moments, rate)
            for critic, data in self._to_fit.items():
                self._descend(critic, *data, *order)
            new = policy.predict(inputs), policy.std()
            kl = gaussian_kl(old[0].T, old[1][:, None], new[0].T, new[1][:, None])
            if kl > settings.stop_kl:
                break
        require_finite("the policy", kl)
        return {"kl": float(kl), "passes": passes}


class PPO(OnPolicy):
    learner_class: ClassVar[type[PPOLearner]] = PPOLearner
    settings_model: ClassVar[type[PPOSettings]] = PPOSettings


@kernel
def clipped_slopes(
    means: Array, log_std: Array, samples: Array, clip_range: float
) -> tuple[Array, Array]:
    """The gradient of −mean(min(r A, clip(r) A)), in the means and in log σ.

    A row of `samples` is an action, its log density under the old policy, and its advantage.
    """
    count, axes = means.shape
    of_means, of_log_std = np.zeros_like(means), np.zeros(axes, _f32)
    precision, log_scale = np.exp(-log_std.astype(np.float64)), log_std.sum()
    noise = np.empty(axes)
    for row in range(count):
        log_ratio, advantage = -log_scale - samples[row, axes], samples[row, axes + 1]
        for axis in range(axes):
            noise[axis] = (samples[row, axis] - means[row, axis]) * precision[axis]
            log_ratio -= noise[axis] ** 2 / 2
        ratio = np.exp(log_ratio)
        if np.sign(advantage) * (ratio - 1) > clip_range:
            continue
        for axis in range(axes):
            of_means[row, axis] = -ratio * advantage / count * noise[axis] * precision[axis]
            of_log_std[axis] -= ratio * advantage / count * (noise[axis] ** 2 - 1)
    return of_means, of_log_std


@kernel
def _policy_pass(
    weights: Array,
    sizes: Array,
    log_std: Array,
    inputs: Array,
    samples: Array,
    clip_range: float,
    order: Array,
    size: int,
    moments: Array,
    log_std_moments: Array,
    rate: float,
) -> None:
    for start in range(0, len(order), size):
        rows = order[start : start + size]
        batch = take(inputs, rows)
        hidden, means = mlp.forward_with_activations(weights, sizes, batch)
        of_means, of_log_std = clipped_slopes(means, log_std, take(samples, rows), clip_range)
        adam_step(weights, mlp.vjp(weights, sizes, batch, hidden, of_means), moments, rate)
        adam_step(log_std, of_log_std, log_std_moments, rate)
