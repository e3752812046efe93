"""A system that is written for one state in plain Python, and compiled."""

import functools
import inspect
import os
import types
import typing
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numba
import numpy as np
import pydantic
from numba.core import errors

from ...compiler.kernels.jit import as_python
from ...inputs import InputError
from ..safe_sets.rollout import rollout_barrier
from ..system import Array, RolloutRule, System, as_rows
from . import loops
from .assembly import assemble
from .backup import Backup, Completion
from .batched import Batched
from .dispatch import Kernels, make_record
from .parameters import Parameters
from .roles import REQUIRED, ROLES, Roles, or_for_one_state, require_roles, take_roles
from .translation import explain

_PYTHON_LOOPS = types.SimpleNamespace(
    **{name: loop.py_func for name, loop in vars(loops).items() if hasattr(loop, "py_func")}
)
_NUMBERS = numba.float64, numba.int64
_NOT_PARAMETERS = {"state_size", "world_size", "rollout_steps"}


class _OnBatches(Batched):
    """The batched methods of any `System`, made from the kernels or from a subclass's methods."""

    rollout_steps: ClassVar[int] = 500
    """The most steps for which a barrier that is built from `evasive` follows it."""
    _one_state: ClassVar[Roles] = {}

    def is_usual(self, *methods: str) -> bool:
        """Whether no subclass has replaced these by batched methods, which kernels cannot call."""
        used = (getattr(getattr(self, name), "__func__", None) for name in methods)
        return all(method is getattr(_OnBatches, name) for method, name in zip(used, methods))

    @property
    def _rolls_out_methods(self) -> bool:
        return "barrier" not in self._one_state and not self.is_usual(*REQUIRED)

    @functools.cached_property
    def world_size(self) -> int:
        return self.state_size

    @or_for_one_state
    def step(self, states: Array, controls: Array) -> Array:
        states = self.checked(states)
        return self.loops.steps(self.record, states, self.paired(controls, states))

    @or_for_one_state
    def margin(self, states: Array) -> Array:
        return self.loops.margins(self.record, self.checked(states))

    @or_for_one_state
    def barrier(self, states: Array) -> Array:
        if obstacle := self.why_no_backup():
            raise InputError(obstacle)
        if not self._rolls_out_methods:
            return super().barrier(states)
        is_declared = "settled" in self._one_state
        settled = functools.partial(self.loops.are_settled, self.record) if is_declared else None
        parts = self.step, self.margin, self.evasive
        barrier = rollout_barrier(*parts, steps=self.rollout_steps, settled=settled)
        return barrier(self.checked(states))

    @or_for_one_state
    def barrier_parts(self, states: Array) -> Array:
        if self._rolls_out_methods or not self.is_usual("barrier"):
            return System.barrier_parts(self, states)
        return self.loops.barrier_parts(self.record, self.checked(states))

    @or_for_one_state
    def advance(self, worlds: Array, controls: Array) -> tuple[Array, Array, Array]:
        worlds = as_rows(worlds, self.world_size, "worlds")
        controls = self.paired(controls, worlds)
        if "advance" in self._one_state or self.is_usual("step"):
            return self.loops.advances(self.record, worlds, controls)
        states = self.checked(self.step(worlds[:, : self.state_size].copy(), controls.copy()))
        moved = np.hstack([states, worlds[:, self.state_size :]])
        rewards, terminated = self.loops.outcomes(self.record, states, controls)
        return moved, rewards, terminated

    evasive = or_for_one_state(Batched.evasive)
    features = or_for_one_state(Batched.features)

    @property
    def _features_in_kernels(self) -> bool:
        return self.is_usual("features")

    @or_for_one_state
    def observe(self, worlds: Array) -> Array:
        return self.loops.observations(self.record, as_rows(worlds, self.world_size, "worlds"))


class CompiledSystem(_OnBatches):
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
    _derive: ClassVar[Callable[["CompiledSystem"], Completion]]
    """Set by the package `envs`, since deriving needs the tracer, which stands above this class."""
    _stored_backup: Backup | None = None
    """One that was derived before. It is certified again, and not derived anew."""
    if TYPE_CHECKING:
        # These are written for one state, and called on batches.
        step: Any
        margin: Any
        evasive: Any
        barrier: Any
        barrier_parts: Any
        features: Any
        advance: Any
        observe: Any

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        cls._one_state = take_roles(cls, _OnBatches)
        if fields := _declared_parameters(cls):
            base = cls.parameter_model
            cls.parameter_model = pydantic.create_model(base.__name__, __base__=base, **fields)

    def __init__(self, **parameters: Any) -> None:
        early = self.parameter_model.values_in(vars(self))
        self._given = set(parameters)
        self._store(self._assigned_defaults() | parameters)
        for name, value in early.items():
            setattr(self, name, value)

    @classmethod
    def _assigned_defaults(cls) -> dict[str, Any]:
        """The defaults that were assigned to the class after it was made, or come from a mixin."""
        bases = [base for base in cls.__mro__ if base not in CompiledSystem.__mro__]
        found = {name: value for base in reversed(bases) for name, value in vars(base).items()}
        return cls._unlike_defaults(found)

    @classmethod
    def _unlike_defaults(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        model = cls.parameter_model
        fields = model.model_fields
        return {
            name: value
            for name, value in model.values_in(values).items()
            if value != fields[name].default
        }

    def _store(self, values: Mapping[str, Any]) -> None:
        """The one place that sets `parameters`, and the attributes that show them."""
        self.parameters: Any
        parameters = self.parameter_model.parse(values)
        vars(self).update(parameters.model_dump(), parameters=parameters)

    def __setattr__(self, name: str, value: Any) -> None:
        held = vars(self)
        is_in_use = "record" in held
        if name == "parameters" or ("parameters" in held and name in self.parameters.model_dump()):
            self._set_parameter(name, value)
            return
        if is_in_use and name in _NOT_PARAMETERS and value != getattr(self, name):
            self._refuse_assignment(name, "it has been compiled", "in the class or in __init__")
        if name in (*ROLES, "constraint") and held.keys() & {"is_compiled", "_steps_in_kernels"}:
            self._refuse_assignment(name, "its kernels are in use", "in a subclass")
        super().__setattr__(name, value)
        if is_in_use and name in ROLES:
            require_roles(self)

    def _set_parameter(self, name: str, value: Any) -> None:
        """Changes a parameter if the change can still reach the kernels, and raises if not."""
        held = vars(self)
        how = f"as a keyword, as in {type(self).__name__}({name}=…)"
        if name not in self.parameter_model.model_fields:
            self._refuse_assignment(name, "it follows from the parameters", "through those")
        if value == held[name]:
            return
        # Nothing is worked out from the horizon before an episode needs it.
        if name != "horizon":
            if "record" in held:
                self._refuse_assignment(name, "the system has been compiled with it", how)
            if held.keys() & {"control_low", "control_high"}:
                self._refuse_assignment(name, "the limits may have been worked out from it", how)
        if name in held.get("_given", ()) and "record" not in held:
            self._refuse_assignment(name, "the value that was given would be ignored", how)
        self._store(self._unlike_defaults(held) | {name: value})
        if "record" in held:
            self.record[name] = held[name]

    def __reduce__(self) -> tuple[Any, ...]:
        # The kernels may have changed by the time that it is read, and the record's type with them.
        derived = "record", "loops", "is_compiled", "_steps_in_kernels", "parameters"
        state = {key: value for key, value in vars(self).items() if key not in derived}
        if completion := state.pop("_completion", None):
            state["_stored_backup"] = completion.backup
        return object.__new__, (type(self),), state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({key: value for key, value in state.items() if key != "record"})
        self._store(self._unlike_defaults(state))

    def why_no_backup(self) -> str | None:
        return self._completion.obstacle

    def broken_assumptions(self) -> list[str]:
        """What the barrier assumes and these parameters do not meet, with the numbers."""
        return []

    def keeps_functions_of(self, parent: type["CompiledSystem"]) -> bool:
        """Whether it moves, and is safe, exactly as that class."""
        same = all(self._one_state.get(role) is parent._one_state[role] for role in REQUIRED)
        return same and self.is_usual("step", "margin")

    @functools.cached_property
    def is_compiled(self) -> bool:  # type: ignore[override]
        is_usual = self.is_usual("step", "barrier", "constraint", "evasive", "barrier_parts")
        return self.loops is loops and is_usual and not self._rolls_out_methods

    @functools.cached_property
    def _steps_in_kernels(self) -> bool:
        """Whether an environment may call the kernels, and so skip these methods."""
        is_usual = self.is_usual("to_controls", "step", "advance", "margin", "observe")
        return self.loops is loops and is_usual

    def _rollouts(self) -> list[RolloutRule]:
        if not self.is_usual("barrier"):
            return super()._rollouts()
        rule = RolloutRule(self.rollout_steps, "settled" in self._roles)
        return [] if "barrier" in self._one_state else [rule]

    @functools.cached_property
    def loops(self) -> Any:
        is_users = not all(hasattr(function, "py_func") for function in self._one_state.values())
        return _PYTHON_LOOPS if runs_as_python() and is_users else loops

    @functools.cached_property
    def _completion(self) -> Completion:
        require_roles(self)
        is_written = self._one_state.keys() & {"settled", "barrier"} or not self.is_usual("barrier")
        return Completion({}) if is_written else CompiledSystem._derive(self)

    @property
    def _roles(self) -> Roles:
        return self._one_state | self._completion.roles

    @functools.cached_property
    def record(self) -> Array:  # type: ignore[override]
        """What kernels take as `p`. It is made on first use, so that `__init__` may set limits."""
        sizes = self.state_size, len(self.control_low), self.rollout_steps
        roles = self._roles
        if self.loops is not loops:
            roles = roles | {role: as_python(f) for role, f in self._completion.roles.items()}
        kernels, written = assemble(tuple(roles.items()), sizes, self.loops is loops)
        fields = self.parameter_model.model_fields
        numbers = {
            name: value if name in fields and fields[name].annotation is not float else float(value)
            for name, value in self.parameters.model_dump().items()
        }
        record = make_record(numbers, kernels)
        if self.loops is not loops:
            return record.view(np.recarray)
        self._compile(written, record)
        return record

    def _compile(self, written: Kernels, record: Array) -> None:
        """Compiles the user's functions one by one, so that an error names the right one."""
        p = numba.from_dtype(record.dtype)
        world = numba.float64[::1]
        sizes = self.state_size, len(self.control_low)
        state, control = (numba.types.UniTuple(numba.float64, size) for size in sizes)
        for role, function in written.items():
            first = world if role in ("advance", "observe") else state
            more = [control] if role in ("step", "reward", "advance") else []
            try:
                function.compile((p, first, *more))  # type: ignore[attr-defined]
            except (
                errors.NumbaError,
                errors.UnsupportedBytecodeError,
                TypeError,
                KeyError,
            ) as error:
                raise explain(error, function) from None
            result = function.nopython_signatures[0].return_type  # type: ignore[attr-defined]
            size = {"step": sizes[0], "evasive": sizes[1]}.get(role)
            if size and getattr(result, "count", 1 if result in _NUMBERS else size) != size:
                raise explain(ValueError(f"it must give {size} numbers"), function)


def backup_of(system: System) -> Backup | None:
    """The certified terminal set that a system's barrier rests on, if it has one."""
    return system._completion.backup if isinstance(system, CompiledSystem) else None


def runs_as_python() -> bool:
    """Whether users' systems are left uncompiled, for a debugger."""
    return os.environ.get("BARRIERBENCH_PYTHON", "") not in ("", "0")


def _declared_parameters(cls: type[CompiledSystem]) -> dict[str, Any]:
    """Annotated numbers, and new defaults for those that the class has inherited."""
    kinds = {"float": float, "int": int, "bool": bool}
    inherited = cls.parameter_model.model_fields
    annotations = inspect.get_annotations(cls)
    fields: dict[str, Any] = {}
    for name in (name for name in (*annotations, *vars(cls)) if name not in _NOT_PARAMETERS):
        kind = kinds.get(getattr(annotations.get(name), "__name__", str(annotations.get(name))))
        if name in inherited and name in vars(cls):
            limits = typing.Annotated[(inherited[name].annotation, None, *inherited[name].metadata)]  # type: ignore[valid-type]
            fields[name] = limits, vars(cls)[name]
        elif kind and name not in inherited:
            if hasattr(CompiledSystem, name) or name in (*ROLES, "parameters"):
                raise InputError(f"{cls.__name__} cannot have a parameter named {name}")
            fields[name] = kind, vars(cls).get(name, ...)
    return fields
