"""A policy and a critic around any module of torch's, with the methods of our own networks."""

import numpy as np
import torch

from ...common.inputs import InputError, brief
from ...envs.system import Array
from .modules import scale_of
from .policies import CategoricalHead, GaussianHead

_TRIAL_ROWS = 3


class TorchNetwork(torch.nn.Module):
    def __init__(self, body: torch.nn.Module, inputs: int, outputs: int) -> None:
        super().__init__()
        self.body = body
        _require_fit(body, inputs, outputs)

    def predict(self, inputs: Array) -> Array:
        """The outputs in evaluation mode, in which dropout is off and batch statistics are kept."""
        if self.body.training:
            self.body.eval()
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
        return self.predict(inputs)[:, 0] * float(self.scale) if len(inputs) else np.empty(0)

    def rescale(self, targets: Array) -> None:
        """Makes the network's targets of order 1. The fit that follows makes up for the change."""
        self.scale.fill_(scale_of(targets))


def _require_fit(body: object, inputs: int, outputs: int) -> None:
    call = f"network({inputs}, {outputs})"
    if not isinstance(body, torch.nn.Module):
        raise InputError(f"{call} must return a torch.nn.Module, and returned {brief(body)}")
    try:
        result = body.eval()(torch.zeros(_TRIAL_ROWS, inputs))
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
        raise InputError(f"{call} fails on float32 rows of {inputs} numbers: {cause}") from error
    is_tensor = isinstance(result, torch.Tensor)
    if not is_tensor or result.shape != (_TRIAL_ROWS, outputs) or result.dtype != torch.float32:
        found = f"{result.dtype} {tuple(result.shape)}" if is_tensor else type(result).__name__
        raise InputError(
            f"{call} must give a float32 tensor of the shape {(_TRIAL_ROWS, outputs)} for "
            f"{_TRIAL_ROWS} rows, and gave {found}"
        )
    if not result.requires_grad:
        raise InputError(f"the outputs of {call} depend on no parameter that can be trained")
