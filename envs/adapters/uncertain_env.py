"""A system's environment with errors: the true state moves, and a measured one is shown."""

from typing import Any

import numpy as np

from ...common.inputs import InputError
from ...compiler.kernels.draws import counter_from, draw
from ...compiler.kernels.jit import kernel
from ..safe_sets.enclosure.choosing import robust_model_of
from ..safe_sets.robust import RobustModel, with_idle_pending
from ..system import Array, System
from ..uncertainty import Uncertainty
from .batch import Info
from .plant import Plant
from .vector_env import SystemVectorEnv

_START_TRIES = 1000
_SAVED = ("_issued", "_measured", "_counters", "signs")


class UncertainVectorEnv(SystemVectorEnv):
    """`worlds` are true. `states()` are what an override may know: measured, then pending."""

    def __init__(
        self,
        system: System,
        num_envs: int = 1,
        *arguments: Any,
        actual: Uncertainty | None = None,
        held: Array | None = None,
        **options: Any,
    ) -> None:
        """The `actual` errors may differ from those that the system declares. In the rows that
        are `held`, each error stays at one of its bounds for a whole episode."""
        declared = system.error_bounds
        errors = actual or declared
        assert errors, "an exact system has its own environment"
        self._errors = errors
        self._declared_delay = declared.delay if declared else 0
        self._held = np.zeros(num_envs, bool) if held is None else held
        self.plant = Plant(system, list(errors.parameters), num_envs)
        self._robust = _model_if_any(system)
        size = system.state_size
        axes = len(system.control_low)
        self._bounds = np.array([errors.disturbance, errors.noise])
        self._issued = np.zeros((num_envs, max(errors.delay, self._declared_delay), axes))
        self._measured = np.zeros((num_envs, size))
        self._counters = np.zeros(num_envs)
        self.signs = np.zeros((num_envs, 2, size))
        """Which bound each disturbance and each noise is held at, or 0 where it is drawn."""
        super().__init__(system, num_envs, *arguments, **options)

    def states(self) -> Array:
        return np.concatenate([self._measured, self._pending().reshape(self.num_envs, -1)], axis=1)

    def observe(self) -> Array:
        worlds = self.worlds.copy()
        worlds[:, : self.system.state_size] = self._measured
        return np.asarray(self.system.observe(worlds), np.float32)

    def get_state(self) -> Info:
        errors = {name: getattr(self, name).copy() for name in _SAVED}
        return super().get_state() | errors | {"plant": self.plant.errors.copy()}

    def set_state(self, state: Info) -> None:
        super().set_state(state)
        vars(self).update({name: state[name].copy() for name in _SAVED})
        for row, errors in enumerate(state["plant"]):
            self.plant.set_errors(row, errors)

    def draw_world(self, row: int) -> Array:
        return self.system.start(self.rngs[row])

    def move(self, controls: Array) -> tuple[Array, ...]:
        return self.plant.advance(self.worlds, controls)

    def expected(self, states: Array, controls: Array) -> Array:
        """With each plant's own parameters. The declared disturbance comes after the comparison."""
        return self.plant.step(states, controls)

    def _pending(self) -> Array:
        return self._issued[:, self._issued.shape[1] - self._declared_delay :]

    def _advance(self, controls: Array, is_checked: bool) -> tuple[Array, Array, Array]:
        issued = np.concatenate([self._issued, controls[:, None]], axis=1)
        acting = issued[:, -1 - self._errors.delay].copy()
        self._issued = issued[:, 1:]
        scales = self.system.disturbance_scale(self.worlds[:, : self.system.state_size])
        outcome = super()._advance(acting, is_checked)
        _perturb(self.worlds, self._measured, scales, self._bounds, self.signs, self._counters)
        return outcome

    def _start(self, row: int) -> None:
        system, rng, size = self.system, self.rngs[row], self.system.state_size

        def shares(*shape: int) -> Array:
            drawn = rng.uniform(-1, 1, shape)
            return np.sign(drawn) if self._held[row] else drawn

        bounds = np.array(list(self._errors.parameters.values()))
        self.plant.set_errors(row, bounds * shares(len(bounds)))
        self._counters[row] = counter_from(rng.random())
        first = shares(2, size)
        self.signs[row] = first * self._held[row]
        for _ in range(_START_TRIES):
            self.worlds[row] = self.draw_world(row)
            measured = self.worlds[row, :size] + first[1] * self._bounds[1]
            known = with_idle_pending(system, measured, self._issued.shape[1])
            self._measured[row] = measured
            self._issued[row] = known[size:].reshape(self._issued[row].shape)
            if not self._robust or self._robust.clearance(self.states()[row, None])[0] >= 0:
                return
        raise InputError(
            f"uncertainty: none of {_START_TRIES} starts is safe for every error within the bounds"
        )

    def _info(self, states: Array, costs: Array) -> Info:
        known = {"true_state": states, "pending": self._pending().copy()}
        masks = {f"_{key}": self._everyone for key in known}
        return super()._info(self._measured.copy(), costs) | known | masks


def _model_if_any(system: System) -> RobustModel | None:
    """The robust model, if there is one. Every algorithm's episodes start within its safe set."""
    try:
        return robust_model_of(system)
    except ValueError:
        return None


@kernel
def _perturb(
    worlds: Array, measured: Array, scales: Array, bounds: Array, signs: Array, counters: Array
) -> None:
    """Add the disturbance to the worlds, and measure them."""
    for row, column in np.ndindex(measured.shape):
        push = _error(bounds[0, column], signs[row, 0, column], counters, row)
        worlds[row, column] += scales[row] * push
        noise = _error(bounds[1, column], signs[row, 1, column], counters, row)
        measured[row, column] = worlds[row, column] + noise


@kernel
def _error(bound: float, sign: float, counters: Array, row: int) -> float:
    return sign * bound if sign or not bound else draw(counters, row, -bound, bound)
