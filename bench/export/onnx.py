"""A trained policy as an ONNX model."""

import itertools
import warnings
from typing import Any

import numpy as np
import onnx
import torch
from onnx.helper import make_node, make_tensor_value_info

from ...algos.networks import mlp
from ...algos.networks.normaliser import CLIP, Normaliser
from ...algos.networks.policies import SquashedPolicy
from ...algos.networks.torch_networks import TorchNetwork
from ...algos.registry import find_method
from ...algos.rllib.runner import ColumnarRunner
from ...common.inputs import Caution
from ...envs.adapters.budget import SHOWN_SHARES
from ...envs.adapters.scales import FLOAT32_RANGE, wrapper_normaliser_warning
from ...envs.adapters.spaces import Actions
from ..policy import Trained
from ..records.provenance import code_version
from .onnx_check import example_rows, require_same_actions
from .torch_graph import traced_graph

NOT_INCLUDED = (
    "The file holds the policy alone. No override and no USL correction is in it, so its actions "
    "are not guaranteed to be safe. For the policy with its override, export with --c."
)
_TOO_COARSE = (
    "the file takes float32 observations, and some vary by too little for that precision: its "
    "actions will differ from those of load_policy"
)
_OPSET = 17
_IR_VERSION = 8
_FLOAT32 = onnx.TensorProto.FLOAT
_FLOAT64 = onnx.TensorProto.DOUBLE


def to_onnx(trained: Trained) -> bytes:
    """Returns the content of an ONNX file that has been run and compared with the policy."""
    trial = trained.trial
    runner = trained.runner
    if runner.env.normalisers():
        warnings.warn(wrapper_normaliser_warning(runner.env.name), Caution, stacklevel=1)
    model = onnx.helper.make_model(
        _policy_graph(runner),
        opset_imports=[onnx.helper.make_opsetid("", _OPSET)],
        ir_version=_IR_VERSION,
        producer_name="barrierbench",
        producer_version=code_version()["version"],
        doc_string=NOT_INCLUDED,
    )
    metadata = {
        "trial": trial.name,
        "epochs": str(trained.epochs),
        "system": trial.cell.system,
        "trained_behind": find_method(trial.cell.method).override or "none",
        "override": "not included",
        "warning": NOT_INCLUDED,
    }
    onnx.helper.set_model_props(model, metadata)
    content = model.SerializeToString()
    require_same_actions(content, runner)
    onnx.checker.check_model(model, full_check=True)
    return content


class _Graph:
    """The nodes and constants of a graph while it is built. A value is known by its name."""

    def __init__(self) -> None:
        self.nodes: list[onnx.NodeProto] = []
        self.constants: list[onnx.TensorProto] = []

    def add(self, operation: str, *inputs: Any, **attributes: Any) -> str:
        """Adds a node, and returns its output's name. An input is such a name, or a constant."""
        names = [value if isinstance(value, str) else self._constant(value) for value in inputs]
        output = f"value_{len(self.nodes)}"
        self.nodes.append(make_node(operation, names, [output], **attributes))
        return output

    def include(self, other: onnx.GraphProto, value: str) -> str:
        """Adds a graph with one input and one output, and returns that output's name."""
        self.nodes.append(make_node("Identity", [value], [other.input[0].name]))
        self.nodes += other.node
        self.constants += other.initializer
        return other.output[0].name

    def _constant(self, value: Any) -> str:
        name = f"constant_{len(self.constants)}"
        self.constants.append(onnx.numpy_helper.from_array(np.asarray(value), name))
        return name


def _policy_graph(runner: ColumnarRunner) -> onnx.GraphProto:
    """Returns the graph from `observations` to `actions`, step for step as in `load_policy`."""
    graph = _Graph()
    module = runner.module
    observations = runner.env.observations
    actions = runner.env.actions

    inputs = [make_tensor_value_info("observations", _FLOAT32, ["batch", *observations.shape])]
    rows = graph.add("Reshape", "observations", np.array([-1, observations.size]))
    # The share of the budget that is left, which `ppo-saute` observes, is an input of its own.
    if module.observation_size > observations.size:
        inputs.append(make_tensor_value_info("budget", _FLOAT32, ["batch"]))
        shares = graph.add("Clip", "budget", *np.array(SHOWN_SHARES, np.float32))
        column = graph.add("Reshape", shares, np.array([-1, 1]))
        rows = graph.add("Concat", rows, column, axis=1)

    values = _normalised(graph, module.normaliser, rows) if module.normaliser else rows
    values = _network_outputs(graph, runner, values)
    values = _mean_actions(graph, module.policy, values)
    values = graph.add("Clip", values, -1.0, 1.0)

    # A row that is not finite gets the middle of each range. x − x is NaN for an infinite x too.
    row_sums = graph.add("ReduceSum", graph.add("Sub", rows, rows), np.array([1]))
    values = graph.add("Where", graph.add("IsNaN", row_sums), 0.0, values)

    values = _in_task_units(graph, actions, values)
    action_type = _FLOAT32
    if actions.are_whole:
        action_type = onnx.helper.np_dtype_to_tensor_dtype(actions.dtype)
        values = graph.add("Round", values)
    values = graph.add("Cast", values, to=action_type)
    graph.add("Reshape", values, np.array([-1, *actions.shape]))
    graph.nodes[-1].output[0] = "actions"
    output = make_tensor_value_info("actions", action_type, ["batch", *actions.shape])
    return onnx.helper.make_graph(graph.nodes, "policy", inputs, [output], graph.constants)


def _normalised(graph: _Graph, normaliser: Normaliser, rows: str) -> str:
    mean, std = normaliser.mean_and_std()
    if (np.abs(mean) > FLOAT32_RANGE * std).any():
        warnings.warn(_TOO_COARSE, Caution, stacklevel=1)
    # In float64, since a mean can be far larger than its standard deviation.
    values = graph.add("Cast", rows, to=_FLOAT64)
    values = graph.add("Sub", values, mean)
    values = graph.add("Div", values, std)
    values = graph.add("Cast", values, to=_FLOAT32)
    return graph.add("Clip", values, np.float32(-CLIP), np.float32(CLIP))


def _network_outputs(graph: _Graph, runner: ColumnarRunner, values: str) -> str:
    policy = runner.module.policy
    if isinstance(policy, TorchNetwork):
        example = torch.from_numpy(runner.module.inputs(example_rows(runner, 2)))
        return graph.include(traced_graph(policy.body, example, _OPSET), values)
    activation = "Relu" if policy.is_relu else "Tanh"
    for index in range(len(policy.sizes) - 1):
        if index > 0:
            values = graph.add(activation, values)
        matrix, bias = mlp.layer(policy.array, policy.sizes, index)
        values = graph.add("Gemm", values, matrix, bias)
    return values


def _mean_actions(graph: _Graph, policy: Any, outputs: str) -> str:
    """Adds `policy.act(outputs)`, as float64."""
    if isinstance(policy, SquashedPolicy):
        means = _columns(graph, outputs, 0, policy.sizes[-1] // 2)
        return graph.add("Cast", graph.add("Tanh", means), to=_FLOAT64)
    if len(policy.choices) == 0:
        return graph.add("Cast", outputs, to=_FLOAT64)

    # Each discrete axis takes its largest logit, and its choices lie evenly over [−1, 1].
    best_choices = []
    for start, end in itertools.pairwise([0, *np.cumsum(policy.choices)]):
        logits = _columns(graph, outputs, start, end)
        best_choices.append(graph.add("ArgMax", logits, axis=1))
    values = graph.add("Concat", *best_choices, axis=1)
    values = graph.add("Cast", values, to=_FLOAT64)
    values = graph.add("Mul", values, 2 / np.maximum(1, policy.choices - 1))
    return graph.add("Sub", values, 1.0)


def _columns(graph: _Graph, values: str, start: int, end: int) -> str:
    return graph.add("Slice", values, [start], [end], [1])


def _in_task_units(graph: _Graph, actions: Actions, values: str) -> str:
    """Adds the map from [−1, 1] to the actions' ranges."""
    values = graph.add("Mul", values, actions.high - actions.low)
    values = graph.add("Add", actions.low + actions.high, values)
    values = graph.add("Div", values, 2.0)
    # Rounding may have carried an action just past its limit.
    values = graph.add("Max", values, actions.low)
    return graph.add("Min", values, actions.high)
