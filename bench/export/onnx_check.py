"""Runs an ONNX model in ONNX Runtime, and compares its actions with those of the policy."""

import numpy as np
import onnxruntime  # type: ignore[import-untyped]

from ...algos.rllib.runner import ColumnarRunner
from ...common.inputs import InputError
from ...envs.adapters.budget import SHOWN_SHARES
from ...envs.system import Array

_BATCH_SIZES = 1, 2, 3, 7, 64
_TOLERANCE = 1e-4
"""The largest difference that counts as rounding, as a share of an action's range."""
_ONLY_FATAL_ERRORS = 4


def example_rows(runner: ColumnarRunner, count: int) -> Array:
    """Returns float32 rows near the environments' observations, with the budget if there is one."""
    rng = np.random.default_rng(count)
    rows = rng.choice(runner.env.observe(), count)
    normaliser = runner.module.normaliser
    scale = normaliser.mean_and_std()[1] if normaliser else 1.0
    # Noise in [0, 1) leaves the whole part of an observation that is an index as it is.
    rows = rows + scale * rng.random(rows.shape)
    size = runner.env.observations.size
    rows[:, size:] = rows[:, size:].clip(*SHOWN_SHARES)
    return rows.astype(np.float32)


def require_same_actions(model: bytes, runner: ColumnarRunner) -> None:
    """Raises an InputError unless the model acts as the runner's policy, on batches of any size."""
    batches = [example_rows(runner, size) for size in _BATCH_SIZES]
    options = onnxruntime.SessionOptions()
    options.log_severity_level = _ONLY_FATAL_ERRORS
    # ONNX Runtime's errors have no base class of their own.
    try:
        session = onnxruntime.InferenceSession(model, options)
    except Exception as error:
        raise InputError(f"ONNX Runtime cannot load this policy: {error}") from None
    found = np.concatenate([_actions_of_model(session, runner, rows) for rows in batches])
    expected = _actions_of_policy(runner, np.concatenate(batches))

    actions = runner.env.actions
    found = found.reshape(len(expected), -1).astype(np.float64)
    expected = expected.reshape(len(expected), -1).astype(np.float64)
    # The relative part allows for the model's float32 outputs.
    is_close = np.isclose(
        found, expected, rtol=1e-6, atol=_TOLERANCE * (actions.high - actions.low)
    )
    wrong_rows = np.count_nonzero(~is_close.all(axis=1))
    # Rounding may tip a choice between two whole numbers that are all but tied.
    allowed = 1 if actions.are_whole else 0
    if wrong_rows > allowed:
        raise InputError(
            f"the ONNX file would differ from the policy on {wrong_rows} of {len(expected)} "
            f"observations, by up to {np.abs(found - expected).max():.2g}, so it was not written"
        )


def _actions_of_policy(runner: ColumnarRunner, rows: Array) -> Array:
    policy = runner.module.policy
    outputs = policy.predict(runner.module.inputs(rows))
    actions = policy.act(outputs.astype(np.float64))
    return runner.env.in_task_units(actions.clip(-1, 1))


def _actions_of_model(
    session: onnxruntime.InferenceSession, runner: ColumnarRunner, rows: Array
) -> Array:
    observations = runner.env.observations
    inputs = {"observations": rows[:, : observations.size].reshape(-1, *observations.shape)}
    if rows.shape[1] > observations.size:
        inputs["budget"] = rows[:, -1]
    try:
        (actions,) = session.run(None, inputs)
    except Exception as error:
        raise _fails_on(rows, " ".join(str(error).split())[:300]) from None
    if len(actions) != len(rows):
        raise _fails_on(rows, f"it gives {len(actions)} actions")
    return actions


def _fails_on(rows: Array, cause: str) -> InputError:
    return InputError(
        f"the ONNX file would fail on a batch of {len(rows)}, so it was not written. If the "
        f"network calls len(x), which fixes the size, write x.size(0). The cause: {cause}"
    )
