"""A trained policy as an ONNX model."""

import itertools
import warnings
from typing import Any

import numpy as np
import onnx

from ...algos.networks import mlp
from ...algos.networks.normaliser import CLIP
from ...algos.registry import find_method
from ...algos.rllib.runner import ColumnarRunner
from ...envs.adapters.batches import interface_of
from ...envs.adapters.checking import own_normaliser
from ...envs.adapters.gym_batch import GymBatch
from ...inputs import Caution
from ..policy import Trained
from ..records.provenance import code_version

NOT_INCLUDED = (
    "The file holds the policy alone. No override and no USL correction is in it, so its actions "
    "are not guaranteed to be safe. For the policy with its override, export with --c."
)
_OPSET, _IR_VERSION = 17, 8
_SINGLE, _DOUBLE = onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE


def to_onnx(trained: Trained) -> bytes:
    trial, epochs, runner, _ = trained
    if isinstance(runner.env, GymBatch) and runner.env.normalisers():
        warnings.warn(own_normaliser(runner.env.name), Caution, stacklevel=1)
    model = onnx.helper.make_model(
        _graph(runner),
        opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="barrierbench",
        producer_version=code_version()["version"],
        doc_string=NOT_INCLUDED,
    )
    about = {"trial": trial.name, "epochs": str(epochs), "system": trial.cell.system}
    about |= {"trained_behind": find_method(trial.cell.method).override or "none"}
    onnx.helper.set_model_props(
        model, about | {"override": "not included", "warning": NOT_INCLUDED}
    )
    onnx.checker.check_model(model, full_check=True)
    return model.SerializeToString()


class _Builder:
    def __init__(self) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []

    def __call__(self, operation: str, *inputs: Any, **attributes: Any) -> str:
        """Add a node, and return its output's name. An input is such a name, or a constant."""
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        output = f"value_{len(self.nodes)}"
        self.nodes.append(onnx.helper.make_node(operation, names, [output], **attributes))
        return output

    def _constant(self, value: Any) -> str:
        name = f"constant_{len(self.constants)}"
        self.constants.append(onnx.numpy_helper.from_array(np.asarray(value), name))
        return name


def _graph(runner: ColumnarRunner) -> Any:
    """From `observations` to `actions`, step for step as in `load_policy`."""
    node, (observations, actions) = _Builder(), interface_of(runner.env)
    flat = node("Reshape", "observations", np.array([-1, observations.size]))
    values = _actions(node, runner.module.policy, _outputs(node, runner.module, flat))
    # x − x is NaN for an infinite x too.
    is_lost = node("IsNaN", node("ReduceSum", node("Sub", flat, flat), np.array([1])))
    values = node("Where", is_lost, 0.0, node("Clip", values, -1.0, 1.0))

    low, high = actions.low, actions.high
    values = node("Div", node("Add", low + high, node("Mul", values, high - low)), 2.0)
    values = node("Min", node("Max", values, low), high)
    kind = onnx.helper.np_dtype_to_tensor_dtype(actions.dtype) if actions.are_whole else _SINGLE
    values = node("Cast", node("Round", values) if actions.are_whole else values, to=kind)
    node("Reshape", values, np.array([-1, *actions.shape]))
    node.nodes[-1].output[0] = "actions"
    first = onnx.helper.make_tensor_value_info(
        "observations", _SINGLE, ["batch", *observations.shape]
    )
    last = onnx.helper.make_tensor_value_info("actions", kind, ["batch", *actions.shape])
    return onnx.helper.make_graph(node.nodes, "policy", [first], [last], node.constants)


def _outputs(node: _Builder, module: Any, values: str) -> str:
    if module.normaliser:
        # In float64, since a mean can be far larger than its spread.
        mean, spread = module.normaliser.mean_and_spread()
        values = node("Div", node("Sub", node("Cast", values, to=_DOUBLE), mean), spread)
        values = node("Clip", node("Cast", values, to=_SINGLE), np.float32(-CLIP), np.float32(CLIP))
    for index in range(len(module.policy.sizes) - 1):
        layer = mlp.layer(module.policy.array, module.policy.sizes, index)
        values = node("Gemm", node("Tanh", values) if index else values, *layer)
    return values


def _actions(node: _Builder, policy: Any, outputs: str) -> str:
    """In [−1, 1], as float64."""
    if not len(choices := policy.choices):
        return node("Cast", outputs, to=_DOUBLE)
    ends = itertools.pairwise([0, *np.cumsum(choices)])
    logits = (node("Slice", outputs, [start], [end], [1]) for start, end in ends)
    best = node("Concat", *(node("ArgMax", own, axis=1) for own in logits), axis=1)
    return node(
        "Sub", node("Mul", node("Cast", best, to=_DOUBLE), 2 / np.maximum(1, choices - 1)), 1.0
    )
