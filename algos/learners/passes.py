"""One pass of Adam over an epoch's samples, as one kernel call, for any loss of the policy.

A loss depends on the policy only through two numbers for each sample: the *ratio* of the action's
probability to its probability when it was taken, and the divergence KL(policy ‖ old policy) at its
observation. The old policy is the one from before the passes. So a learner gives only the loss's
gradients in those two numbers, and this file applies the chain rule from there to the weights.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...compiler.kernels.arrays import take
from ...compiler.kernels.jit import kernel, subroutine
from ...envs.system import Array
from ..networks import mlp
from ..networks.adam import adam_step

_f32 = np.float32

LossGradients = Callable[[Array, Array, Array, tuple[float, ...]], tuple[Array, Array]]
"""A kernel `(ratios, kls, advantages, constants) -> (grad_log_ratios, grad_kls)`.

It takes a minibatch, with a column for each kind of advantage. It returns the loss's gradients in
the logarithms of the ratios, and in the KL divergences.
"""


class Loss(NamedTuple):
    """A loss of the policy, given by its gradients."""

    gradients: LossGradients
    constants: tuple[float, ...]
    """What `gradients` gets as its last argument, such as the clip range."""
    uses_kl: bool = False
    """If false, the divergences are not computed, and `gradients` gets zeros for them."""


class Samples(NamedTuple):
    """An epoch, as a pass needs it."""

    inputs: Array
    table: Array
    """All else is in one array, so that a minibatch is gathered in one go. Its columns are:

    the action | its log density when it was taken | the old policy's outputs | the advantages
    """
    old_size: int
    """The number of the old policy's means or log probabilities. It is 0 without `uses_kl`."""
    old_log_std: Array


@kernel
def _gaussian_gradients(
    loss_gradients: LossGradients,
    constants: tuple[float, ...],
    means: Array,
    log_std: Array,
    samples: Samples,
) -> tuple[Array, Array]:
    """Returns the loss's gradients in the means and in log σ."""
    count, axes = means.shape
    table = samples.table
    old_means = table[:, axes + 1 :]

    # The ratios. `noise` is (action − mean) / σ.
    inverse_std = np.exp(-log_std.astype(np.float64))
    log_scale = log_std.sum()
    noise = np.empty((count, axes))
    ratios = np.empty(count)
    for row in range(count):
        log_density = -np.float64(log_scale)
        for axis in range(axes):
            noise[row, axis] = (table[row, axis] - means[row, axis]) * inverse_std[axis]
            log_density -= noise[row, axis] ** 2 / 2
        ratios[row] = np.exp(log_density - table[row, axes])

    # The KL divergences. For a loss that does not use them, the loops over `old_size` are empty.
    inverse_old_variance = np.exp(-2 * samples.old_log_std.astype(np.float64))
    kls = np.zeros(count)
    for axis in range(samples.old_size):
        variance_ratio = inverse_old_variance[axis] / inverse_std[axis] ** 2
        std_term = variance_ratio - 1 - np.log(variance_ratio)
        for row in range(count):
            shift = means[row, axis] - old_means[row, axis]
            kls[row] += (shift**2 * inverse_old_variance[axis] + std_term) / 2

    advantages = table[:, axes + 1 + samples.old_size :]
    grad_log_ratios, grad_kls = loss_gradients(ratios, kls, advantages, constants)

    # The chain rule, first through the ratios and then through the divergences.
    grad_means = np.empty_like(means)
    grad_log_std = np.zeros(axes, _f32)
    for row in range(count):
        for axis in range(axes):
            grad_means[row, axis] = grad_log_ratios[row] * noise[row, axis] * inverse_std[axis]
            grad_log_std[axis] += grad_log_ratios[row] * (noise[row, axis] ** 2 - 1)
    for axis in range(samples.old_size):
        variance_ratio = inverse_old_variance[axis] / inverse_std[axis] ** 2
        for row in range(count):
            shift = means[row, axis] - old_means[row, axis]
            grad_means[row, axis] += grad_kls[row] * shift * inverse_old_variance[axis]
            grad_log_std[axis] += grad_kls[row] * (variance_ratio - 1)
    return grad_means, grad_log_std


@kernel
def _categorical_gradients(
    loss_gradients: LossGradients,
    constants: tuple[float, ...],
    logits: Array,
    choices: Array,
    samples: Samples,
) -> Array:
    """Returns the loss's gradients in the logits.

    Each axis of the action has its own softmax, over as many logits as `choices` says.
    """
    count = len(logits)
    axes = len(choices)
    table = samples.table
    grad_log_density = np.empty_like(logits)
    grad_kl = np.zeros((count, samples.old_size))
    ratios = np.empty(count)
    kls = np.zeros(count)
    for row in range(count):
        log_density = 0.0
        start = 0
        for axis, options in enumerate(choices):
            end = start + options
            # A stored action has its axis's options spread evenly over [−1, 1].
            chosen = start + round((table[row, axis] + 1) / 2 * (options - 1))

            # The softmax. Until it is overwritten below, `grad_log_density` holds its numerators.
            largest = logits[row, start]
            total = _f32(0)
            for at in range(start, end):
                largest = max(largest, logits[row, at])
            for at in range(start, end):
                grad_log_density[row, at] = np.exp(logits[row, at] - largest)
                total += grad_log_density[row, at]
            log_total = np.log(total)

            if samples.old_size:
                # With g for log p − log q, the divergence is Σ p g, and its gradient p (g − Σ p g).
                divergence = 0.0
                for at in range(start, end):
                    gap = logits[row, at] - largest - log_total - table[row, axes + 1 + at]
                    grad_kl[row, at] = grad_log_density[row, at] / total * gap
                    divergence += grad_kl[row, at]
                for at in range(start, end):
                    grad_kl[row, at] -= grad_log_density[row, at] / total * divergence
                kls[row] += divergence

            # The gradient of log p(chosen) in a logit is [it was chosen] − its probability.
            for at in range(start, end):
                grad_log_density[row, at] = (at == chosen) - grad_log_density[row, at] / total
            log_density = log_density + logits[row, chosen] - largest - log_total
            start = end
        ratios[row] = np.exp(log_density - table[row, axes])

    advantages = table[:, axes + 1 + samples.old_size :]
    grad_log_ratios, grad_kls = loss_gradients(ratios, kls, advantages, constants)

    # The chain rule, in place.
    gradients = grad_log_density
    for row in range(count):
        for at in range(logits.shape[1]):
            gradients[row, at] *= grad_log_ratios[row]
        for at in range(samples.old_size):
            gradients[row, at] += grad_kls[row] * grad_kl[row, at]
    return gradients


@functools.cache
def pass_for(loss_gradients: LossGradients) -> Callable[..., None]:
    """Returns the kernel of a pass, which takes a step of Adam for each `size` rows in `order`."""

    @subroutine
    def take_pass(
        weights: Array,
        sizes: Array,
        log_std: Array,
        choices: Array,
        samples: Samples,
        constants: tuple[float, ...],
        order: Array,
        size: int,
        moments: Array,
        log_std_moments: Array,
        rate: float,
    ) -> None:
        for start in range(0, len(order), size):
            rows = order[start : start + size]
            inputs = take(samples.inputs, rows)
            table = take(samples.table, rows)
            batch = Samples(inputs, table, samples.old_size, samples.old_log_std)
            hidden, outputs = mlp.forward_with_activations(weights, sizes, inputs)
            if len(choices):
                gradients = _categorical_gradients(
                    loss_gradients, constants, outputs, choices, batch
                )
            else:
                gradients, grad_log_std = _gaussian_gradients(
                    loss_gradients, constants, outputs, log_std, batch
                )
                adam_step(log_std, grad_log_std, log_std_moments, rate)
            grad_weights = mlp.vjp(weights, sizes, inputs, hidden, gradients)
            adam_step(weights, grad_weights, moments, rate)

    return take_pass
