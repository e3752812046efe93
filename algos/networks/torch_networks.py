"""A policy and a critic around any module of torch's, with the methods of our own networks."""

from typing import Self

import numpy as np
import torch

from ...envs.system import Array
from .modules import scale_of
from .policies import CategoricalHead, GaussianHead
from .torch_checks import checked_copy, require_independent_rows


class TorchNetwork(torch.nn.Module):
    """Holds its own copy of a user's module as `body`, so training leaves the original as it is."""

    def __init__(self, body: torch.nn.Module, inputs: int, outputs: int) -> None:
        super().__init__()
        self.body = checked_copy(body, inputs, outputs)
        self._sizes = inputs, outputs

    def require_trainable(self) -> None:
        """Raises if PPO cannot train the module. A stored policy loads without this check."""
        require_independent_rows(self.body, *self._sizes)

    def train(self, mode: bool = True) -> Self:
        """Sets the mode. A layer whose parameters are all frozen keeps its statistics too."""
        super().train(mode)
        for layer in self.body.modules():
            parameters = list(layer.parameters(recurse=False))
            if parameters and not any(parameter.requires_grad for parameter in parameters):
                layer.training = False
        return self

    def predict(self, inputs: Array) -> Array:
        """Returns the outputs in evaluation mode: without dropout, and by running statistics."""
        if self.training:
            self.eval()
        with torch.no_grad():
            # A copy, since a module may work in place.
            return self.body(torch.tensor(inputs, dtype=torch.float32)).numpy()

    def forward(self, inputs: Array | torch.Tensor) -> torch.Tensor:
        return self.body(torch.as_tensor(inputs))


class TorchGaussianPolicy(GaussianHead, TorchNetwork):
    def __init__(self, body: torch.nn.Module, inputs: int, outputs: int, log_std: float) -> None:
        super().__init__(body, inputs, outputs)
        self.log_std = torch.nn.Parameter(torch.full((outputs,), log_std))


class TorchCategoricalPolicy(CategoricalHead, TorchNetwork):
    def __init__(self, body: torch.nn.Module, inputs: int, choices: Array) -> None:
        super().__init__(body, inputs, int(choices.sum()))
        self.choices = np.array(choices, np.int64)


class TorchCritic(TorchNetwork):
    """Predicts scale × network."""

    scale: torch.Tensor

    def __init__(self, body: torch.nn.Module, inputs: int) -> None:
        super().__init__(body, inputs, 1)
        self.register_buffer("scale", torch.ones(()))

    def values(self, inputs: Array) -> Array:
        # Not every module takes a batch without rows.
        if len(inputs) == 0:
            return np.empty(0)
        return self.predict(inputs)[:, 0] * float(self.scale)

    def rescale(self, targets: Array) -> None:
        """Makes the network's targets of order 1. The fit that follows makes up for the change."""
        self.scale.fill_(scale_of(targets))
