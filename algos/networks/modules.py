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
    """A tanh network, initialised like `torch.nn.Linear` but from `rng`."""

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
        """The weights, sharing their memory."""
        return self.weights.detach().numpy()

    def __getstate__(self) -> dict[str, Any]:
        # In a copy, the cached array would no longer share memory with the weights.
        state = super().__getstate__().items()
        return {key: value for key, value in state if key not in ("array", "_scratch")}

    def checked(self, inputs: Array) -> Array:
        inputs = np.ascontiguousarray(inputs, np.float32)
        if inputs.ndim != 2 or inputs.shape[1] != self.sizes[0]:
            raise ValueError(f"inputs must have shape (N, {self.sizes[0]}), got {inputs.shape}")
        return inputs

    def predict(self, inputs: Array) -> Array:
        return mlp.forward(
            self.array, self.sizes, self.checked(inputs), self._scratch, self.is_relu
        )

    @functools.cached_property
    def _scratch(self) -> Array:
        return as_python(mlp.scratch)(self.sizes)

    def forward(self, inputs: Any) -> torch.Tensor:
        """The outputs as a tensor, differentiable in the weights."""
        return _Forward.apply(self.weights, self, np.asarray(inputs))


class ReluNetwork(Network):
    is_relu = True


class Linearisation:
    """One forward pass, kept so that derivatives at these weights need no other."""

    def __init__(self, network: Network, inputs: Array) -> None:
        inputs = network.checked(inputs)
        sizes = network.sizes
        hidden = mlp.room_for_activations(sizes, len(inputs))
        self._point = network.array.copy(), sizes, inputs, hidden
        self._is_relu = network.is_relu
        self.outputs = mlp.forward(*self._point, self._is_relu)

    def vjp(self, gradients: Array) -> Array:
        return mlp.vjp(*self._point, self._like_outputs(gradients), self._is_relu)

    def input_gradients(self, gradients: Array, first: int) -> Array:
        """Those of the inputs from the column `first` on."""
        weights, sizes, _, hidden = self._point
        gradients = self._like_outputs(gradients)
        return mlp.input_gradients(weights, sizes, hidden, gradients, first, self._is_relu)

    def _like_outputs(self, gradients: Array) -> Array:
        return np.ascontiguousarray(gradients, np.float32).reshape(self.outputs.shape)

    def jvp(self, step: Array) -> Array:
        step = np.ascontiguousarray(step, np.float32).reshape(self._point[0].shape)
        return mlp.jvp(*self._point, step)


class _Forward(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, weights: torch.Tensor, network: Network, inputs: Array) -> torch.Tensor:
        ctx.linearisation = Linearisation(network, inputs)
        return torch.from_numpy(ctx.linearisation.outputs)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> Any:
        return torch.from_numpy(ctx.linearisation.vjp(gradients[0].numpy())), None, None


class Critic(Network):
    """Predicts scale × network, through a softplus if `positive`."""

    scale: torch.Tensor

    def __init__(self, sizes: list[int], rng: np.random.Generator, positive: bool = False) -> None:
        super().__init__(sizes, rng)
        self.positive = positive
        self.register_buffer("scale", torch.ones(()))

    def values(self, inputs: Array) -> Array:
        return self._link(self.predict(inputs)[:, 0] * float(self.scale))

    def rescale(self, targets: Array) -> None:
        """Make the network's targets of order 1, and leave its present values as they are."""
        scale = scale_of(targets)
        # As Python, so that the first epoch waits for one kernel fewer.
        for part in as_python(mlp.layer)(self.array, self.sizes, len(self.sizes) - 2):
            part *= float(self.scale) / scale
        self.scale.fill_(scale)

    def fit(
        self, inputs: Array, targets: Array, order: Array, size: int, moments: Array, rate: float
    ) -> None:
        """A step of Adam on the squared error, for each `size` rows in `order`."""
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

    def _link(self, raw: Array) -> Array:
        return np.logaddexp(0, raw) if self.positive else raw


def scale_of(targets: Array) -> float:
    return max(1.0, float(np.sqrt(np.mean(np.square(targets, dtype=np.float64)))))


def minibatches(rng: np.random.Generator, steps: int, size: int, count: int) -> Array:
    """For each step, `size` random rows out of `count`. Size 0 means all rows."""
    if 0 < size < count:
        return rng.integers(count, size=(steps, size))
    return np.broadcast_to(np.arange(count), (steps, count))


def require_finite(what: str, values: Any) -> None:
    if not np.isfinite(values).all():
        raise FloatingPointError(f"NaN or infinity in {what}")
