"""The one interface between a controlled system and everything else."""

import functools
import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..common.inputs import InputError, brief
from ..compiler.kernels.arrays import Array
from ..compiler.kernels.jit import kernel
from .uncertainty import Uncertainty

if TYPE_CHECKING:
    from matplotlib.axes import Axes


TOLERANCE = 1e-6
"""A step costs 1 when the new state's margin is below minus this."""
ROUNDING = 1e-9
"""What a check of h or c_h forgives: a thousandth of the tolerance."""
_FIXED_METHODS = {
    "to_controls": "Actions map linearly onto the limits: put any other shaping into `step`",
    "to_actions": "Controls map linearly onto [−1, 1]: put any other shaping into `step`",
    "constraint": "It follows from `step` and `barrier`: write the safety condition as `margin`",
}
"""What a user's system may not replace, each with what to do instead."""


class Trace(NamedTuple):
    """A quantity along a trajectory, for the plot that `play` draws.

    Attributes:
        label: The name on the plot's axis.
        values: The quantity at each step.
        limits: Values to draw as horizontal lines, such as the safe range's ends.

    Examples:
        >>> import numpy as np
        >>> Trace("height", np.array([5.0, 4.8, 4.4]), limits=(0.0,)).label
        'height'
    """

    label: str
    values: Array
    limits: tuple[float, ...] = ()


class System(ABC):
    """The base class of a system that is written in NumPy: its dynamics, its barrier and its task.

    Methods work on batches of N rows. States are float64 arrays (N, n) and controls (N, m), in SI
    units and radians. A *world* is a state followed by whatever else the task remembers, such as
    waypoints. Without such memory the two are the same. The keywords of a subclass's `__init__` are
    its parameters, which an experiment file can set.

    Examples:
        The level of a tank must stay below 1, and the control is the inflow.

        >>> import numpy as np
        >>> class Tank(System):
        ...     state_size = 1
        ...     control_low, control_high = (-1.0,), (1.0,)
        ...     def step(self, states, controls):
        ...         return states + self.dt * controls
        ...     def margin(self, states):
        ...         return 1 - states[:, 0]
        ...     def barrier(self, states):
        ...         return self.margin(states)
        ...     def evasive(self, states):
        ...         return np.zeros_like(states)
        ...     def start(self, rng):
        ...         return rng.uniform(0, 0.5, 1)
        ...     def advance(self, worlds, controls):
        ...         return self.step(worlds, controls), worlds[:, 0], np.zeros(len(worlds), bool)
        >>> Tank().barrier(np.array([[0.25]]))
        array([0.75])
    """

    state_size: int
    control_low: Array
    control_high: Array
    barrier_lambda: float = 0.5
    """λ: the share of h that one step may use up."""
    dt: float = 0.1
    """δ, in seconds."""
    horizon: int = 1000
    """Steps after which an episode is truncated."""
    state_names: tuple[str, ...] = ()
    state_units: tuple[str, ...] = ()
    control_names: tuple[str, ...] = ()
    control_units: tuple[str, ...] = ()
    """With `state_units` and `control_names`, for the header of an exported controller."""
    standard_uncertainty: ClassVar[Mapping[str, Any] | None] = None
    """What `uncertainty: standard` stands for."""
    uncertain_parameters: ClassVar[tuple[str, ...] | None] = None
    """The parameters in which a plant may differ from the model. None stands for all numbers."""
    error_bounds: Uncertainty | None = None
    """Set by the key `uncertainty`. The methods here stay those of the exact model."""
    guaranteed_steps: int | None = None
    """What the barrier promises: from h ≥ 0, the backup controller keeps the margin for this many
    steps. None is for good."""
    _time_limit: int | None = None
    """The longest `max_episode_steps` that an environment of this system has been given."""
    _has_own_constraint = False
    """Whether c_h is a bound on the margins ahead, and does not come from `step` and `barrier`."""
    _rows_are_costly = False
    """Whether a search should try points one by one, where a call costs less than a row."""
    rebuild: Callable[..., "System"]
    """Set by `make_system`: the same system with some parameters multiplied by factors."""

    def __setattr__(self, name: str, value: Any) -> None:
        if name == "barrier_lambda":
            require_rate(value)
        is_limit_in_use = name in ("control_low", "control_high") and "limits" in vars(self)
        if is_limit_in_use and not np.array_equal(value, getattr(self, name)):
            self._refuse_assignment(name, "the limits are in use", "in the class or in __init__")
        super().__setattr__(name, value)

    def _refuse_assignment(self, name: str, reason: str, place: str) -> NoReturn:
        raise InputError(
            f"cannot assign to {name} of {type(self).__name__}, since {reason}. Set it {place}"
        )

    def _limit_guarantee(self, steps: int) -> None:
        """Called by a rollout of this system's methods that promises only so many steps."""
        self.guaranteed_steps = min(steps, self.guaranteed_steps or steps)

    @abstractmethod
    def step(self, states: Array, controls: Array) -> Array:
        """f: the next states. Whatever else moves is taken to do its worst."""

    @abstractmethod
    def margin(self, states: Array) -> Array:
        """The safety condition as a number, negative when it is broken. Shape (N,)."""

    @abstractmethod
    def barrier(self, states: Array) -> Array:
        """h, shape (N,). From h ≥ 0 the evasive manoeuvre keeps the margin non-negative."""

    @abstractmethod
    def evasive(self, states: Array) -> Array:
        """ũ: a control that meets the constraint wherever h ≥ 0. Shape (N, m)."""

    def constraint(self, states: Array, controls: Array, barriers: Array | None = None) -> Array:
        """c_h = h(f(s, u)) − (1 − λ) h(s), shape (N,). Pass `barriers` if h(s) is at hand."""
        # Each call gets its own copies, since it may work in place.
        before = self.barrier(np.array(states, float)) if barriers is None else barriers
        moved = self.step(np.array(states, float), np.array(controls, float))
        after = np.where(np.isfinite(moved).all(axis=1), self.barrier(moved), np.nan)
        return barrier_slack(after, before, self.barrier_lambda)

    def barrier_parts(self, states: Array) -> Array:
        """The barriers whose minimum is h, shape (N, k). Recovery keeps those that hold."""
        return self.barrier(states)[:, None]

    @abstractmethod
    def start(self, rng: np.random.Generator) -> Array:
        """One new episode's world, with h ≥ 0. All of an episode's randomness is drawn here."""

    @abstractmethod
    def advance(self, worlds: Array, controls: Array) -> tuple[Array, Array, Array]:
        """One step of the task: the next worlds, the rewards, and which episodes terminate."""

    def observe(self, worlds: Array) -> Array:
        """What the policy sees, best of order 1."""
        return worlds

    def features(self, states: Array) -> Array:
        """The state as BF Lag's network sees it, best of order 1."""
        return states

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """States on both sides of h = 0, for `verify`. By default, those of random episodes."""
        worlds = np.array([self.start(rng) for _ in range(count)], dtype=np.float64)
        lengths = rng.integers(min(self.horizon, 100), size=count)
        shape = (count, len(self.control_low))
        held = rng.uniform(-1, 1, shape)
        for step in range(lengths.max()):
            controls = self.to_controls(held + rng.normal(size=shape))
            moved, _, terminated = self.advance(worlds, controls)
            running = step < lengths
            worlds[running] = moved[running]
            lengths[terminated] = 0
        return worlds[:, : self.state_size]

    def traces(self, states: Array) -> list[Trace]:
        """What a trajectory plot shows of consecutive states."""
        return list(map(Trace, self.names(), states.T))

    def draw(self, axes: "Axes", world: Array) -> None:
        """Draw one world. By default, the state as bars."""
        axes.barh(self.names(), world[: self.state_size])

    def in_domain(self, states: Array) -> Array:
        """Which states can occur, shape (N,). Searches for a fault leave out the others."""
        return np.ones(len(states), bool)

    def why_no_backup(self) -> str | None:
        """Says why the system has no backup controller and so takes no override, or gives None."""
        return None

    def robust_model(self, bounds: Uncertainty) -> "System | None":
        """A `RobustModel` for a plant within these bounds, if the system has one of its own."""
        return None

    def disturbance_scale(self, states: Array) -> Array:
        """The factor, shape (N,), on the disturbance of a step from these states."""
        return np.ones(len(states))

    def idle(self, states: Array) -> Array:
        """The controls that act at the start of an episode, before the first delayed one does."""
        return self.evasive(states)

    def names(self) -> list[str]:
        return list(self.state_names) or [f"state_{index}" for index in range(self.state_size)]

    def to_controls(self, actions: Array) -> Array:
        """Clip actions to [−1, 1] and map them onto the actuator limits. NaN counts as 0."""
        low, high = self.limits
        return to_controls(as_rows(actions, len(low), "actions"), low, high)

    def to_actions(self, controls: Array) -> Array:
        """Map controls onto [−1, 1]. Distances between controls are measured in these units."""
        low, high = self.limits
        return to_actions(as_rows(controls, len(low), "controls"), low, high)

    @functools.cached_property
    def limits(self) -> tuple[Array, Array]:
        """`control_low` and `control_high` as the float64 arrays that kernels need."""
        for name in vars(self).keys() & {"control_low", "control_high"}:
            # A later change to one of their items would reach nothing.
            given = vars(self)[name]
            if isinstance(given, np.ndarray):
                frozen = given.copy()
                frozen.flags.writeable = False
                vars(self)[name] = frozen
        return np.array(self.control_low, np.float64), np.array(self.control_high, np.float64)


def require_rate(barrier_lambda: float) -> None:
    if not 0 < barrier_lambda <= 1:
        raise InputError(
            f"barrier_lambda must be above 0 and at most 1, got {brief(barrier_lambda)}. It is the "
            "share of h that one step may use up: for a gain in continuous time, take gain × dt"
        )


def require_well_formed(system: System) -> None:
    """Refuses a system on which the gate and the environment would not agree."""
    name = type(system).__name__
    for attribute in ("state_size", "control_low", "control_high"):
        if not hasattr(system, attribute):
            raise InputError(f"{name} must set {attribute}")
    require_rate(system.barrier_lambda)
    span = np.subtract(system.control_high, system.control_low)
    if span.ndim != 1 or not np.all(np.isfinite(span) & (span > 0)):
        raise InputError(f"{name} needs finite 1-D limits with control_low < control_high")

    for method, remedy in _FIXED_METHODS.items():
        if not getattr(system, method).__module__.startswith(f"{__package__}."):
            raise InputError(f"{name} replaces {method}, which the gate would ignore. {remedy}")
    try:
        inspect.signature(system.step).bind("states", "controls")
    except TypeError:
        raise InputError(
            f"{name} is a System, so it needs step(self, states, controls), on batches. To write "
            "functions of one state that take `p`, subclass CompiledSystem"
        ) from None


def episode_length(system: System) -> int:
    """Returns the most steps that an episode of this system has."""
    return system._time_limit or system.horizon


def first_states(system: System, rng: np.random.Generator, count: int) -> Array:
    """Returns the states at which `count` episodes start."""
    return np.array([system.start(rng)[: system.state_size] for _ in range(count)], np.float64)


def as_rows(values: ArrayLike, width: int, name: str, count: int | None = None) -> Array:
    """Returns contiguous float64 rows. Kernels check no bounds, so this checks the shape."""
    rows = np.ascontiguousarray(values, np.float64)
    if rows.ndim != 2 or rows.shape[1] != width or (count is not None and len(rows) != count):
        wanted = "N" if count is None else count
        raise ValueError(f"{name} must have shape ({wanted}, {width}), got {rows.shape}")
    return rows


@kernel
def barrier_slack(after: Any, before: Any, barrier_lambda: float) -> Any:
    """Returns c_h, from h after and before a step."""
    return after - (1 - barrier_lambda) * before


@kernel
def to_control(action: float, low: float, high: float) -> float:
    """Maps an action onto one axis's limits. NaN gives the middle."""
    action = 0.0 if np.isnan(action) else action
    control = (low + high + action * (high - low)) / 2
    return min(max(control, low), high)


@kernel
def to_action(control: float, low: float, high: float) -> float:
    return (2 * control - (low + high)) / (high - low)


def _on_each_axis(convert: Callable[[float, float, float], float]) -> Callable[..., Array]:
    @kernel
    def converted(values: Array, low: Array, high: Array) -> Array:
        result = np.empty_like(values)
        for axis in range(values.shape[1]):
            least, most = low[axis], high[axis]
            for row in range(len(values)):
                result[row, axis] = convert(values[row, axis], least, most)
        return result

    return converted


to_controls = _on_each_axis(to_control)
to_actions = _on_each_axis(to_action)
