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
    def __init__(self, outputs: Array, log_std: Array) -> None:
        self.means = np.ascontiguousarray(outputs.T, np.float64)
        self.std = np.exp(log_std.astype(np.float64))[:, None]

    @property
    def parameters(self) -> Array:
        """What differs from sample to sample."""
        return self.means

    def log_densities(self, actions: Array) -> Array:
        """Up to a constant."""
        return -(self._noise(actions) ** 2).sum(axis=0) / 2 - np.log(self.std).sum()

    def score(self, actions: Array, weights: Array) -> tuple[Array, Array]:
        """The gradient of Σ weight × log density, in the outputs and in log σ."""
        noise = self._noise(actions)
        return (weights * noise / self.std).T, (noise**2 - 1) @ weights

    def fisher(self, change: Array) -> Array:
        """The product of the mean KL's curvature in the outputs with a change of those."""
        return change * (1 / len(change) / self.std.T**2).astype(np.float32)

    def kl_to(self, new: "Gaussian") -> float:
        spread = self.std**2 + np.mean((new.means - self.means) ** 2, axis=1, keepdims=True)
        return float(np.log(new.std / self.std).sum() + (spread / new.std**2 - 1).sum() / 2)

    def _noise(self, actions: Array) -> Array:
        return (np.ascontiguousarray(actions.T) - self.means) / self.std


class Categorical:
    """Independent choices, each from its own stretch of the logits. Methods as in `Gaussian`."""

    def __init__(self, outputs: Array, choices: Array) -> None:
        self._choices = choices
        self._starts = np.cumsum(choices) - choices
        self._axes = [slice(*ends) for ends in itertools.pairwise([0, *np.cumsum(choices)])]
        self.log_probabilities = np.array(outputs.T, np.float64, order="C")
        self.probabilities = np.empty_like(self.log_probabilities)
        for log_probabilities, probabilities in (
            (self.log_probabilities[axis], self.probabilities[axis]) for axis in self._axes
        ):
            log_probabilities -= log_probabilities.max(axis=0)
            total = np.exp(log_probabilities, out=probabilities).sum(axis=0)
            log_probabilities -= np.log(total)
            probabilities /= total

    @property
    def parameters(self) -> Array:
        return self.log_probabilities

    def log_densities(self, actions: Array) -> Array:
        return np.take_along_axis(self.log_probabilities, self._chosen(actions), axis=0).sum(axis=0)

    def score(self, actions: Array, weights: Array) -> tuple[Array, Array]:
        chosen = np.zeros_like(self.probabilities)
        np.put_along_axis(chosen, self._chosen(actions), 1.0, axis=0)
        return (weights * (chosen - self.probabilities)).T, np.empty(0)

    def fisher(self, change: Array) -> Array:
        """diag(p) − p pᵀ for each axis."""
        product = self.probabilities * change.T
        for axis in self._axes:
            product[axis] -= self.probabilities[axis] * product[axis].sum(axis=0)
        return product.T / len(change)

    def kl_to(self, new: "Categorical") -> float:
        return float(
            np.vdot(self.probabilities, self.log_probabilities - new.log_probabilities)
            / self.log_probabilities.shape[1]
        )

    def _chosen(self, actions: Array) -> Array:
        return np.rint((actions + 1) / 2 * (self._choices - 1) + self._starts).T.astype(np.int64)


class GaussianHead:
    """For a network whose outputs are the mean. log σ does not depend on the state."""

    choices = np.empty(0, np.int64)
    log_std: torch.nn.Parameter

    def std(self) -> Array:
        return np.exp(self.spread())

    def spread(self) -> Array:
        """The parameters beside the network's, sharing their memory."""
        return self.log_std.detach().numpy()

    def noise(self, rng: np.random.Generator, *shape: int) -> Array:
        return rng.standard_normal((*shape, len(self.log_std))) * self.std()

    @staticmethod
    def act(outputs: Array, noise: Array | float = 0.0) -> Array:
        return outputs + noise

    def distribution(self, outputs: Array) -> Gaussian:
        return Gaussian(outputs, self.spread())


class CategoricalHead:
    """For a network whose outputs are logits. An axis's choices are spread evenly over [−1, 1]."""

    choices: Array

    def spread(self) -> Array:
        return np.empty(0, np.float32)

    def noise(self, rng: np.random.Generator, *shape: int) -> Array:
        """With Gumbel noise, the largest logit is a draw from the softmax."""
        return rng.gumbel(size=(*shape, self.choices.sum()))

    def act(self, outputs: Array, noise: Array | float = 0.0) -> Array:
        return _largest(outputs + noise, self.choices)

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
    """SAC's. The outputs are a mean and a log σ for each axis, and an action is a draw's tanh."""

    choices = np.empty(0, np.int64)
    LOG_STD_LIMITS = -20.0, 2.0

    def noise(self, rng: np.random.Generator, *shape: int) -> Array:
        return rng.standard_normal((*shape, self.sizes[-1] // 2))

    def mean_and_log_std(self, outputs: Array) -> tuple[Array, Array]:
        axes = outputs.shape[1] // 2
        least, most = self.LOG_STD_LIMITS
        return outputs[:, :axes], np.minimum(np.maximum(outputs[:, axes:], least), most)

    def act(self, outputs: Array, noise: Array | float = 0.0) -> Array:
        mean, log_std = self.mean_and_log_std(outputs)
        return np.tanh(mean + np.exp(log_std) * noise)


@kernel
def _largest(logits: Array, choices: Array) -> Array:
    actions = np.empty((len(logits), len(choices)))
    for row in range(len(logits)):
        start = 0
        for axis, count in enumerate(choices):
            best = 0
            for choice in range(1, count):
                best = choice if logits[row, start + choice] > logits[row, start + best] else best
            actions[row, axis] = 2 * best / max(1, count - 1) - 1
            start = start + count
    return actions
