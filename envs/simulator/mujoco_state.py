"""Saving and restoring a MuJoCo environment of Gymnasium's."""

from typing import Any

import numpy as np

from ..system import Array


def is_mujoco(env: Any) -> bool:
    return type(getattr(env.unwrapped, "data", None)).__name__ == "MjData"


def save(env: Any) -> Array:
    """With the solver's warm start, and the bodies' places, which lag the joints by a step and
    from which some tasks measure their speed."""
    import mujoco

    model, data, kind = env.unwrapped.model, env.unwrapped.data, mujoco.mjtState.mjSTATE_INTEGRATION
    physics = np.empty(mujoco.mj_stateSize(model, kind))
    mujoco.mj_getState(model, data, physics, kind)
    return np.concatenate([physics, data.xpos, data.xipos], axis=None)


def restore(env: Any, state: Array) -> None:
    import mujoco

    model, data = env.unwrapped.model, env.unwrapped.data
    size = len(state) - 2 * data.xpos.size
    mujoco.mj_setState(model, data, state[:size], mujoco.mjtState.mjSTATE_INTEGRATION)
    data.xpos[:], data.xipos[:] = state[size:].reshape(2, -1, 3)
