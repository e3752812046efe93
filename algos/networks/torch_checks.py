"""Checks that a user's torch module is a function of one observation, which PPO can train."""

import copy

import torch

from ...common.inputs import InputError, brief

_ROWS = 3
"""The size of the batch on which a module is tried."""


def checked_copy(network: object, inputs: int, outputs: int) -> torch.nn.Module:
    """Returns a copy of what a learner's `network(inputs, outputs)` gave, or raises an InputError.

    The original may hold layers that outlive a trial, such as a pretrained trunk that its file
    loads once. A worker runs many trials, and each must start from those layers as they were.
    """
    call = f"network({inputs}, {outputs})"
    if not isinstance(network, torch.nn.Module):
        raise InputError(f"{call} must return a torch.nn.Module, and returned {brief(network)}")
    own = _copy_of(network, call).eval()

    # These draws leave the global generator alone, from which the next network is initialised.
    generator = torch.Generator().manual_seed(0)
    rows = torch.rand(_ROWS, inputs, generator=generator)
    result = _outputs_of(own, rows, outputs, call)
    if not result.requires_grad:
        raise InputError(f"the outputs of {call} depend on no parameter that can be trained")
    _require_no_use_of(network, result, call)
    return own


def require_independent_rows(network: torch.nn.Module, inputs: int, outputs: int) -> None:
    """Raises unless each row's outputs follow from that row alone.

    The runner's batch has a row for each environment, and a minibatch has shuffled steps. PPO's
    ratio compares the outputs of the two.
    """
    call = f"network({inputs}, {outputs})"
    generator = torch.Generator().manual_seed(0)
    rows = torch.rand(_ROWS, inputs, generator=generator)
    probe = _copy_of(network, call).eval()
    with torch.no_grad():
        # A last layer that starts at zero would hide what the layers before it do.
        for parameter in probe.parameters():
            if (parameter.abs() < 0.01).all():
                parameter.add_(0.1 * torch.randn(parameter.shape, generator=generator))
        _compare_batches(probe, rows, outputs, call)


def _copy_of(network: torch.nn.Module, call: str) -> torch.nn.Module:
    # `weight_norm` keeps a tensor that it computed from parameters, which deepcopy refuses. It
    # computes that again in each forward pass, so the bare values will do.
    copied = {}
    for layer in network.modules():
        for value in vars(layer).values():
            if isinstance(value, torch.Tensor) and not value.is_leaf:
                copied[id(value)] = value.detach().clone()
    try:
        return copy.deepcopy(network, copied)
    except Exception as error:
        raise InputError(f"each trial trains a copy of {call}, and that fails: {error}") from error


def _outputs_of(
    network: torch.nn.Module, rows: torch.Tensor, outputs: int, call: str
) -> torch.Tensor:
    """Returns the network's outputs, which must be float32 with `outputs` numbers for each row."""
    count, inputs = rows.shape
    try:
        result = network(rows.clone())
    except Exception as error:
        raise InputError(
            f"{call} fails on float32 rows of {inputs} numbers, in a batch of {count}: "
            f"{type(error).__name__}: {error}"
        ) from error
    if not isinstance(result, torch.Tensor):
        found = type(result).__name__
    elif result.shape != (count, outputs) or result.dtype != torch.float32:
        found = f"{result.dtype} {tuple(result.shape)}"
    else:
        return result
    raise InputError(
        f"{call} must give a float32 tensor of the shape {(count, outputs)} for a batch of "
        f"{count}, and gave {found}"
    )


def _require_no_use_of(original: torch.nn.Module, result: torch.Tensor, call: str) -> None:
    """Raises if the copy's `result` came from the original's layers, which no optimiser trains."""
    trainable = []
    for parameter in original.parameters():
        if parameter.requires_grad and not torch.nn.parameter.is_lazy(parameter):
            trainable.append(parameter)
    if not trainable:
        return
    gradients = torch.autograd.grad(result.sum(), trainable, allow_unused=True)
    if any(gradient is not None for gradient in gradients):
        raise InputError(
            f"{call} reaches a layer through a lambda or a global name, so a trial cannot train "
            "its own copy of that layer. Call it in `forward`, as an attribute of `self`"
        )


def _compare_batches(network: torch.nn.Module, rows: torch.Tensor, outputs: int, call: str) -> None:
    """Raises if the outputs for `rows` change when they are given again, or one at a time."""
    together = _outputs_of(network, rows, outputs, call)
    again = _outputs_of(network, rows, outputs, call)
    if _differ(together, again):
        raise InputError(
            f"{call} gives other outputs for the same rows in evaluation mode. It must keep no "
            "recurrent state, and draw random numbers only if `self.training`"
        )
    alone = torch.cat([_outputs_of(network, row, outputs, call) for row in rows.split(1)])
    if _differ(together, alone):
        raise InputError(
            f"the outputs of {call} for one row depend on the other rows of the batch, which are "
            "unrelated observations. Give a recurrent or attention layer the shape (rows, steps, "
            "features) with batch_first=True, and let batch norm track running statistics"
        )


def _differ(first: torch.Tensor, second: torch.Tensor) -> bool:
    """Returns whether two outputs differ by more than the rounding of float32 explains."""
    tolerance = 1e-5 + 1e-4 * first.abs().max()
    return bool(((first - second).abs() > tolerance).any())
