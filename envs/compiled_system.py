"""A system that is written for one state in plain Python, and compiled.

Its class holds the functions as they were written, and an instance has batched methods of the same
names. At its first use, an instance reads its parameters, derives what was left out, and compiles.
From then on nothing in it can change. The package `compiled` has the machinery.
"""

import contextlib
import copy
import dataclasses
import functools
import os
from collections.abc import Iterator
from types import MethodType
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np
from numba.extending import is_jitted

from ..common.inputs import InputError
from .compiled.assembly import Equations, compiled_record, python_record
from .compiled.backup import Backup, Completion
from .compiled.batched import Batched
from .compiled.parameters import SIZES, Parameters, as_numbers, with_annotated_numbers
from .compiled.roles import ARGUMENTS, Functions, written_functions
from .system import Array, System, episode_length, first_states

_BATCHED_METHODS = [role for role in ARGUMENTS if hasattr(Batched, role)]
_STARTS = 100
"""How many starts of episodes guide the derivation of a backup controller."""
_LONGEST_ROLLOUT = 5000
"""A rollout is lengthened by itself only up to here, since every test of a control takes one."""


class _Compiled(NamedTuple):
    record: Array
    completion: Completion
    guaranteed_steps: int | None = None


class CompiledSystem(Batched):
    """The base class of a system that is written for one state in plain Python, and compiled.

    A subclass needs three static methods, which take the parameters `p` first: `step(p, state,
    control)`, `margin(p, state)` and `reward(p, state, control)`. It also needs the ordinary method
    `start(self, rng)`. Its annotated numbers are its parameters. Without `evasive(p, state)`, a
    backup controller is derived, near the state and the control that `equilibrium(self)` may give.
    Without a `barrier`, one is built by following the backup controller until it has `settled`. An
    instance has the batched methods of any `System`.

    Args:
        **parameters: Values in place of the parameters' defaults.

    Examples:
        >>> class Drone(CompiledSystem):
        ...     state_size, state_names = 2, ("height", "climb")
        ...     control_low, control_high = (-2.0,), (2.0,)
        ...     floor: float = 0.0
        ...     def step(p, state, control):
        ...         return state[0] + p.dt * state[1], state[1] + p.dt * control[0]
        ...     def margin(p, state):
        ...         return state[0] - p.floor
        ...     def evasive(p, state):
        ...         return 2.0
        ...     def settled(p, state):
        ...         return state[1] >= 0
        ...     def reward(p, state, control):
        ...         return -state[0]
        ...     def start(self, rng):
        ...         return rng.uniform(3, 8), 0.0
        >>> Drone(floor=1.0).margin([[5.0, 0.0]])
        array([4.])
    """

    parameter_model: ClassVar[type[Parameters]] = Parameters
    rollout_steps: ClassVar[int] = 500
    """The most steps for which a barrier that is built from `evasive` follows it."""
    _stored_backup: Backup | None = None
    """One that was derived before. It is certified again, and not derived anew."""
    _given: frozenset[str] = frozenset()
    """The parameters that were given as keywords."""
    if TYPE_CHECKING:
        # These are written for one state, and called on batches.
        step: Any
        margin: Any
        evasive: Any
        barrier_parts: Any
        features: Any
        advance: Any
        observe: Any

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        if "parameter_model" in vars(cls):
            # A built-in system brings its model. As for any other, its class shows the defaults.
            for name, field in cls.parameter_model.model_fields.items():
                setattr(cls, name, field.default)
        reserved = {*dir(CompiledSystem), *ARGUMENTS, "written_functions"}
        cls.parameter_model = with_annotated_numbers(cls.parameter_model, cls, reserved)

    def __init__(self, **parameters: Any) -> None:
        self._take_functions()
        checked = self.parameter_model.parse(self._parameter_values() | parameters)
        vars(self).update(checked.model_dump(include=set(self.parameter_model.model_fields)))
        self._given = frozenset(parameters)

    def _take_functions(self) -> None:
        self.written_functions = written_functions(type(self), CompiledSystem)
        # On the instance, the batched methods hide the class's functions of one state.
        for name in _BATCHED_METHODS:
            vars(self)[name] = MethodType(getattr(CompiledSystem, name), self)

    def _parameter_values(self) -> dict[str, Any]:
        names = self.parameter_model.model_fields
        return {name: getattr(self, name) for name in names if hasattr(self, name)}

    @functools.cached_property
    def parameters(self) -> Any:
        """The parameters, checked. They are read once, and cannot be assigned from then on."""
        parameters = self.parameter_model.parse(self._parameter_values())
        vars(self).update(parameters.model_dump())
        return parameters

    def __setattr__(self, name: str, value: Any) -> None:
        """Refuses what would not reach the kernels."""
        model = self.parameter_model
        if name in ARGUMENTS:
            self._refuse_assignment(name, "the class's function is compiled", "in a subclass")
        if name == "parameters" or name in model.model_computed_fields:
            self._refuse_assignment(name, "it follows from the parameters", "through those")
        if name in SIZES and "_compiled" in vars(self) and value != getattr(self, name):
            self._refuse_assignment(name, "it has been compiled", "in the class or in __init__")
        if name in model.model_fields and value != getattr(self, name, None):
            self._require_unread(name)
        super().__setattr__(name, value)

    def _require_unread(self, parameter: str) -> None:
        how = f"as a keyword, as in {type(self).__name__}({parameter}=…)"
        if "parameters" in vars(self):
            self._refuse_assignment(parameter, "the system has read its parameters", how)
        if vars(self).keys() & {"control_low", "control_high"}:
            self._refuse_assignment(parameter, "the limits may have been worked out from it", how)
        if parameter in self._given:
            self._refuse_assignment(parameter, "the value that was given would be ignored", how)

    def __reduce__(self) -> tuple[Any, ...]:
        # The kernels may have changed by the time that it is read, and the record's type with them.
        state = {name: value for name, value in vars(self).items() if name not in _NOT_SAVED}
        if "_compiled" in vars(self):
            state["_stored_backup"] = backup_of(self)
        return object.__new__, (type(self),), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({name: value for name, value in state.items() if name not in _NOT_SAVED})
        self._take_functions()

    def barrier(self, states: Array) -> Array:
        obstacle = self.why_no_backup()
        if obstacle:
            raise InputError(obstacle)
        return super().barrier(states)

    def why_no_backup(self) -> str | None:
        return self._compiled.completion.obstacle

    def broken_assumptions(self) -> list[str]:
        """Lists what the barrier assumes and these parameters do not meet, with the numbers."""
        return []

    def keeps_functions_of(self, parent: type["CompiledSystem"]) -> bool:
        """Whether it moves, is safe and backs up exactly as that class."""
        roles = "step", "margin", "evasive"
        return all(self.written_functions.get(role) is getattr(parent, role) for role in roles)

    @functools.cached_property
    def world_size(self) -> int:  # type: ignore[override]
        return self.state_size

    @functools.cached_property
    def is_compiled(self) -> bool:  # type: ignore[override]
        """BARRIERBENCH_PYTHON=1 leaves a user's functions uncompiled. Ours are kernels already."""
        if os.environ.get("BARRIERBENCH_PYTHON", "") in ("", "0"):
            return True
        return all(map(is_jitted, self.written_functions.values()))

    @property
    def guaranteed_steps(self) -> int | None:  # type: ignore[override]
        return self._compiled.guaranteed_steps

    @property
    def record(self) -> Array:  # type: ignore[override]
        return self._compiled.record

    @functools.cached_property
    def _compiled(self) -> _Compiled:
        """The kernels, which are made on first use so that `__init__` may set parameters."""
        equations = Equations(
            name=type(self).__name__,
            functions=self.written_functions,
            parameters=as_numbers(self.parameters),
            state_names=tuple(self.state_names),
            state_size=self.state_size,
            limits=self.limits,
            rollout_steps=self.rollout_steps,
        )
        if self.written_functions.keys() & {"settled", "barrier"}:
            return _Compiled(self._record_of(equations, {}), Completion({}))

        completion = self._derive(equations)
        if completion.functions:
            return _Compiled(self._record_of(equations, completion.functions), completion)

        # Nothing ends the rollout of the user's backup, so the guarantee is only as long as that.
        steps = self._steps_without_settling()
        equations = dataclasses.replace(equations, rollout_steps=steps)
        return _Compiled(self._record_of(equations, {}), completion, guaranteed_steps=steps)

    def _record_of(self, equations: Equations, added: Functions) -> Array:
        if self.is_compiled:
            return compiled_record(equations, added)
        return python_record(equations, added)

    def _derive(self, equations: Equations) -> Completion:
        """Derives a terminal set, and a backup controller too if the system has none."""
        # Imported late, since few systems need it and SciPy's linear algebra is slow to load.
        from .safe_sets.derived.completing import complete
        from .safe_sets.derived.draft import Hints, stand_ins

        with self._answering_from(self._record_of(equations, stand_ins(equations))):
            starts = first_states(self, np.random.default_rng(0), _STARTS)
            equilibrium = None
            if "evasive" not in self.written_functions and hasattr(self, "equilibrium"):
                equilibrium = self.equilibrium()
        hints = Hints(starts, equilibrium, self._stored_backup)
        return complete(equations, hints, must_compile=self.is_compiled)

    @contextlib.contextmanager
    def _answering_from(self, record: Array) -> Iterator[None]:
        """Lets the batched methods work before the system is complete, since `start` may call them.

        What it computes from `barrier` in this block rests on a stand-in, and only guides the
        search for a backup controller.
        """
        self._compiled = _Compiled(record, Completion({}))
        try:
            yield
        finally:
            del self._compiled

    def _steps_without_settling(self) -> int:
        """Returns the rollout's length: a whole episode, unless `rollout_steps` was set."""
        own_classes = [base for base in type(self).__mro__ if base not in CompiledSystem.__mro__]
        if any("rollout_steps" in vars(owner) for owner in (self, *own_classes)):
            return self.rollout_steps
        return max(self.rollout_steps, min(episode_length(self), _LONGEST_ROLLOUT))


_NOT_SAVED = {
    *_BATCHED_METHODS,
    *("written_functions", "parameters", "record", "is_compiled", "_compiled"),
}
"""What a pickle leaves out, to be made again at the copy's first use."""


def backup_of(system: System) -> Backup | None:
    """Returns the certified terminal set that a system's barrier rests on, if it has one."""
    if isinstance(system, CompiledSystem):
        return system._compiled.completion.backup
    return None


def outside_debugger(system: System) -> System:
    """Returns the system compiled if it can be, for a check that calls it thousands of times.

    That is far faster, and a user's breakpoint stops only at their own states.
    """
    if not isinstance(system, CompiledSystem) or system.is_compiled:
        return system
    twin = copy.copy(system)
    twin.is_compiled = True
    try:
        _ = twin.record
    except InputError:
        return system
    return twin
