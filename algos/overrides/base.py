"""An override is a search for safe controls, behind the gate."""

import functools
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ...common.inputs import InputError
from ...common.upgrades import upgraded_override, upgraded_pickle_of_override
from ...compiler.kernels.timer import now
from ...envs.adapters.inspection import model_states_of
from ...envs.compiled import models
from ...envs.departures import WORSE
from ...envs.guarantee import Guarantee
from ...envs.simulator.system import Simulator
from ...envs.system import Array, System, as_rows
from ...envs.view import SystemLike, SystemView, viewed
from ...verification.verdict import tried_guarantee
from ..clock import Clock
from ..seeding import stream
from ..settings import OverrideSettings
from .gate import Decision, Gate
from .ledger import Ledger
from .penalty import Penalty
from .question import Question, Search
from .search.recovery import recovery_of

_WAYS_INTO_THE_GATE = "decide", "on_actions", "__call__"
_HOLDING_KERNELS = "system", "exact_system", "_model", "_gate", "_search"


class Override(ABC):
    """The base class of a safety filter, which replaces unsafe controls by safe ones.

    A subclass only proposes what to apply in place of an unsafe control, in `replace`. The gate
    tests each proposal, and applies the backup controller's control if it fails. A system that a
    short search refutes, or whose guarantee does not cover an episode, raises a ValueError.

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
    """Whether its search tries too many controls to run on a simulator."""

    def __init__(self, system: System, settings: Any = None, seed: int | None = 0) -> None:
        for method in _WAYS_INTO_THE_GATE:
            if getattr(type(self), method) is not getattr(Override, method):
                raise InputError(
                    f"{type(self).__name__} replaces {method}, which would go round the gate. "
                    "Propose controls in `replace`"
                )
        self.settings: Any = settings or self.settings_model()
        self.rng = stream(seed, "override")
        self.clock = Clock()
        self.penalty = Penalty(self.settings)
        self._exact_system = viewed(system)
        self._ledger = Ledger(type(self).__name__)
        self._attach()
        if warning := self.guarantee.warning():
            warnings.warn(warning, stacklevel=2)

    @classmethod
    def model_and_guarantee(
        cls, system: System, settings: OverrideSettings
    ) -> tuple[System, Guarantee]:
        """Returns the system that the gate would work with, and its guarantee, or raises."""
        if isinstance(system, Simulator) and (cls._needs_equations or settings.gap_states):
            what = cls.__name__ if cls._needs_equations else "gap_states"
            raise InputError(
                f"{what} tries far too many actions to look ahead in a simulator for each. "
                "bf-single and bf-line work there"
            )
        robust_model, guarantee = tried_guarantee(
            system,
            robust=settings.robust,
            gated=settings.gated,
            require_guarantee=settings.require_guarantee,
        )
        return robust_model or system, guarantee

    def _attach(self) -> None:
        """Sets up all that holds the system's kernels. An unpickled override does so again."""
        system, guarantee = self.model_and_guarantee(self._exact_system, self.settings)
        self.exact_system: SystemLike = SystemView(self._exact_system)
        self.system: SystemLike = SystemView(system)
        """Under uncertainty this is the robust model, whose states include what is pending."""
        # Our own searches get a copy of the record, or else the view.
        model = models.model_of(system)
        self._model = model.copy() if models.is_record(model) else self.system
        recovery = recovery_of(self._model, self.system)
        self._gate = Gate(system, guarantee, self.settings.gated, recovery, self._ledger)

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
        """Returns what checkpoints must hold: arrays, numbers and strings, in lists and dicts."""
        return {
            "rng": self.rng.bit_generator.state,
            "penalty": self.penalty.get_state(),
            "covered": self._gate.covered.copy(),
        }

    def set_state(self, state: dict[str, Any]) -> None:
        """Goes on from a checkpoint.

        Args:
            state: What `get_state` returned.
        """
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
        self._gate.start_over(rows)

    def __call__(self, states: Array, nominal: Array, pending: Array | None = None) -> Array:
        """Filters controls.

        Args:
            states: (N, n), as they are measured.
            nominal: (N, m), the controls that the policy wants.
            pending: With a delay, the controls (N, delay, m) that have yet to act, oldest first.

        Returns:
            The controls (N, m) to apply.
        """
        return self.decide(states, nominal, pending).controls

    def on_actions(self, states: Array, actions: Array, pending: Array | None = None) -> Array:
        """Filters actions, which are controls that have been scaled to [−1, 1].

        Args:
            states: (N, n), as they are measured.
            actions: (N, m), the actions that the policy wants.
            pending: With a delay, the controls (N, delay, m) that have yet to act, oldest first.

        Returns:
            The actions (N, m) to apply. Keep them float64: rounded, they may no longer be safe.
        """
        return self.decide(states, actions, pending, are_actions=True).controls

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
        started = now()
        gate = self._gate
        states = self.model_states(states, pending)
        what = "actions" if are_actions else "controls"
        nominal = as_rows(nominal, len(gate.system.control_low), what, len(states))
        seconds = self.clock.within_constraint
        decision = gate.decide(states, nominal, are_actions, self._search, seconds)
        self.clock.constraint.seconds += now() - started
        return decision

    def _check_plant(self, guaranteed: Array, info: Mapping[str, Any]) -> Array:
        """Clears `guaranteed` in the rows where the plant did worse than the model.

        `SafeActions` and training call it with each step's info.
        """
        if WORSE not in info:
            return guaranteed
        return self._gate.after_step(guaranteed, np.asarray(info[WORSE], bool))

    @property
    def guarantee(self) -> Guarantee:
        """What a step that is flagged `guaranteed` promises. `sentences()` puts it in words."""
        return self._gate.guarantee

    @property
    def is_robust(self) -> bool:
        """Whether it withstands declared errors."""
        return self._gate.system is not self._exact_system

    @property
    def outside_steps(self) -> int:
        """How many rows so far had no guarantee."""
        return self._ledger.outside_steps

    @property
    def broken_steps(self) -> int:
        """How many of those lost it afterwards, since the plant did worse than the model."""
        return self._ledger.broken_steps

    @property
    def rejected_steps(self) -> int:
        """For how many rows so far the gate turned the search's answer down."""
        return self._ledger.rejected_steps

    @property
    def infeasible_steps(self) -> int:
        """In how many rows so far no control passed."""
        return self._ledger.infeasible_steps

    def model_states(self, states: Array, pending: Array | None = None) -> Array:
        """Returns the states of `self.system`, which under a delay include the pending controls.

        Args:
            states: (N, n), as they are measured. Each may end in its pending controls.
            pending: Those controls (N, delay, m), if they are given apart.

        Returns:
            A row for each state.
        """
        return model_states_of(self._exact_system, self._gate.system.state_size, states, pending)

    @functools.cached_property
    def _search(self) -> Search:
        """The search, which is made at the first decision, after a subclass's `__init__`."""
        return Search(ask_replace, self)

    def __getstate__(self) -> dict[str, Any]:
        # The kernels may have changed by the time that it is read, and their record's type too.
        state = {name: value for name, value in vars(self).items() if name not in _HOLDING_KERNELS}
        return state | {"covered": self._gate.covered}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = upgraded_pickle_of_override(state, Ledger)
        covered = state.pop("covered")
        vars(self).update(state)
        self._attach()
        self._gate.covered = np.array(covered)


def ask_replace(question: Question, override: Override) -> Array:
    """Answers the gate's question by calling an override's `replace`."""
    answers = override.replace(
        question.states, question.nominal, question.evasive, question.barriers
    )
    count, axes = question.nominal.shape
    return as_rows(answers, axes, "controls", count)
