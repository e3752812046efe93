"""Policies, and the distributions of actions that they give for a batch.

An action is `act(outputs, noise)`, and the mean action is `act(outputs)`. A distribution's arrays
are (outputs, samples), which NumPy runs through faster than a short last axis.
"""

import itertools

import numpy as np
import torch

from ...compiler.kernels.jit import kernel
from ...envs.system import Array
from .modules import Network, ReluNetwork


class Gaussian:
    """A normal distribution for each sample. The means differ, and all share one σ for an axis."""

    def __init__(self, outputs: Array, log_std: Array) -> None:
        self.means = np.ascontiguousarray(outputs.T, np.float64)
        self.std = np.exp(log_std.astype(np.float64))[:, None]

    @property
    def parameters(self) -> Array:
        """The parameters that differ from sample to sample."""
        return self.means

    def log_densities(self, actions: Array) -> Array:
        """Returns the log density of each sample's action, up to a constant."""
        return -(self._noise(actions) ** 2).sum(axis=0) / 2 - np.log(self.std).sum()

    def score(self, actions: Array, weights: Array) -> tuple[Array, Array]:
        """Returns the gradient of Σ weight × log density, in the outputs and in log σ."""
        noise = self._noise(actions)
        grad_means = weights * noise / self.std
        grad_log_std = (noise**2 - 1) @ weights
        return grad_means.T, grad_log_std

    def fisher(self, change: Array) -> Array:
        """Returns the Hessian of the mean KL in the outputs, times a change of the outputs."""
        curvature = 1 / len(change) / self.std.T**2
        return change * curvature.astype(np.float32)

    def kl_to(self, new: "Gaussian") -> float:
        """Returns KL(self ‖ new), averaged over the samples."""
        squared_shift = np.mean((new.means - self.means) ** 2, axis=1, keepdims=True)
        log_term = np.log(new.std / self.std).sum()
        quadratic_term = ((self.std**2 + squared_shift) / new.std**2 - 1).sum() / 2
        return float(log_term + quadratic_term)

    def _noise(self, actions: Array) -> Array:
        """Returns the standard normal noise that gives these actions."""
        return (np.ascontiguousarray(actions.T) - self.means) / self.std


class Categorical:
    """Independent choices, each from its own stretch of the logits. Methods as in `Gaussian`."""

    def __init__(self, outputs: Array, choices: Array) -> None:
        self._choices = choices
        self._starts = np.cumsum(choices) - choices
        self._axes = [slice(*ends) for ends in itertools.pairwise([0, *np.cumsum(choices)])]
        self.log_probabilities = np.array(outputs.T, np.float64, order="C")
        self.probabilities = np.empty_like(self.log_probabilities)
        # A softmax for each axis, in place. Without the largest logit, exp cannot overflow.
        for axis in self._axes:
            log_probabilities = self.log_probabilities[axis]
            probabilities = self.probabilities[axis]
            log_probabilities -= log_probabilities.max(axis=0)
            total = np.exp(log_probabilities, out=probabilities).sum(axis=0)
            log_probabilities -= np.log(total)
            probabilities /= total

    @property
    def parameters(self) -> Array:
        return self.log_probabilities

    def log_densities(self, actions: Array) -> Array:
        for_each_axis = np.take_along_axis(self.log_probabilities, self._chosen(actions), axis=0)
        return for_each_axis.sum(axis=0)

    def score(self, actions: Array, weights: Array) -> tuple[Array, Array]:
        one_hot = np.zeros_like(self.probabilities)
        np.put_along_axis(one_hot, self._chosen(actions), 1.0, axis=0)
        grad_logits = weights * (one_hot - self.probabilities)
        return grad_logits.T, np.empty(0)

    def fisher(self, change: Array) -> Array:
        """For each axis, the Hessian in the logits is diag(p) − p pᵀ."""
        product = self.probabilities * change.T
        for axis in self._axes:
            product[axis] -= self.probabilities[axis] * product[axis].sum(axis=0)
        return product.T / len(change)

    def kl_to(self, new: "Categorical") -> float:
        log_ratios = self.log_probabilities - new.log_probabilities
        samples = log_ratios.shape[1]
        return float(np.vdot(self.probabilities, log_ratios) / samples)

    def _chosen(self, actions: Array) -> Array:
        """Returns the index of the logit that was chosen, for each axis and sample."""
        within_axis = (actions + 1) / 2 * (self._choices - 1)
        return np.rint(within_axis + self._starts).T.astype(np.int64)


class GaussianHead:
    """Makes a policy of a network that gives the mean action. σ does not depend on the state."""

    choices = np.empty(0, np.int64)
    log_std: torch.nn.Parameter

    def std(self) -> Array:
        return np.exp(self.log_std_array())

    def log_std_array(self) -> Array:
        """Returns log σ as a NumPy array. Writing to it changes the policy."""
        return self.log_std.detach().numpy()

    def noise(self, rng: np.random.Generator, *shape: int) -> Array:
        return rng.standard_normal((*shape, len(self.log_std))) * self.std()

    @staticmethod
    def act(outputs: Array, noise: Array | float = 0.0) -> Array:
        return outputs + noise

    def distribution(self, outputs: Array) -> Gaussian:
        return Gaussian(outputs, self.log_std_array())


class CategoricalHead:
    """Makes a policy of a network whose outputs are logits. Choices lie evenly over [−1, 1]."""

    choices: Array

    def log_std_array(self) -> Array:
        """Returns an empty array, since there is no σ."""
        return np.empty(0, np.float32)

    def noise(self, rng: np.random.Generator, *shape: int) -> Array:
        """Returns Gumbel noise, with which the largest logit is a draw from the softmax."""
        return rng.gumbel(size=(*shape, self.choices.sum()))

    def act(self, outputs: Array, noise: Array | float = 0.0) -> Array:
        return _best_choices(outputs + noise, self.choices)

    def distribution(self, outputs: Array) -> Categorical:
        return Categorical(outputs, self.choices)


class GaussianPolicy(GaussianHead, Network):
    def __init__(self, sizes: list[int], rng: np.random.Generator, log_std: float) -> None:
        super().__init__(sizes, rng)
        self.log_std = torch.nn.Parameter(torch.full((sizes[-1],), log_std))


class CategoricalPolicy(CategoricalHead, Network):
    def __init__(self, sizes: list[int], rng: np.random.Generator, choices: Array) -> None:
        super().__init__(sizes, rng)
        self.choices = np.array(choices, np.int64)


class SquashedPolicy(ReluNetwork):
    """SAC's policy. It gives a mean and a log σ for each axis, and acts by the tanh of a draw."""

    choices = np.empty(0, np.int64)
    LOG_STD_LIMITS = -20.0, 2.0

    def noise(self, rng: np.random.Generator, *shape: int) -> Array:
        return rng.standard_normal((*shape, self.sizes[-1] // 2))

    def mean_and_log_std(self, outputs: Array) -> tuple[Array, Array]:
        axes = outputs.shape[1] // 2
        lowest, highest = self.LOG_STD_LIMITS
        log_std = np.minimum(np.maximum(outputs[:, axes:], lowest), highest)
        return outputs[:, :axes], log_std

    def act(self, outputs: Array, noise: Array | float = 0.0) -> Array:
        mean, log_std = self.mean_and_log_std(outputs)
        return np.tanh(mean + np.exp(log_std) * noise)


@kernel
def _best_choices(logits: Array, choices: Array) -> Array:
    """Returns for each axis the choice with the largest logit, on the scale from −1 to 1."""
    actions = np.empty((len(logits), len(choices)))
    for row in range(len(logits)):
        start = 0
        for axis, count in enumerate(choices):
            best = 0
            for choice in range(1, count):
                if logits[row, start + choice] > logits[row, start + best]:
                    best = choice
            actions[row, axis] = 2 * best / max(1, count - 1) - 1
            start = start + count
    return actions
