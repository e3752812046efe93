"""Saving and restoring a MuJoCo environment of Gymnasium's."""

import functools
from typing import Any

import numpy as np

from ..system import Array


def is_mujoco(env: Any) -> bool:
    return type(getattr(env.unwrapped, "data", None)).__name__ == "MjData"


def save(env: Any) -> Array:
    return _physics_of(env.unwrapped.data).save()


def restore(env: Any, state: Array) -> None:
    _physics_of(env.unwrapped.data).restore(state)


class _Physics:
    """With the solver's warm start, and the bodies' places, which lag the joints by a step and
    from which some tasks measure their speed."""

    def __init__(self, data: Any) -> None:
        import mujoco

        model = data.model
        self._kind = int(mujoco.mjtState.mjSTATE_INTEGRATION)
        self._get = functools.partial(mujoco.mj_getState, model, data)
        self._set = functools.partial(mujoco.mj_setState, model, data)
        self._size = mujoco.mj_stateSize(model, self._kind)
        self._places = data.xpos.ravel(), data.xipos.ravel()

    def save(self) -> Array:
        self._get(physics := np.empty(self._size), self._kind)
        return np.concatenate([physics, *self._places])

    def restore(self, state: Array) -> None:
        self._set(state[: self._size], self._kind)
        self._places[0][:], self._places[1][:] = state[self._size :].reshape(2, -1)


# Looking all that up again would take over a tenth of a small robot's step.
_physics_of = functools.lru_cache(256)(_Physics)
