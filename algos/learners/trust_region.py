"""The natural gradient step and line search of TRPO (Schulman et al., 2015)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...envs.system import Array
from ..networks.modules import Linearisation, require_finite
from ..settings import Settings


class TrustRegion:
    """A policy around its present parameters, on one batch.

    Vectors hold the network's weights and then, for a Gaussian policy, log σ.
    """

    def __init__(
        self,
        policy: Any,
        observations: Array,
        actions: Array,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self._policy = policy
        self._observations = observations
        self._settings = settings
        self._start = np.concatenate([policy.array, policy.log_std_array()]).astype(np.float64)
        self._weight_count = len(policy.array)
        self._actions = actions

        self._network = Linearisation(policy, observations)
        # Conjugate gradients multiply by the Fisher matrix many times, so it may use a sample.
        self._fisher_network = self._network
        if settings.fisher_share < 1:
            count = max(1, round(settings.fisher_share * len(observations)))
            rows = rng.choice(len(observations), count, replace=False)
            self._fisher_network = Linearisation(policy, observations[rows])
        self._old = policy.distribution(self._network.outputs)
        self._old_log_densities = self._old.log_densities(actions)
        self._fisher = policy.distribution(self._fisher_network.outputs).fisher

    def gradient(self, advantages: Array) -> Array:
        """Returns the gradient of the surrogate, mean(likelihood ratio × advantage)."""
        grad_outputs, grad_log_std = self._old.score(self._actions, advantages / len(advantages))
        gradient = np.concatenate([self._network.vjp(grad_outputs), grad_log_std])
        require_finite("the policy gradient", gradient)
        return gradient

    def fisher_product(self, vector: Array) -> Array:
        """Returns (F + damping) v, for the Fisher matrix F.

        In the weights, F is Jᵀ M J, where J is the network's Jacobian and M the Fisher matrix of
        the distribution in the network's outputs. In log σ, F is 2 times the identity.
        """
        in_weights, in_log_std = np.split(vector, [self._weight_count])
        output_change = self._fisher_network.jvp(in_weights)
        weights_product = self._fisher_network.vjp(self._fisher(output_change))
        product = np.concatenate([weights_product, 2 * in_log_std])
        return product + self._settings.cg_damping * vector

    def natural(self, gradient: Array) -> tuple[Array, Array]:
        """Returns the natural gradient x ≈ F⁻¹g, and F x."""
        return conjugate_gradient(self.fisher_product, gradient, self._settings.cg_iterations)

    def line_search(self, step: Array, acceptable: Callable[[Array], Any]) -> float:
        """Shrinks the step until it is inside the region and acceptable, and takes it.

        `acceptable` gets the likelihood ratios less 1, over the batch size: their product with
        advantages is the change of that surrogate. Returns the KL divergence, 0 for no step.
        """
        for _ in range(self._settings.backtrack_steps):
            self._move_to(self._start + step)
            new = self._policy.distribution(self._policy.predict(self._observations))
            kl = self._old.kl_to(new)
            if kl <= self._settings.max_kl:
                log_ratios = new.log_densities(self._actions) - self._old_log_densities
                if acceptable(np.expm1(log_ratios) / len(log_ratios)):
                    return kl
            step = step * self._settings.backtrack_factor
        self._move_to(self._start)
        return 0.0

    def _move_to(self, vector: Array) -> None:
        weights, log_std = np.split(vector, [self._weight_count])
        self._policy.array[:] = weights
        self._policy.log_std_array()[:] = log_std


def to_boundary(direction: Array, curvature: float, max_kl: float) -> Array:
    """Scales the direction x, whose xᵀFx is `curvature`, so that ½ xᵀFx = max_kl."""
    if curvature > 0:
        return direction * np.sqrt(2 * max_kl / curvature)
    return 0 * direction


def conjugate_gradient(
    product: Callable[[Array], Array], target: Array, iterations: int
) -> tuple[Array, Array]:
    """Returns an approximate solution x of A x = `target`, and A x. `product` multiplies by A.

    The residual gives A x for free. SciPy's solver does not return it, nor stop at the zero
    curvature that an undamped Fisher matrix has.
    """
    solution = np.zeros_like(target)
    residual = target
    direction = target
    error = residual @ residual
    for _ in range(iterations):
        direction_product = product(direction)
        curvature = direction @ direction_product
        if not curvature > 0:
            break
        solution = solution + error / curvature * direction
        residual = residual - error / curvature * direction_product
        previous = error
        error = residual @ residual
        if error <= 1e-14 * (target @ target):
            break
        direction = residual + error / previous * direction
    return solution, target - residual
