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


class UncertainVectorEnv(SystemVectorEnv):
    """Episodes with parameter errors, disturbances, noisy measurements and delayed controls.

    `worlds` holds the truth. `states()` gives what an override may know: the measured state,
    followed by the pending controls.

    Args:
        system: The system.
        num_envs: The number of episodes that run side by side.
        *arguments: The further arguments of `SystemVectorEnv`.
        actual: The bounds of the errors that occur, if they differ from those that it declares.
        held: The rows in which each error stays at one of its bounds for a whole episode.
        **options: The keywords of `SystemVectorEnv`.
    """

    def __init__(
        self,
        system: System,
        num_envs: int = 1,
        *arguments: Any,
        actual: Uncertainty | None = None,
        held: Array | None = None,
        **options: Any,
    ) -> None:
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
        """The latest controls of each row, the oldest first."""
        self._measured = np.zeros((num_envs, size))
        self._counters = np.zeros(num_envs)
        """The state of each row's random stream, for compiled code."""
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
        return super().get_state() | {
            "_issued": self._issued.copy(),
            "_measured": self._measured.copy(),
            "_counters": self._counters.copy(),
            "signs": self.signs.copy(),
            "plant": self.plant.errors.copy(),
        }

    def set_state(self, state: Info) -> None:
        super().set_state(state)
        self._issued = state["_issued"].copy()
        self._measured = state["_measured"].copy()
        self._counters = state["_counters"].copy()
        self.signs = state["signs"].copy()
        for row, errors in enumerate(state["plant"]):
            self.plant.set_errors(row, errors)

    def draw_world(self, row: int) -> Array:
        """Returns a world in which this row's next episode might start."""
        return self.system.start(self.rngs[row])

    def move(self, controls: Array) -> tuple[Array, ...]:
        return self.plant.advance(self.worlds, controls)

    def expected(self, states: Array, controls: Array) -> Array:
        """Returns the model's step with each row's own parameters, and without a disturbance."""
        return self.plant.step(states, controls)

    def _pending(self) -> Array:
        """Returns the controls that have yet to act, if the delay is as the system declares."""
        return self._issued[:, self._issued.shape[1] - self._declared_delay :]

    def _advance(self, controls: Array, is_checked: bool) -> tuple[Array, Array, Array]:
        issued = np.concatenate([self._issued, controls[:, None]], axis=1)
        acting = issued[:, -1 - self._errors.delay].copy()
        self._issued = issued[:, 1:]
        scales = self.system.disturbance_scale(self.worlds[:, : self.system.state_size])
        # The plant is compared with the model first, since the disturbance is no fault of either.
        outcome = super()._advance(acting, is_checked)
        _perturb(self.worlds, self._measured, scales, self._bounds, self.signs, self._counters)
        return outcome

    def _draw_shares(self, row: int, *shape: int) -> Array:
        """Returns errors as shares of their bounds: in [−1, 1], and in a held row at either end."""
        shares = self.rngs[row].uniform(-1, 1, shape)
        return np.sign(shares) if self._held[row] else shares

    def _start(self, row: int) -> None:
        size = self.system.state_size
        parameter_bounds = np.array(list(self._errors.parameters.values()))
        parameter_shares = self._draw_shares(row, len(parameter_bounds))
        self.plant.set_errors(row, parameter_bounds * parameter_shares)
        self._counters[row] = counter_from(self.rngs[row].random())

        # As in `_bounds`, the disturbance comes first and the noise second.
        shares = self._draw_shares(row, 2, size)
        self.signs[row] = shares * self._held[row]
        noise = shares[1] * self._bounds[1]

        # Starts are drawn until one is safe for every error within the bounds.
        for _ in range(_START_TRIES):
            self.worlds[row] = self.draw_world(row)
            measured = self.worlds[row, :size] + noise
            with_pending = with_idle_pending(self.system, measured, self._issued.shape[1])
            self._measured[row] = measured
            self._issued[row] = with_pending[size:].reshape(self._issued[row].shape)
            if not self._robust or self._robust.clearance(self.states()[row, None])[0] >= 0:
                return
        raise InputError(
            f"uncertainty: none of {_START_TRIES} starts is safe for every error within the bounds"
        )

    def _info(self, states: Array, costs: Array) -> Info:
        return super()._info(self._measured.copy(), costs) | {
            "true_state": states,
            "pending": self._pending().copy(),
            "_true_state": self._everyone,
            "_pending": self._everyone,
        }


def _model_if_any(system: System) -> RobustModel | None:
    """Returns the robust model, if there is one. Episodes start in its safe set for any learner."""
    try:
        return robust_model_of(system)
    except ValueError:
        return None


@kernel
def _perturb(
    worlds: Array, measured: Array, scales: Array, bounds: Array, signs: Array, counters: Array
) -> None:
    """Adds the disturbance to the worlds, and measures them with noise."""
    for row, column in np.ndindex(measured.shape):
        disturbance = _error(bounds[0, column], signs[row, 0, column], counters, row)
        worlds[row, column] += scales[row] * disturbance
        noise = _error(bounds[1, column], signs[row, 1, column], counters, row)
        measured[row, column] = worlds[row, column] + noise


@kernel
def _error(bound: float, sign: float, counters: Array, row: int) -> float:
    """Returns the bound on the side of the sign, or for the sign 0 a draw within the bounds."""
    if sign != 0 or bound == 0:
        return sign * bound
    return draw(counters, row, -bound, bound)
