"""An override is a search for safe controls, behind the gate."""

import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np

from ...compiler.kernels.timer import now
from ...envs.adapters.inspection import known_states
from ...envs.compiled import models
from ...envs.guarantee import UNGATED, model_and_guarantee, small_margins
from ...envs.simulator.system import Simulator
from ...envs.system import Array, System, as_rows
from ...envs.view import view_of, viewed
from ...inputs import InputError
from ...old_formats import upgraded_override
from ..clock import Clock
from ..seeding import stream
from ..settings import OverrideSettings
from .gate import Decision, Gate, Search
from .penalty import Penalty
from .search.recovery import recovery_of

_OF_THE_GATE = "name", "covered", "outside_steps", "rejected_steps", "infeasible_steps"


class Override(ABC):
    """The base class of a safety filter, which replaces unsafe controls by safe ones.

    A subclass only proposes what to apply in place of an unsafe control, in `replace`. The gate
    tests each proposal, and applies the backup controller's control if it fails.

    Args:
        system: The system whose barrier must be kept.
        settings: An instance of `settings_model`, or None for the defaults.
        seed: For `self.rng`, from which an override that learns draws.

    Examples:
        >>> from barrierbench.envs import make_system
        >>> class Backup(Override):
        ...     def replace(self, states, nominal, evasive, barriers):
        ...         return evasive
        >>> override = Backup(make_system("double-integrator"))
        >>> override.decide([[0.7, -1.0]], [[-1.0]]).overridden
        array([ True])
    """

    settings_model: ClassVar[type[OverrideSettings]] = OverrideSettings
    _needs_equations: ClassVar[bool] = False

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        self.settings: Any = settings or self.settings_model()
        system = viewed(system)
        if isinstance(system, Simulator):
            self._require_fit_for_a_simulator(self.settings)
        self._attach(system)
        limitations = self._guarantee.warning(), small_margins(system, _name_of(system))
        for warning in filter(None, limitations):
            warnings.warn(warning, stacklevel=2)
        self.rng = stream(seed, "override")
        self._axes = len(system.control_low)
        self.clock = Clock()
        self.penalty = Penalty(self.settings)

    def _attach(self, system: System) -> None:
        """Sets up everything that holds the system's kernels. An unpickled override does so
        again."""
        robust, guarantee = model_and_guarantee(system, _name_of(system), self.settings.robust)
        self._guarantee = guarantee if self.settings.gated else UNGATED
        self._exact_system = system
        self._known_size = (robust or system).state_size
        self.exact_system = view_of(system)
        self.system = view_of(robust or system)
        """Under uncertainty this is the robust model, whose states include what is pending."""
        recovery = Search(*recovery_of(self.system))
        self._gate = Gate(robust or system, type(self).__name__, self._guarantee, recovery)

    @abstractmethod
    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        """Proposes safe controls. It is called only for the rows whose nominal control is unsafe.

        Args:
            states: (N, n), all in the safe set.
            nominal: (N, m), the policy's controls, which are finite and within the limits.
            evasive: (N, m), the backup controller's controls, the paper's ũ.
            barriers: (N,), the barrier h at the states.

        Returns:
            Controls (N, m), best near the nominal ones.
        """

    def learn(self, states: Array, nominal: Array) -> dict[str, float]:
        """Called in training after each epoch. By default it does nothing.

        Args:
            states: The states of all the epoch's steps.
            nominal: The policy's controls at those steps.

        Returns:
            Metrics to record, by name.
        """
        return {}

    def get_state(self) -> dict[str, Any]:
        """What checkpoints must hold: arrays, numbers and strings, in lists and dicts."""
        return {
            "rng": self.rng.bit_generator.state,
            "penalty": self.penalty.get_state(),
            "covered": self._gate.covered.copy(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        state = upgraded_override(state)
        self.rng.bit_generator.state = state["rng"]
        self.penalty.set_state(state["penalty"])
        self._gate.covered = np.array(state["covered"], bool)

    def start_over(self, rows: Array | None = None) -> None:
        """Says that the next states do not follow from the last ones.

        Call it when the override has been switched off for a while. A robust override then checks
        the next states as it does an episode's first.

        Args:
            rows: A truth value for each row of the batch. By default all rows start over.
        """
        covered = self._gate.covered
        if rows is not None and covered.shape == np.shape(rows):
            self._gate.covered = covered & np.logical_not(rows)
        else:
            self._gate.covered = np.array(False)

    def __call__(self, states: Array, nominal: Array, pending: Array | None = None) -> Array:
        """Filters controls.

        Args:
            states: (N, n), as they are measured.
            nominal: (N, m), the controls that the policy wants.
            pending: With a delay, the controls (N, delay, m) that have yet to act, oldest first.

        Returns:
            The controls (N, m) to apply.
        """
        return self._through_gate(states, nominal, pending, False).controls

    def on_actions(self, states: Array, actions: Array, pending: Array | None = None) -> Array:
        """Filters actions, which are controls that have been scaled to [−1, 1].

        Args:
            states: (N, n), as they are measured.
            actions: (N, m), the actions that the policy wants.
            pending: With a delay, the controls (N, delay, m) that have yet to act, oldest first.

        Returns:
            The actions (N, m) to apply. Keep them float64: rounded, they may no longer be safe.
        """
        return self._through_gate(states, actions, pending, True).controls

    def decide(
        self,
        states: Array,
        nominal: Array,
        pending: Array | None = None,
        *,
        are_actions: bool = False,
    ) -> Decision:
        """Filters controls or actions, and says what it did.

        Args:
            states: (N, n), as they are measured.
            nominal: (N, m), what the policy wants.
            pending: With a delay, the controls (N, delay, m) that have yet to act, oldest first.
            are_actions: Whether `nominal` and the result are actions in [−1, 1], and not controls.

        Returns:
            A named tuple of the `controls` to apply, and for each row whether it was `overridden`
            and whether its safety is `guaranteed`.
        """
        return self._through_gate(states, nominal, pending, are_actions)

    @property
    def outside_steps(self) -> int:
        """How many rows so far had no guarantee."""
        return self._gate.outside_steps

    @property
    def rejected_steps(self) -> int:
        """For how many rows so far the gate turned the search's answer down."""
        return self._gate.rejected_steps

    def known(self, states: Array, pending: Array | None = None) -> Array:
        """The states of `self.system`, which under a delay include the pending controls.

        Those controls may be given apart, or at the end of each measured state.
        """
        return known_states(self._exact_system, self._known_size, states, pending)

    @classmethod
    def _require_fit_for_a_simulator(cls, settings: OverrideSettings) -> None:
        if cls._needs_equations or settings.gap_states:
            what = cls.__name__ if cls._needs_equations else "gap_states"
            raise InputError(
                f"{what} tries far too many actions to look ahead in a simulator for each. "
                "bf-single and bf-line work there"
            )

    def _through_gate(
        self, states: Array, given: Array, pending: Array | None = None, are_actions: bool = True
    ) -> Decision:
        started = now()
        clock = self.clock
        states = known_states(self._exact_system, self._known_size, states, pending)
        given = as_rows(given, self._axes, "actions" if are_actions else "controls", len(states))
        found = self._gate.decide(
            states, given, are_actions, self._gated_search, clock.within_constraint
        )
        clock.constraint.seconds += now() - started
        return found

    @functools.cached_property
    def _gated_search(self) -> Search:
        return Search(_ask, (self,))

    def __getstate__(self) -> dict[str, Any]:
        # In a copy, the search would go on with the original's weights.
        return {key: value for key, value in vars(self).items() if key != "_gated_search"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_gate" in state:
            # The kernels may have changed since it was saved, and the type of their record too.
            self._attach(self._exact_system)
            saved = {"covered": np.array(True)} | vars(state["_gate"])
            vars(self._gate).update({name: saved[name] for name in saved.keys() & _OF_THE_GATE})


def _name_of(system: System) -> str:
    return "the environment" if isinstance(system, Simulator) else type(system).__name__


def _ask(*arguments: Any) -> Array:
    *columns, _, override = arguments
    return as_rows(override.replace(*columns), override._axes, "controls", len(columns[0]))


def decider(override: Override, method: str) -> Callable[[Array, Array], Decision]:
    """The function by which an environment calls `on_actions` or `decide`."""
    of_override = getattr(override, method)
    if getattr(of_override, "__func__", None) is vars(Override)[method]:
        return override._through_gate
    return functools.partial(_after_subclass, override, method)


def _after_subclass(override: Override, method: str, states: Array, actions: Array) -> Decision:
    """Calls a subclass's version of the method, and passes its result through the gate."""
    of_override = getattr(override, method)
    counted = override.outside_steps
    found = (
        of_override(states, actions, are_actions=True)[0]
        if method == "decide"
        else of_override(states, actions)
    )
    override._gate.outside_steps = counted
    decision = override._through_gate(states, found)
    return decision._replace(overridden=(decision.controls != np.clip(actions, -1, 1)).any(axis=1))


class KernelOverride(Override):
    """A built-in override. Its search is a kernel, which runs as Python around a NumPy system."""

    kernel: ClassVar[Callable[..., Array]]

    def _attach(self, system: System) -> None:
        super()._attach(system)
        self._model = models.model_of(self.system)
        self._limits = self.system.limits

    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        search = models.runnable(type(self).kernel, self._model)
        seconds = self.clock.within_constraint
        return search(states, nominal, evasive, barriers, seconds, *self._arguments())

    def _arguments(self) -> tuple[Any, ...]:
        return ()

    @functools.cached_property
    def _gated_search(self) -> Search:
        is_unchanged = getattr(self.replace, "__func__", None) is KernelOverride.replace
        if is_unchanged and models.is_record(self._model):
            return Search(type(self).kernel, self._arguments())
        return Search(_ask, (self,))
