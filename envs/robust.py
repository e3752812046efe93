"""What an override works with when the plant is only known within bounds."""

import itertools
from abc import abstractmethod
from typing import Any, NoReturn

import numpy as np

from .compiled.batched import Batched
from .compiled.dispatch import Row, by_system, make_record
from .compiled.jit import kernel
from .inputs import InputError
from .system import ROUNDING, Array, System, barrier_slack
from .uncertainty import Uncertainty

_MOST_CORNERS = 256


class RobustModel(System):
    """A backup controller, and a bound on the true margin for as long as it is in charge.

    An override applies a control only if the bound after it is not negative, and otherwise the
    backup, which the last control that passed has vouched for. To the override this is a `System`
    whose state is the measured one followed by the pending controls.
    """

    def __init__(self, system: System, bounds: Uncertainty) -> None:
        self.system, self.bounds = system, bounds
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
        measured, pending = self.split(states)
        planned = np.concatenate([pending, self.evasive(states)[:, None]], axis=1)
        counts = range(self.bounds.delay + 2)
        return np.min([self.lowest_margin(measured, planned[:, :k]) for k in counts], axis=0)

    def barrier(self, states: Array) -> Array:
        """Noise alone can make the clearance negative, and the guarantee still holds then."""
        exact = self.system.barrier(self.split(states)[0])
        return np.where(exact >= 0, np.maximum(self.clearance(states), 0.0), exact)

    def constraint(self, states: Array, controls: Array, barriers: Array | None = None) -> Array:
        measured, pending = self.split(states)
        after = self.lowest_margin(measured, np.concatenate([pending, controls[:, None]], axis=1))
        before = self.barrier(states) if barriers is None else barriers
        return barrier_slack(after, np.maximum(before, 0.0), self.barrier_lambda)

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
        measured, noise = self.split(states)[0], np.array(self.bounds.noise)
        signs = itertools.product(*((-1, 1) if bound else (0,) for bound in noise))
        corners = np.array(list(itertools.islice(signs, _MOST_CORNERS))) * noise
        barriers = self.system.barrier((measured[:, None] + corners).reshape(-1, len(noise)))
        return np.asarray((barriers.reshape(len(states), -1) >= -ROUNDING).any(axis=1))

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


def with_idle_pending(system: System, state: Any, delay: int) -> Array:
    idle = system.idle(np.array([state], np.float64))[0].clip(*system.limits)
    return np.concatenate([state, *[idle] * delay])


def not_covered(name: str) -> str:
    return (
        f"safety is not guaranteed: {name} has an uncertainty, and no robust_model for it. Its "
        "overrides take the measured state for the true one"
    )


def refuse(reason: str) -> NoReturn:
    remedy = "Lower the bounds, or set robust: false"
    raise InputError(f"uncertainty: no safe control is known, since {reason}. {remedy}")


class CompiledRobustModel(Batched, RobustModel):
    """The same for a built-in system, from kernels that read `constants` beside its parameters.

    `backup(p, row)` and `lowest_margin(p, row, control, count)` take a row of the robust state.
    The planned controls are the first `count` of its pending ones and `control`.
    """

    def __init__(
        self, system: Any, bounds: Uncertainty, constants: dict[str, float], kernels: dict[str, Any]
    ) -> None:
        super().__init__(system, bounds)
        numbers = system.parameters.model_dump() | {"delay": bounds.delay}
        numbers |= {name: float(value) for name, value in constants.items()}
        usual: dict[str, Any] = {"barrier": _barrier, "constraint": _constraint}
        self.record = make_record(numbers, usual | {"constraint_bound": _no_bound} | kernels)

    def __reduce__(self) -> tuple[Any, ...]:
        return self.system.robust_model, (self.bounds,)

    def backup(self, measured: Array, pending: Array) -> Array:
        return self.evasive(np.hstack([measured, pending.reshape(len(measured), -1)]))

    def lowest_margin(self, measured: Array, planned: Array) -> Array:
        count, axes = planned.shape[1:]
        rows = np.zeros((len(measured), self.state_size + axes))
        rows[:, : measured.shape[1] + count * axes] = np.hstack(
            [measured, *planned.transpose(1, 0, 2)]
        )
        return _lowest_margins(self.record, rows, self.state_size, count)


_backup, _lowest, _exact = map(by_system, ("evasive", "lowest_margin", "exact_barrier"))


@kernel
def _barrier(p: Any, row: Row) -> float:
    exact = _exact(p, row)
    if not exact >= 0:
        return exact
    control, clearance = _backup(p, row), np.inf
    for count in range(p.delay + 1, -1, -1):
        clearance = min(clearance, _lowest(p, row, control, count))
        if not clearance > 0:
            return 0.0
    return clearance


@kernel
def _constraint(p: Any, row: Row, control: Row, barrier: float, screened: bool) -> float:
    return barrier_slack(_lowest(p, row, control, p.delay + 1), max(barrier, 0.0), p.barrier_lambda)


@kernel
def _no_bound(p: Any, row: Row, control: Row, barrier: float) -> float:
    return np.inf


@kernel
def _lowest_margins(record: Array, rows: Array, size: int, count: int) -> Array:
    values = np.empty(len(rows))
    for row in range(len(rows)):
        values[row] = _lowest(record[0], rows[row, :size], rows[row, size:], count)
    return values


@kernel
def planned(row: Row, state_size: int, control: Row, index: int, axis: int) -> float:
    """One axis of the control that acts `index` steps from now."""
    at = state_size + index * len(control) + axis
    return row[at] if at < len(row) else control[axis]
