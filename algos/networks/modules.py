"""Torch modules around the network kernels. They take NumPy arrays, or tensors for autograd."""

import functools
import itertools
from typing import Any

import numpy as np
import torch

from ...compiler.kernels.jit import as_python
from ...envs.system import Array
from . import mlp, regression


class Network(torch.nn.Module):
    """A tanh network, whose weights are one flat vector.

    Args:
        sizes: The widths of the input, of each hidden layer and of the output.
        rng: Draws the weights, from the same distribution as `torch.nn.Linear`.
    """

    is_relu = False

    def __init__(self, sizes: list[int], rng: np.random.Generator) -> None:
        super().__init__()
        self.sizes = np.array(sizes, np.int64)
        layers = [
            rng.uniform(-1, 1, (inputs + 1) * outputs) / np.sqrt(inputs)
            for inputs, outputs in itertools.pairwise(sizes)
        ]
        self.weights = torch.nn.Parameter(torch.from_numpy(np.concatenate(layers)).float())

    @functools.cached_property
    def array(self) -> Array:
        """The weights as a NumPy array. Writing to it changes the network."""
        return self.weights.detach().numpy()

    def __getstate__(self) -> dict[str, Any]:
        # In a copy, the cached array would no longer share memory with the weights.
        state = super().__getstate__().items()
        return {key: value for key, value in state if key not in ("array", "_scratch")}

    def checked(self, inputs: Array) -> Array:
        """Returns the inputs as packed float32 rows, since the kernels check no bounds."""
        inputs = np.ascontiguousarray(inputs, np.float32)
        if inputs.ndim != 2 or inputs.shape[1] != self.sizes[0]:
            raise ValueError(f"inputs must have shape (N, {self.sizes[0]}), got {inputs.shape}")
        return inputs

    def predict(self, inputs: Array) -> Array:
        """Returns the outputs for rows of inputs, and keeps nothing for a gradient."""
        inputs = self.checked(inputs)
        return mlp.forward(self.array, self.sizes, inputs, self._scratch, self.is_relu)

    @functools.cached_property
    def _scratch(self) -> Array:
        return as_python(mlp.scratch)(self.sizes)

    def forward(self, inputs: Any) -> torch.Tensor:
        """Returns the outputs as a tensor, which autograd can differentiate in the weights."""
        return _Forward.apply(self.weights, self, np.asarray(inputs))


class ReluNetwork(Network):
    is_relu = True


class Linearisation:
    """One forward pass, kept so that derivatives at these weights need no other."""

    def __init__(self, network: Network, inputs: Array) -> None:
        # A copy, since an optimiser may change the network's own in the meantime.
        self._weights = network.array.copy()
        self._sizes = network.sizes
        self._is_relu = network.is_relu
        self._inputs = network.checked(inputs)
        self._hidden = mlp.room_for_activations(self._sizes, len(self._inputs))
        self.outputs = mlp.forward(
            self._weights, self._sizes, self._inputs, self._hidden, self._is_relu
        )

    def vjp(self, gradients: Array) -> Array:
        """Returns a loss's gradient in the weights, given its gradients in the outputs."""
        gradients = self._like_outputs(gradients)
        return mlp.vjp(
            self._weights, self._sizes, self._inputs, self._hidden, gradients, self._is_relu
        )

    def input_gradients(self, gradients: Array, first: int) -> Array:
        """Returns a loss's gradients in the inputs from the column `first` on, likewise."""
        gradients = self._like_outputs(gradients)
        return mlp.input_gradients(
            self._weights, self._sizes, self._hidden, gradients, first, self._is_relu
        )

    def jvp(self, step: Array) -> Array:
        """Returns the outputs' change to first order, for this step of the weights."""
        step = np.ascontiguousarray(step, np.float32).reshape(self._weights.shape)
        return mlp.jvp(self._weights, self._sizes, self._inputs, self._hidden, step)

    def _like_outputs(self, gradients: Array) -> Array:
        return np.ascontiguousarray(gradients, np.float32).reshape(self.outputs.shape)


class _Forward(torch.autograd.Function):
    """Lets autograd use the kernels' forward and backward passes."""

    @staticmethod
    def forward(ctx: Any, weights: torch.Tensor, network: Network, inputs: Array) -> torch.Tensor:
        ctx.linearisation = Linearisation(network, inputs)
        return torch.from_numpy(ctx.linearisation.outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        grad_weights = ctx.linearisation.vjp(gradients[0].numpy())
        return torch.from_numpy(grad_weights), None, None


class Critic(Network):
    """Predicts scale × network, through a softplus if `positive`."""

    scale: torch.Tensor

    def __init__(self, sizes: list[int], rng: np.random.Generator, positive: bool = False) -> None:
        super().__init__(sizes, rng)
        self.positive = positive
        self.register_buffer("scale", torch.ones(()))

    def values(self, inputs: Array) -> Array:
        """Returns the value of each row."""
        values = self.predict(inputs)[:, 0] * float(self.scale)
        return np.logaddexp(0, values) if self.positive else values

    def rescale(self, targets: Array) -> None:
        """Makes the network's targets of order 1, and leaves its present values as they are."""
        scale = scale_of(targets)
        # As Python, so that the first epoch waits for one kernel fewer.
        last_matrix, last_bias = as_python(mlp.layer)(self.array, self.sizes, len(self.sizes) - 2)
        last_matrix *= float(self.scale) / scale
        last_bias *= float(self.scale) / scale
        self.scale.fill_(scale)

    def fit(
        self, inputs: Array, targets: Array, order: Array, size: int, moments: Array, rate: float
    ) -> None:
        """Takes a step of Adam on the squared error, for each `size` rows in `order`."""
        inputs = self.checked(inputs)
        targets = np.ascontiguousarray(targets, np.float32).reshape(len(inputs), 1)
        regression.fit(
            weights=self.array,
            sizes=self.sizes,
            scale=float(self.scale),
            positive=self.positive,
            inputs=inputs,
            targets=targets,
            order=order,
            size=size,
            moments=moments,
            rate=rate,
        )


def scale_of(targets: Array) -> float:
    """Returns the targets' root mean square, or 1 if that is smaller."""
    mean_square = np.mean(np.square(targets, dtype=np.float64))
    return max(1.0, float(np.sqrt(mean_square)))


def minibatches(rng: np.random.Generator, steps: int, size: int, count: int) -> Array:
    """Returns `size` random rows out of `count` for each step. A size of 0 means all rows."""
    if 0 < size < count:
        return rng.integers(count, size=(steps, size))
    return np.broadcast_to(np.arange(count), (steps, count))


def require_finite(what: str, values: Any) -> None:
    if not np.isfinite(values).all():
        raise FloatingPointError(f"NaN or infinity in {what}")
