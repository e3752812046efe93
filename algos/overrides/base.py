"""An override is a search for safe controls, behind the gate."""

import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable
from time import perf_counter
from typing import Any, ClassVar

import numpy as np

from ...envs.adapters.inspection import known_states
from ...envs.compiled import models
from ...envs.enclosure.choosing import model_and_limitation
from ...envs.simulator.system import Simulator, not_settled
from ...envs.system import Array, System, as_rows
from ...envs.view import view_of, viewed
from ...inputs import InputError, SafetyWarning
from ..clock import Clock
from ..seeding import stream
from ..settings import OverrideSettings
from .gate import Decision, Gate, Search
from .penalty import Penalty
from .search.recovery import recovery_of


class Override(ABC):
    """Call it with states (N, n) and nominal controls (N, m) to get the controls to apply.

    A subclass proposes what to apply in place of an unsafe control, in `replace`.
    """

    settings_model: ClassVar[type[OverrideSettings]] = OverrideSettings
    _needs_equations: ClassVar[bool] = False

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        self.settings: Any = settings or self.settings_model()
        system = viewed(system)
        if isinstance(system, Simulator):
            self._require_fit_for_a_simulator(self.settings)
        robust = None
        if self.settings.robust:
            robust, limitation = model_and_limitation(system, type(system).__name__)
            if limitation:
                warnings.warn(limitation, stacklevel=2)
        if not system._promises:
            warnings.warn(not_settled("the environment"), SafetyWarning, stacklevel=2)
        self._exact_system, self._known_size = system, (robust or system).state_size
        self.exact_system = view_of(system)
        self.system = view_of(robust or system)
        """Under uncertainty this is the robust model, whose states include what is pending."""
        recovery = Search(*recovery_of(self.system))
        self._gate = Gate(robust or system, type(self).__name__, self.settings.gated, recovery)
        self.rng, self._axes = stream(seed, "override"), len(system.control_low)
        self.clock, self.penalty = Clock(), Penalty(self.settings)

    @abstractmethod
    def replace(self, states: Array, nominal: Array, evasive: Array, barriers: Array) -> Array:
        """Safe controls for rows whose nominal control is finite, within limits and unsafe.

        `evasive` is ũ and `barriers` is h of those states, which are all in the safe set.
        """

    def learn(self, states: Array, nominal: Array) -> dict[str, float]:
        """Called in training after each epoch, with all its steps. Returns metrics to record."""
        return {}

    def get_state(self) -> dict[str, Any]:
        """What checkpoints must hold: arrays, numbers and strings, in lists and dicts."""
        return {"rng": self.rng.bit_generator.state, "penalty": self.penalty.get_state()}

    def set_state(self, state: dict[str, Any]) -> None:
        self.rng.bit_generator.state = state["rng"]
        self.penalty.set_state(state.get("penalty", [0, 0.0]))

    def __call__(self, states: Array, nominal: Array, pending: Array | None = None) -> Array:
        """With a delay, `pending` (N, delay, m) are chosen already and yet to act, oldest first."""
        return self._through_gate(states, nominal, pending, False).controls

    def on_actions(self, states: Array, actions: Array, pending: Array | None = None) -> Array:
        """The same, from and to actions in [−1, 1]. The result is float64 and must stay so."""
        return self._through_gate(states, actions, pending, True).controls

    def decide(
        self,
        states: Array,
        nominal: Array,
        pending: Array | None = None,
        *,
        are_actions: bool = False,
    ) -> Decision:
        """What calling the override does, with the reasons."""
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
        """States of `system`, from measured ones with the pending controls apart or appended."""
        return known_states(self._exact_system, self._known_size, states, pending)

    @classmethod
    def _require_fit_for_a_simulator(cls, settings: Any) -> None:
        if cls._needs_equations or settings.gap_states:
            what = cls.__name__ if cls._needs_equations else "gap_states"
            raise InputError(
                f"{what} tries far too many actions to look ahead in a simulator for each. "
                "bf-single and bf-line work there"
            )

    def _through_gate(
        self, states: Array, given: Array, pending: Any = None, are_actions: bool = True
    ) -> Decision:
        started, clock = perf_counter(), self.clock
        states = known_states(self._exact_system, self._known_size, states, pending)
        given = as_rows(given, self._axes, "actions" if are_actions else "controls", len(states))
        found = self._gate.decide(
            states, given, are_actions, self._gated_search, clock.within_constraint
        )
        clock.constraint.seconds += perf_counter() - started
        return found

    @functools.cached_property
    def _gated_search(self) -> Search:
        return Search(_ask, (self,))

    def __getstate__(self) -> dict[str, Any]:
        # In a copy, the search would go on with the original's weights.
        return {key: value for key, value in vars(self).items() if key != "_gated_search"}


def _ask(*arguments: Any) -> Array:
    *columns, _, override = arguments
    return as_rows(override.replace(*columns), override._axes, "controls", len(columns[0]))


def decider(override: Override, method: str) -> Callable[[Array, Array], Decision]:
    """What an environment gets from `on_actions` or `decide`, for states and actions."""
    own = getattr(override, method)
    if getattr(own, "__func__", None) is vars(Override)[method]:
        return override._through_gate
    return functools.partial(_after_own, override, method)


def _after_own(override: Override, method: str, states: Array, actions: Array) -> Decision:
    """A subclass has its own version of the method. The gate takes its result for the nominal."""
    own, counted = getattr(override, method), override.outside_steps
    found = (
        own(states, actions, are_actions=True)[0] if method == "decide" else own(states, actions)
    )
    override._gate.outside_steps = counted
    decision = override._through_gate(states, found)
    return decision._replace(overridden=(decision.controls != np.clip(actions, -1, 1)).any(axis=1))


class KernelOverride(Override):
    """A built-in override. Its search is a kernel, which runs as Python around a NumPy system."""

    kernel: ClassVar[Callable[..., Array]]

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        super().__init__(system, settings, seed)
        self._model, self._limits = models.model_of(self.system), self.system.limits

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
