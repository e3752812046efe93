"""A user's torch module as an ONNX graph, for a batch of any size."""

import io
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import onnx
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ...common.inputs import InputError

_CONVERSIONS_TO_PYTHON = {
    Tensor.__array__,
    Tensor.__bool__,
    Tensor.__float__,
    Tensor.__index__,
    Tensor.__int__,
    Tensor.item,
    Tensor.numpy,
    Tensor.tolist,
}


def traced_graph(network: torch.nn.Module, example: Tensor, opset: int) -> onnx.GraphProto:
    """Returns the operations that the network applies to the `example` rows, as a graph."""
    name = type(network).__name__
    network.eval()
    with _RefusingConversions(name):
        network(example.clone())

    content = io.BytesIO()
    try:
        # The tracer warns of each test of a shape, also in torch's own layers. Whether the graph
        # suits other batches is found out by running it.
        with warnings.catch_warnings(action="ignore"), _ExportableOperations():
            torch.onnx.export(
                network,
                (example,),
                content,  # type: ignore[arg-type]
                input_names=["inputs"],
                dynamic_axes={"inputs": {0: "batch"}},
                opset_version=opset,
                dynamo=False,
            )
    except Exception as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"torch cannot export {name}: {cause}") from None
    graph = onnx.load_from_string(content.getvalue()).graph
    return onnx.compose.add_prefix_graph(graph, "torch_")


class _RefusingConversions(TorchFunctionMode):
    """Raises when a tensor's values reach Python, as in `if rows.max() > 100`.

    A trace would fix them at those of its example, and a few trial batches might not show that.
    """

    def __init__(self, name: str) -> None:
        super().__init__()
        self._name = name

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        if func in _CONVERSIONS_TO_PYTHON:
            raise InputError(
                f"torch cannot export {self._name}: it reads a tensor's values in Python, by "
                f"{func.__name__}. Keep them in tensors, and branch with torch.where"
            )
        return func(*args, **(kwargs or {}))


class _ExportableOperations(TorchFunctionMode):
    """Replaces the operations that torch's exporter lacks, or ties to one size of batch."""

    def __torch_function__(
        self, func: Any, types: Any, args: Any = (), kwargs: dict[str, Any] | None = None
    ) -> Any:
        return _REPLACEMENTS.get(func, func)(*args, **(kwargs or {}))


def _unflatten(input: Tensor, dim: int, sizes: Sequence[int]) -> Tensor:
    dim %= input.dim()
    return input.reshape(*input.shape[:dim], *sizes, *input.shape[dim + 1 :])


def _rms_norm(
    input: Tensor,
    normalized_shape: Sequence[int],
    weight: Tensor | None = None,
    eps: float | None = None,
) -> Tensor:
    if eps is None:
        eps = torch.finfo(input.dtype).eps
    last_axes = list(range(-len(normalized_shape), 0))
    scaled = input / torch.sqrt((input * input).mean(last_axes, keepdim=True) + eps)
    return scaled if weight is None else scaled * weight


_REPLACEMENTS: dict[Any, Callable[..., Tensor]] = {
    Tensor.unflatten: _unflatten,
    torch.unflatten: _unflatten,
    torch.nn.functional.rms_norm: _rms_norm,
    # Spectral normalisation calls it. For real numbers the two are the same.
    torch.vdot: torch.dot,
}
