"""A trained policy as an ONNX model."""

import io
import itertools
import warnings
from typing import Any

import numpy as np
import onnx
import torch

from ...algos.networks import mlp
from ...algos.networks.normaliser import CLIP
from ...algos.networks.policies import SquashedPolicy
from ...algos.networks.torch_networks import TorchNetwork
from ...algos.registry import find_method
from ...algos.rllib.module import PolicyModule
from ...algos.rllib.runner import ColumnarRunner
from ...common.inputs import Caution, InputError
from ...envs.adapters.budget import SHOWN_SHARES
from ...envs.adapters.scales import FLOAT32_RANGE, wrapper_normaliser_warning
from ..policy import Trained
from ..records.provenance import code_version

NOT_INCLUDED = (
    "The file holds the policy alone. No override and no USL correction is in it, so its actions "
    "are not guaranteed to be safe. For the policy with its override, export with --c."
)
_TOO_COARSE = (
    "the file takes float32 observations, and some vary by too little for that precision: its "
    "actions will differ from those of load_policy"
)
_OPSET, _IR_VERSION = 17, 8
_SINGLE, _DOUBLE = onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE


def to_onnx(trained: Trained) -> bytes:
    trial, epochs, runner = trained.trial, trained.epochs, trained.runner
    if runner.env.normalisers():
        warnings.warn(wrapper_normaliser_warning(runner.env.name), Caution, stacklevel=1)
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
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def __call__(self, operation: str, *inputs: Any, **attributes: Any) -> str:
        """Add a node, and return its output's name. An input is such a name, or a constant."""
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        output = f"value_{len(self.nodes)}"
        self.nodes.append(onnx.helper.make_node(operation, names, [output], **attributes))
        return output

    def include(self, graph: onnx.GraphProto, value: str) -> str:
        """Adds a graph with one input and one output, and returns that output's name."""
        self.nodes += [
            onnx.helper.make_node("Identity", [value], [graph.input[0].name]),
            *graph.node,
        ]
        self.constants += graph.initializer
        return graph.output[0].name

    def _constant(self, value: Any) -> str:
        name = f"constant_{len(self.constants)}"
        self.constants.append(onnx.numpy_helper.from_array(np.asarray(value), name))
        return name


def _graph(runner: ColumnarRunner) -> onnx.GraphProto:
    """From `observations` to `actions`, step for step as in `load_policy`."""
    node = _Builder()
    observations = runner.env.observations
    actions = runner.env.actions
    # The share of the budget that is left, which `ppo-saute` observes, is an input of its own.
    has_budget = runner.module.observation_size > observations.size
    flat = node("Reshape", "observations", np.array([-1, observations.size]))
    if has_budget:
        shown = node("Clip", "budget", *np.array(SHOWN_SHARES, np.float32))
        flat = node("Concat", flat, node("Reshape", shown, np.array([-1, 1])), axis=1)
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
    inputs = [
        first,
        *[onnx.helper.make_tensor_value_info("budget", _SINGLE, ["batch"])] * has_budget,
    ]
    return onnx.helper.make_graph(node.nodes, "policy", inputs, [last], node.constants)


def _outputs(node: _Builder, module: PolicyModule, values: str) -> str:
    if module.normaliser:
        # In float64, since a mean can be far larger than its spread.
        mean, spread = module.normaliser.mean_and_spread()
        if (np.abs(mean) > FLOAT32_RANGE * spread).any():
            warnings.warn(_TOO_COARSE, Caution, stacklevel=1)
        values = node("Div", node("Sub", node("Cast", values, to=_DOUBLE), mean), spread)
        values = node("Clip", node("Cast", values, to=_SINGLE), np.float32(-CLIP), np.float32(CLIP))
    policy = module.policy
    if isinstance(policy, TorchNetwork):
        return node.include(_traced(policy, module.observation_size), values)
    activation = "Relu" if policy.is_relu else "Tanh"
    for index in range(len(policy.sizes) - 1):
        layer = mlp.layer(policy.array, policy.sizes, index)
        values = node("Gemm", node(activation, values) if index else values, *layer)
    return values


def _traced(network: TorchNetwork, inputs: int) -> onnx.GraphProto:
    """A user's module, as torch exports it."""
    content = io.BytesIO()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DeprecationWarning)
            # A branch on the input would be traced one way only.
            warnings.simplefilter("error", torch.jit.TracerWarning)
            torch.onnx.export(
                network.body.eval(),
                (torch.zeros(2, inputs),),
                content,  # type: ignore[arg-type]
                input_names=["inputs"],
                dynamic_axes={"inputs": {0: "batch"}},
                opset_version=_OPSET,
                dynamo=False,
            )
    except Exception as error:
        cause = " ".join(str(error).split())[:300]
        raise InputError(f"torch cannot export {type(network.body).__name__}: {cause}") from None
    return onnx.compose.add_prefix_graph(onnx.load_from_string(content.getvalue()).graph, "torch_")


def _actions(node: _Builder, policy: Any, outputs: str) -> str:
    """In [−1, 1], as float64."""
    if isinstance(policy, SquashedPolicy):
        outputs = node("Tanh", node("Slice", outputs, [0], [policy.sizes[-1] // 2], [1]))
    if not len(choices := policy.choices):
        return node("Cast", outputs, to=_DOUBLE)
    ends = itertools.pairwise([0, *np.cumsum(choices)])
    logits = (node("Slice", outputs, [start], [end], [1]) for start, end in ends)
    best = node("Concat", *(node("ArgMax", of_axis, axis=1) for of_axis in logits), axis=1)
    spacing = 2 / np.maximum(1, choices - 1)
    return node("Sub", node("Mul", node("Cast", best, to=_DOUBLE), spacing), 1.0)
