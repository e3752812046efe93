"""Saves and restores the state of one of Gymnasium's MuJoCo environments."""

import functools
from typing import Any

import numpy as np

from ..system import Array


def is_mujoco(env: Any) -> bool:
    """Returns whether MuJoCo simulates the environment."""
    # The class is known by its name, since MuJoCo may not be installed.
    data = getattr(env.unwrapped, "data", None)
    return type(data).__name__ == "MjData"


def save(env: Any) -> Array:
    """Returns all that the environment's next step depends on."""
    return _physics_of(env.unwrapped.data).save()


def restore(env: Any, state: Array) -> None:
    """Puts the environment back into a state that `save` gave."""
    _physics_of(env.unwrapped.data).restore(state)


class _Physics:
    """Reads and writes the state in one `MjData`.

    The state includes the solver's warm start. It also includes the bodies' places, which lag the
    joints by a step, and from which some tasks measure their speed.
    """

    def __init__(self, data: Any) -> None:
        import mujoco

        model = data.model
        self._kind = int(mujoco.mjtState.mjSTATE_INTEGRATION)
        self._get = functools.partial(mujoco.mj_getState, model, data)
        self._set = functools.partial(mujoco.mj_setState, model, data)
        self._size = mujoco.mj_stateSize(model, self._kind)
        self._body_places = data.xpos.ravel()
        self._mass_centres = data.xipos.ravel()

    def save(self) -> Array:
        physics = np.empty(self._size)
        self._get(physics, self._kind)
        return np.concatenate([physics, self._body_places, self._mass_centres])

    def restore(self, state: Array) -> None:
        self._set(state[: self._size], self._kind)
        body_places, mass_centres = state[self._size :].reshape(2, -1)
        self._body_places[:] = body_places
        self._mass_centres[:] = mass_centres


# Looking all that up again would take over a tenth of a small robot's step.
_physics_of = functools.lru_cache(256)(_Physics)
