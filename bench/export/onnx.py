"""A trained policy as an ONNX model."""

import warnings
from typing import Any

import numpy as np
import onnx

from ...algos.networks import mlp
from ...algos.networks.normaliser import CLIP
from ...algos.registry import find_method
from ...algos.rllib.runner import ColumnarRunner
from ...envs.adapters.checking import own_normaliser
from ...envs.adapters.gym_batch import GymBatch
from ...inputs import Caution
from ..policy import Trained
from ..records.provenance import code_version

NOT_INCLUDED = (
    "The file holds the policy alone. No override and no USL correction is in it, so its actions "
    "are not guaranteed to be safe. Pass them through barrierbench's make_override."
)
_OPSET, _IR_VERSION = 17, 8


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


def _graph(runner: ColumnarRunner) -> Any:
    """One chain of operations, from `observations` to `actions`."""
    module, gym = runner.module, runner.env if isinstance(runner.env, GymBatch) else None
    nodes: list[Any] = []
    constants: list[Any] = []

    def then(operation: str, *values: Any, **attributes: Any) -> None:
        names = [f"constant_{len(constants) + index}" for index in range(len(values))]
        constants.extend(map(onnx.numpy_helper.from_array, map(np.asarray, values), names))
        inputs = [nodes[-1].output[0] if nodes else "observations", *names]
        nodes.append(
            onnx.helper.make_node(operation, inputs, [f"value_{len(nodes)}"], **attributes)
        )

    single, double = onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE
    then("Reshape", np.array([-1, module.observation_size], np.int64))
    if module.normaliser:
        # In float64, since a mean can be far larger than its spread.
        then("Cast", to=double)
        for operation, values in zip(
            ("Sub", "Div"), module.normaliser.mean_and_spread(), strict=True
        ):
            then(operation, values)
        then("Cast", to=single)
        then("Clip", np.float32(-CLIP), np.float32(CLIP))
    for index in range(len(module.policy.sizes) - 1):
        if index:
            then("Tanh")
        then("Gemm", *mlp.layer(module.policy.array, module.policy.sizes, index))
    then("Clip", np.float32(-1), np.float32(1))

    ends = np.array([[-1.0], [1.0]]).repeat(module.action_size, axis=1)
    low, high = (gym.in_own_units(ends) if gym else ends).astype(np.float32)
    then("Reshape", np.array([-1, *low.shape], np.int64))
    for operation, values in (
        ("Mul", (high - low) / 2),
        ("Add", (high + low) / 2),
        ("Max", low),
        ("Min", high),
    ):
        then(operation, values)
    nodes[-1].output[0] = "actions"
    shapes = {
        "observations": gym.observation_shape if gym else (module.observation_size,),
        "actions": low.shape,
    }
    first, last = (
        onnx.helper.make_tensor_value_info(name, single, ["batch", *shape])
        for name, shape in shapes.items()
    )
    return onnx.helper.make_graph(nodes, "policy", [first], [last], constants)
