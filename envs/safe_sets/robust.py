"""What an override works with when the plant is only known within bounds."""

import itertools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ...common.inputs import InputError
from ...compiler.kernels.arrays import Record
from ..system import ROUNDING, Array, System, barrier_slack
from ..uncertainty import Uncertainty

Formula = Callable[..., Any]
_MOST_CORNERS = 256


class RobustModel(System):
    """What an override needs when the plant is only known within bounds.

    A subclass gives a backup controller, and a lower bound on the true margin for as long as that
    is in charge. The override applies a control only if the bound after it is not negative.
    Otherwise it applies the backup, which was shown to be safe when the last control passed. To the
    override this is a `System` whose state is the measured one followed by the pending controls.

    Args:
        system: The exact model.
        bounds: The largest errors: `parameters`, `disturbance`, `noise` and `delay`.

    Examples:
        For a tank whose level must stay low. Its `robust_model` returns `Draining(self, bounds)`.

        >>> import numpy as np
        >>> class Draining(RobustModel):
        ...     def backup(self, measured, pending):
        ...         return np.full_like(measured, -self.bounds.disturbance[0] / self.dt)
        ...     def lowest_margin(self, measured, planned):
        ...         errors = self.bounds.noise[0] + planned.shape[1] * self.bounds.disturbance[0]
        ...         return self.system.margin(measured + self.dt * planned.sum(axis=1)) - errors
    """

    _has_own_constraint = True
    backup_floor = -np.inf
    """The least c_h at which the backup counts as safe. The last control that passed vouches for
    it, so by default there is none."""

    def __init__(self, system: System, bounds: Uncertainty) -> None:
        self.system = system
        self.bounds = bounds
        self.delay = bounds.delay
        self.pending_steps = bounds.delay
        """The delay by a name that a system's own parameters are unlikely to have."""
        self.control_low, self.control_high = system.limits
        self.state_size = system.state_size + bounds.delay * len(self.control_low)
        self.dt = system.dt
        self.barrier_lambda = system.barrier_lambda

    @abstractmethod
    def backup(self, measured: Array, pending: Array) -> Array:
        """Returns controls (N, m) within the limits.

        Args:
            measured: The measured states, (N, n).
            pending: The controls that have yet to act, (N, delay, m).
        """

    @abstractmethod
    def lowest_margin(self, measured: Array, planned: Array) -> Array:
        """Returns a bound (N,) that vouches for the true margin, whatever the errors.

        Where the bound is not negative, neither is the true margin once the planned controls have
        acted, nor ever after under the backup.

        Args:
            measured: The measured states, (N, n).
            planned: The next controls to act, (N, k, m), where k ≤ delay + 1.
        """

    def clearance(self, states: Array) -> Array:
        """Returns the lowest bound if the backup takes over now. Episodes start where it is ≥ 0."""
        return _clearance(self, states)

    def margin(self, states: Array) -> Array:
        """Returns the margin of the measured state."""
        return self.system.margin(self.split(states)[0].copy())

    def may_keep_margin(self, states: Array) -> Array:
        """Whether the margin is not negative at some corner of the noise around the measurement."""
        corners = self.noise_corners()
        around = self.split(states)[0][:, None] + corners
        margins = self.system.margin(around.reshape(-1, self.system.state_size))
        return np.asarray((margins >= -ROUNDING).reshape(-1, len(corners)).any(axis=1))

    def barrier(self, states: Array) -> Array:
        return _barrier(self, states)

    def constraint(self, states: Array, controls: Array, barriers: Array | None = None) -> Array:
        before = self.barrier(states) if barriers is None else barriers
        return _constraint(self, states, controls, before)

    def evasive(self, states: Array) -> Array:
        return self.backup(*self.split(states))

    def features(self, states: Array) -> Array:
        """Returns the features of the state at which the control will act."""
        return self.system.features(self._after(*self.split(states)))

    def may_be_safe(self, states: Array) -> Array:
        """Whether the noise can explain the measurement as one of a safe state.

        The exact model must have h ≥ 0, now and once the pending controls have acted, at the
        measurement or at a corner of the noise around it. If not, the guarantee has been lost.
        """
        measured, pending = self.split(states)
        is_safe = self._stays_safe(measured, pending)
        if not is_safe.all():
            corners = self.noise_corners()
            around = (measured[~is_safe, None] + corners).reshape(-1, self.system.state_size)
            found = self._stays_safe(around, pending[~is_safe].repeat(len(corners), axis=0))
            is_safe[~is_safe] = found.reshape(-1, len(corners)).any(axis=1)
        return is_safe

    def _stays_safe(self, states: Array, pending: Array) -> Array:
        both = np.vstack([states, self._after(states, pending)])
        return np.asarray((self.system.barrier(both) >= -ROUNDING).reshape(2, -1).all(axis=0))

    def _after(self, states: Array, pending: Array) -> Array:
        """Returns the exact model's states once the pending controls have acted."""
        states = states.copy()
        for controls in pending.transpose(1, 0, 2):
            states = self.system.step(states, controls.copy())
        return states

    def noise_corners(self) -> Array:
        """Returns the corners of the box that the noise lies in, a row for each."""
        sides = [(-1, 1) if bound else (0,) for bound in self.bounds.noise]
        signs = itertools.islice(itertools.product(*sides), _MOST_CORNERS)
        return np.array(list(signs)) * self.bounds.noise

    def split(self, states: Array) -> tuple[Array, Array]:
        """Returns the measured states (N, n) and the pending controls (N, delay, m)."""
        size = self.system.state_size
        shape = (self.bounds.delay, len(self.control_low))
        return states[:, :size], states[:, size:].reshape(len(states), *shape)

    def start(self, rng: np.random.Generator) -> Array:
        state = self.system.start(rng)[: self.system.state_size]
        return with_idle_pending(self.system, state, self.bounds.delay)

    def _only_the_exact_model_can(self, *arguments: Any) -> NoReturn:
        raise TypeError("a robust model bounds many plants: ask its `system` for the exact one")

    step = advance = _only_the_exact_model_can  # type: ignore[assignment]


def robust_formulas(
    exact_barrier: Formula, backup: Formula, lowest_margin: Formula, jit: Any = lambda f: f
) -> tuple[Formula, Formula, Formula]:
    """Builds the clearance, h and c_h, for batches in NumPy or for one state in a kernel.

    `lowest_margin(p, state, control, count)` plans the first `count` of the state's pending
    controls and `control`.
    """

    @jit
    def clearance(p: Record, state: Any) -> Any:
        control = backup(p, state)
        lowest = np.inf
        for count in range(p.pending_steps + 2):
            lowest = np.minimum(lowest, lowest_margin(p, state, control, count))
        return lowest

    @jit
    def barrier(p: Record, state: Any) -> Any:
        """Returns the exact h where that is negative, and elsewhere the clearance.

        That counts as no less than 0, since noise alone can make it negative, and the guarantee
        still holds then.
        """
        exact = exact_barrier(p, state)
        # A product stands for an `if`, so that this works on a number and on an array alike.
        is_inside = exact >= 0
        return np.minimum(exact, 0.0) + is_inside * np.maximum(clearance(p, state), 0.0)

    @jit
    def constraint(p: Record, state: Any, control: Any, before: Any) -> Any:
        after = lowest_margin(p, state, control, p.pending_steps + 1)
        return barrier_slack(after, np.maximum(before, 0.0), p.barrier_lambda)

    return clearance, barrier, constraint


def _lowest_margin(model: RobustModel, states: Array, controls: Array, count: int) -> Array:
    measured, pending = model.split(states)
    planned = np.concatenate([pending, controls[:, None]], axis=1)
    return model.lowest_margin(measured, planned[:, :count])


_clearance, _barrier, _constraint = robust_formulas(
    lambda model, states: model.system.barrier(model.split(states)[0]),
    lambda model, states: model.backup(*model.split(states)),
    _lowest_margin,
)


def with_idle_pending(system: System, state: Any, delay: int) -> Array:
    """Returns the state followed by the idle controls that are pending at an episode's start."""
    idle = system.idle(np.array([state], np.float64))[0].clip(*system.limits)
    return np.concatenate([state, *[idle] * delay])


def exact_system_of(system: System) -> System:
    """Returns the system that a robust model is for, and any other system itself."""
    return system.system if isinstance(system, RobustModel) else system


class BeyondControl(InputError):
    """Errors are too large for a robust model."""


def refuse(reason: str) -> NoReturn:
    remedy = "Lower the bounds, or set robust: false"
    raise BeyondControl(f"uncertainty: no safe control is known, since {reason}. {remedy}")
