"""What an override works with when the plant is only known within bounds."""

import itertools
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ..inputs import InputError
from .system import ROUNDING, Array, System, barrier_slack
from .uncertainty import Uncertainty

Formula = Callable[..., Any]
_MOST_CORNERS = 256


class RobustModel(System):
    """A backup controller, and a bound on the true margin for as long as it is in charge.

    An override applies a control only if the bound after it is not negative, and otherwise the
    backup, which the last control that passed has vouched for. To the override this is a `System`
    whose state is the measured one followed by the pending controls.
    """

    guaranteed_steps: int | None = None
    """For how many steps the bound on the margin holds. None is for ever."""
    backup_floor = -np.inf
    """The least c_h at which the backup counts as safe. The last control that passed vouches for
    it, so by default there is none."""

    def __init__(self, system: System, bounds: Uncertainty) -> None:
        self.system, self.bounds, self.delay = system, bounds, bounds.delay
        self.pending_steps = bounds.delay
        """The delay by a name that a system's own parameters are unlikely to have."""
        self.control_low, self.control_high = system.limits
        self.state_size = system.state_size + bounds.delay * len(self.control_low)
        self.dt, self.barrier_lambda = system.dt, system.barrier_lambda

    @abstractmethod
    def backup(self, measured: Array, pending: Array) -> Array:
        """Controls (N, m) within the limits, for states (N, n) and controls (N, delay, m)."""

    @abstractmethod
    def lowest_margin(self, measured: Array, planned: Array) -> Array:
        """(N,): not negative only if the true margin is not, whatever the errors, once the
        `planned` controls (N, k, m) have acted, and ever after under the backup. k ≤ delay + 1."""

    def clearance(self, states: Array) -> Array:
        """The lowest bound from now on if the backup takes over. Episodes start where it is ≥ 0."""
        return _clearance(self, states)

    def barrier(self, states: Array) -> Array:
        return _barrier(self, states)

    def constraint(self, states: Array, controls: Array, barriers: Array | None = None) -> Array:
        before = self.barrier(states) if barriers is None else barriers
        return _constraint(self, states, controls, before)

    def evasive(self, states: Array) -> Array:
        return self.backup(*self.split(states))

    def features(self, states: Array) -> Array:
        """Those of the state at which the control will act."""
        measured, pending = self.split(states)
        for controls in pending.transpose(1, 0, 2):
            measured = self.system.step(measured, controls)
        return self.system.features(measured)

    def may_be_safe(self, states: Array) -> Array:
        """Whether h ≥ 0 for the exact model at some corner of the noise around the measurement."""
        around = self.split(states)[0][:, None] + self.noise_corners()
        barriers = self.system.barrier(around.reshape(-1, self.system.state_size))
        return np.asarray((barriers.reshape(around.shape[:2]) >= -ROUNDING).any(axis=1))

    def noise_corners(self) -> Array:
        signs = itertools.product(*((-1, 1) if bound else (0,) for bound in self.bounds.noise))
        return np.array(list(itertools.islice(signs, _MOST_CORNERS))) * self.bounds.noise

    def split(self, states: Array) -> tuple[Array, Array]:
        size, shape = self.system.state_size, (self.bounds.delay, len(self.control_low))
        return states[:, :size], states[:, size:].reshape(len(states), *shape)

    def start(self, rng: np.random.Generator) -> Array:
        return with_idle_pending(
            self.system, self.system.start(rng)[: self.system.state_size], self.bounds.delay
        )

    def _only_the_exact_model_can(self, *arguments: Any) -> NoReturn:
        raise TypeError("a robust model bounds many plants: ask its `system` for the exact one")

    step = margin = advance = _only_the_exact_model_can  # type: ignore[assignment]


def robust_formulas(
    exact_barrier: Formula, backup: Formula, lowest_margin: Formula, jit: Any = lambda f: f
) -> tuple[Formula, Formula, Formula]:
    """The clearance, h and c_h, both for batches in NumPy and for one state in a kernel.

    `lowest_margin(p, state, control, count)` plans the first `count` of the state's pending
    controls and `control`.
    """

    @jit
    def clearance(p: Any, state: Any) -> Any:
        control, lowest = backup(p, state), np.inf
        for count in range(p.pending_steps + 2):
            lowest = np.minimum(lowest, lowest_margin(p, state, control, count))
        return lowest

    @jit
    def barrier(p: Any, state: Any) -> Any:
        """The exact h where that is negative. Elsewhere the clearance, but no less than 0, since
        noise alone can make it negative and the guarantee still holds then."""
        exact = exact_barrier(p, state)
        return np.minimum(exact, 0.0) + (exact >= 0) * np.maximum(clearance(p, state), 0.0)

    @jit
    def constraint(p: Any, state: Any, control: Any, before: Any) -> Any:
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
    idle = system.idle(np.array([state], np.float64))[0].clip(*system.limits)
    return np.concatenate([state, *[idle] * delay])


class BeyondControl(InputError):
    """Errors are too large for a robust model."""


def refuse(reason: str) -> NoReturn:
    remedy = "Lower the bounds, or set robust: false"
    raise BeyondControl(f"uncertainty: no safe control is known, since {reason}. {remedy}")
