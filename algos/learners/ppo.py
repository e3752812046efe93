"""Proximal Policy Optimization (Schulman et al., 2017). Each pass is one kernel call."""

from typing import Any, ClassVar

import numpy as np

from ...envs.kernels.arrays import take
from ...envs.kernels.jit import kernel, subroutine
from ...envs.system import Array
from ..networks import mlp
from ..networks.adam import adam_step
from ..networks.modules import Critic, require_finite
from ..rllib.algorithm import OnPolicy
from ..rllib.rollout import Rollout
from ..settings import PPOSettings
from .base import CriticLearner, Metrics

_f32 = np.float32
_EVERY, _LEAST_SAMPLE = 13, 1000
"""A prime, so that the sample takes in all environments at their usual numbers."""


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
        inputs, log_std = policy.checked(rollout.observations), policy.spread()
        old = policy.distribution(policy.predict(inputs))
        few = inputs[::_EVERY].copy()
        old_of_few = policy.distribution(policy.predict(few))
        samples = np.column_stack([rollout.actions, old.log_densities(rollout.actions), advantages])

        moments = self._moments("policy", policy.array), self._moments("log_std", log_std)
        for passes in range(1, settings.passes + 1):
            order = self.rng.permutation(len(inputs)), settings.minibatch
            network = policy.array, policy.sizes, log_std, policy.choices
            _policy_pass(*network, inputs, samples, settings.clip_range, *order, *moments, rate)
            for critic, data in self._to_fit.items():
                self._descend(critic, *data, *order)
            # The whole batch's KL is a seventh of a pass, so a sample tells if the stop is near.
            if passes < settings.passes and len(few) >= _LEAST_SAMPLE:
                estimate = old_of_few.kl_to(policy.distribution(policy.predict(few)))
                if estimate < settings.stop_kl / 2:
                    continue
            kl = old.kl_to(policy.distribution(policy.predict(inputs)))
            if kl > settings.stop_kl:
                break
        require_finite("the policy", kl)
        return {"kl": float(kl), "passes": passes}


class PPO(OnPolicy):
    """Proximal Policy Optimization, as an RLlib algorithm. It ignores the cost."""

    learner_class: ClassVar[type[PPOLearner]] = PPOLearner
    settings_model: ClassVar[type[PPOSettings]] = PPOSettings


# The next two give the gradient of −mean(min(r A, clip(r) A)) in the outputs. A row of `samples` is
# an action, its log density under the old policy, and its advantage.


@kernel
def clipped_slopes(
    means: Array, log_std: Array, samples: Array, clip_range: float
) -> tuple[Array, Array]:
    """For a Gaussian policy, and also in log σ."""
    count, axes = means.shape
    of_means, of_log_std = np.empty_like(means), np.zeros(axes, _f32)
    precision, log_scale = np.exp(-log_std.astype(np.float64)), log_std.sum()
    noise = np.empty(axes)
    for row in range(count):
        log_density = -np.float64(log_scale)
        for axis in range(axes):
            noise[axis] = (samples[row, axis] - means[row, axis]) * precision[axis]
            log_density -= noise[axis] ** 2 / 2
        slope = _in_log_density(log_density, samples[row], clip_range) / count
        for axis in range(axes):
            of_means[row, axis] = slope * noise[axis] * precision[axis]
            of_log_std[axis] += slope * (noise[axis] ** 2 - 1)
    return of_means, of_log_std


@kernel
def clipped_logit_slopes(logits: Array, choices: Array, samples: Array, clip_range: float) -> Array:
    slopes = np.empty_like(logits)
    for row in range(len(logits)):
        log_density, start = 0.0, 0
        for axis, count in enumerate(choices):
            chosen = start + round((samples[row, axis] + 1) / 2 * (count - 1))
            largest, total = logits[row, start], _f32(0)
            for at in range(start, start + count):
                largest = max(largest, logits[row, at])
            for at in range(start, start + count):
                slopes[row, at] = np.exp(logits[row, at] - largest)
                total += slopes[row, at]
            for at in range(start, start + count):
                slopes[row, at] = (at == chosen) - slopes[row, at] / total
            log_density, start = (
                log_density + logits[row, chosen] - largest - np.log(total),
                start + count,
            )
        slope = _in_log_density(log_density, samples[row], clip_range) / len(logits)
        for at in range(start):
            slopes[row, at] *= slope
    return slopes


@kernel
def _in_log_density(log_density: float, sample: Array, clip_range: float) -> float:
    ratio, advantage = np.exp(log_density - sample[-2]), sample[-1]
    return 0.0 if np.sign(advantage) * (ratio - 1) > clip_range else -ratio * advantage


@subroutine
def _policy_pass(
    weights: Array,
    sizes: Array,
    log_std: Array,
    choices: Array,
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
        hidden, outputs = mlp.forward_with_activations(weights, sizes, batch)
        if len(choices):
            slopes = clipped_logit_slopes(outputs, choices, take(samples, rows), clip_range)
        else:
            slopes, of_log_std = clipped_slopes(outputs, log_std, take(samples, rows), clip_range)
            adam_step(log_std, of_log_std, log_std_moments, rate)
        adam_step(weights, mlp.vjp(weights, sizes, batch, hidden, slopes), moments, rate)
