"""The natural gradient step and line search of TRPO (Schulman et al., 2015)."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...envs.system import Array
from ..networks.modules import GaussianPolicy, Linearisation, require_finite
from ..settings import Settings


class TrustRegion:
    """A Gaussian policy around its present parameters, on one batch.

    Vectors hold the network's weights and then log σ. Per-sample arrays are (axes, samples), which
    NumPy runs through faster than a short last axis.
    """

    def __init__(
        self,
        policy: GaussianPolicy,
        observations: Array,
        actions: Array,
        settings: Settings,
        rng: np.random.Generator,
    ) -> None:
        self._policy, self._observations, self._settings = policy, observations, settings
        self._log_std = policy.log_std.detach().numpy()
        self._start = np.concatenate([policy.array, self._log_std]).astype(np.float64)
        self._split = len(policy.array)

        self._point = self._fisher_point = Linearisation(policy, observations)
        if settings.fisher_share < 1:
            count = max(1, round(settings.fisher_share * len(observations)))
            rows = rng.choice(len(observations), count, replace=False)
            self._fisher_point = Linearisation(policy, observations[rows])

        self._actions = np.ascontiguousarray(actions.T, np.float64)
        self._means, self._std = self._distribution(self._point.outputs)
        self._noise = (self._actions - self._means) / self._std

    def gradient(self, advantages: Array) -> Array:
        """The gradient of the surrogate, mean(likelihood ratio × advantage)."""
        weights = advantages / len(advantages)
        of_network = self._point.vjp((weights * self._noise / self._std).T)
        gradient = np.concatenate([of_network, (self._noise**2 - 1) @ weights])
        require_finite("the policy gradient", gradient)
        return gradient

    def fisher_product(self, vector: Array) -> Array:
        """(F + damping) v. For a Gaussian, F is JᵀJ / σ² in the weights and 2 in log σ."""
        change = self._fisher_point.jvp(vector[: self._split])
        change *= (1 / len(change) / self._std.T**2).astype(np.float32)
        product = np.concatenate([self._fisher_point.vjp(change), 2 * vector[self._split :]])
        return product + self._settings.cg_damping * vector

    def natural(self, gradient: Array) -> tuple[Array, Array]:
        """x ≈ F⁻¹g, and F x."""
        return conjugate_gradient(self.fisher_product, gradient, self._settings.cg_iterations)

    def line_search(self, step: Array, acceptable: Callable[[Array], Any]) -> float:
        """Shrink the step until it is inside the region and acceptable, and take it.

        `acceptable` gets the likelihood ratios less 1, over the batch size: their product with
        advantages is the change of that surrogate. Returns the KL divergence, 0 for no step.
        """
        for _ in range(self._settings.backtrack_steps):
            self._move_to(self._start + step)
            means, std = self._distribution(self._policy.predict(self._observations))
            kl = gaussian_kl(self._means, self._std, means, std)
            if kl <= self._settings.max_kl:
                noise, log_std_ratio = (self._actions - means) / std, np.log(std / self._std).sum()
                log_ratios = (self._noise**2 - noise**2).sum(axis=0) / 2 - log_std_ratio
                if acceptable(np.expm1(log_ratios) / len(log_ratios)):
                    return float(kl)
            step = step * self._settings.backtrack_factor
        self._move_to(self._start)
        return 0.0

    def _distribution(self, outputs: Array) -> tuple[Array, Array]:
        std = np.exp(self._log_std.astype(np.float64))[:, None]
        return np.ascontiguousarray(outputs.T, np.float64), std

    def _move_to(self, vector: Array) -> None:
        self._policy.array[:], self._log_std[:] = vector[: self._split], vector[self._split :]


def gaussian_kl(old_means: Array, old_std: Array, means: Array, std: Array) -> float:
    """The mean KL divergence from the old policy. Means are (axes, samples), and σ (axes, 1)."""
    spread = old_std**2 + np.mean((means - old_means) ** 2, axis=1, keepdims=True)
    return np.log(std / old_std).sum() + (spread / std**2 - 1).sum() / 2


def to_boundary(direction: Array, curvature: float, max_kl: float) -> Array:
    """Scale x, whose xᵀFx is `curvature`, so that ½ xᵀFx = max_kl."""
    return direction * np.sqrt(2 * max_kl / curvature) if curvature > 0 else 0 * direction


def conjugate_gradient(
    product: Callable[[Array], Array], target: Array, iterations: int
) -> tuple[Array, Array]:
    """An approximate solution x of A x = b, and A x.

    The residual gives A x for free. SciPy's solver does not return it, nor stop at the zero
    curvature that an undamped Fisher matrix has.
    """
    solution, residual, direction = np.zeros_like(target), target, target
    error = residual @ residual
    for _ in range(iterations):
        image = product(direction)
        curvature = direction @ image
        if not curvature > 0:
            break
        solution = solution + error / curvature * direction
        residual = residual - error / curvature * image
        error, previous = residual @ residual, error
        if error <= 1e-14 * (target @ target):
            break
        direction = residual + error / previous * direction
    return solution, target - residual
