"""A system that is written for one state in plain Python, and compiled."""

import functools
import inspect
import os
import types
import typing
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, ClassVar

import numba
import numpy as np
import pydantic
from numba.core import errors

from ...inputs import InputError
from ..system import Array, System, as_rows
from . import loops
from .assembly import REQUIRED, ROLES, assemble
from .batched import Batched
from .dispatch import Kernels, make_record
from .parameters import Parameters
from .translation import explain

_PYTHON_LOOPS = types.SimpleNamespace(
    **{name: loop.py_func for name, loop in vars(loops).items() if hasattr(loop, "py_func")}
)
_NUMBERS = numba.float64, numba.int64
_NOT_PARAMETERS = {"state_size", "world_size", "rollout_steps"}


class _Whole(Batched):
    @functools.cached_property
    def world_size(self) -> int:
        return self.state_size

    def step(self, states: Array, controls: Array) -> Array:
        states = self.checked(states)
        return self.loops.steps(self.record, states, self.paired(controls, states))

    def margin(self, states: Array) -> Array:
        return self.loops.margins(self.record, self.checked(states))

    def barrier_parts(self, states: Array) -> Array:
        if type(self).barrier is not Batched.barrier:
            return System.barrier_parts(self, states)
        return self.loops.barrier_parts(self.record, self.checked(states))

    def advance(self, worlds: Array, controls: Array) -> tuple[Array, Array, Array]:
        worlds = as_rows(worlds, self.world_size, "worlds")
        return self.loops.advances(self.record, worlds, self.paired(controls, worlds))

    def observe(self, worlds: Array) -> Array:
        return self.loops.observations(self.record, as_rows(worlds, self.world_size, "worlds"))


class CompiledSystem(_Whole):
    """Subclass it with static methods on one state, which take the parameters `p` first.

    `step(p, state, control)`, `margin(p, state)`, `evasive(p, state)` and `reward(p, state,
    control)` are needed, and an ordinary method `start(self, rng)`. Annotated numbers in the class
    are its parameters. An instance has the batched methods of any `System`.
    """

    parameter_model: ClassVar[type[Parameters]] = Parameters
    rollout_steps: ClassVar[int] = 500
    """The most steps for which a barrier that is built from `evasive` follows it."""
    _one_state: ClassVar[dict[str, Callable[..., Any]]] = {}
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
        own = {role: getattr(cls, role) for role in ROLES if is_for_one_state(vars(cls).get(role))}
        for role in own:
            delattr(cls, role)
        # These describe the parent's barrier, and would be wrong for another.
        outdated = ("ceiling", "barrier_parts") if "barrier" in own else ()
        cls._one_state = {k: v for k, v in cls._one_state.items() if k not in outdated} | own
        if fields := _declared_parameters(cls):
            base = cls.parameter_model
            cls.parameter_model = pydantic.create_model(base.__name__, __base__=base, **fields)

    def __init__(self, **parameters: Any) -> None:
        self.parameters: Any = self.parameter_model.parse(parameters)
        vars(self).update(self.parameters.model_dump())

    def __reduce__(self) -> tuple[Any, ...]:
        # The kernels may have changed by the time that it is read, and the record's type with them.
        derived = "record", "loops", "_steps_in_kernels"
        own = {key: value for key, value in vars(self).items() if key not in derived}
        return object.__new__, (type(self),), own | {"parameters": dict(self.parameters)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({key: value for key, value in state.items() if key != "record"})
        self.parameters = self.parameter_model.parse(dict(state["parameters"]))

    def broken_assumptions(self) -> list[str]:
        """What the barrier assumes and these parameters do not meet, with the numbers."""
        return []

    def keeps_functions_of(self, parent: type["CompiledSystem"]) -> bool:
        """Whether it moves, and is safe, exactly as that class."""
        same = all(self._one_state[role] is parent._one_state[role] for role in REQUIRED)
        return same and self.is_usual("step", "margin")

    def is_usual(self, *methods: str) -> bool:
        """False where a subclass replaces one with a batched method, which kernels cannot see."""
        used = (getattr(getattr(self, name), "__func__", None) for name in methods)
        return all(own is getattr(_Whole, name) for own, name in zip(used, methods, strict=True))

    @functools.cached_property
    def is_compiled(self) -> bool:  # type: ignore[override]
        return self.loops is loops and self.is_usual(
            "step", "barrier", "constraint", "evasive", "barrier_parts"
        )

    @functools.cached_property
    def _steps_in_kernels(self) -> bool:
        """Whether an environment may call the kernels, and so skip these methods."""
        return self.loops is loops and self.is_usual("to_controls", "advance", "margin", "observe")

    @functools.cached_property
    def loops(self) -> Any:
        in_python = os.environ.get("BARRIERBENCH_PYTHON", "") not in ("", "0")
        is_users = not all(hasattr(function, "py_func") for function in self._one_state.values())
        return _PYTHON_LOOPS if in_python and is_users else loops

    @functools.cached_property
    def record(self) -> Array:  # type: ignore[override]
        """What kernels take as `p`. Not before it is used, so that `__init__` may set limits."""
        needed = [*REQUIRED, *([] if "advance" in self._one_state else ["reward"])]
        if missing := [role for role in needed if role not in self._one_state]:
            name = type(self).__name__
            raise InputError(f"{name} must define {missing[0]} as a static method on one state")
        sizes = self.state_size, len(self.control_low), self.rollout_steps
        kernels, written = assemble(tuple(self._one_state.items()), sizes, self.loops is loops)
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
        """One by one, so that an error is blamed on the right function."""
        p, world = numba.from_dtype(record.dtype), numba.float64[::1]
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


def is_for_one_state(member: Any) -> bool:
    function = getattr(member, "py_func", member)
    is_plain = inspect.isfunction(function) and function.__code__.co_varnames[:1] != ("self",)
    return isinstance(member, staticmethod) or is_plain


def _declared_parameters(cls: type[CompiledSystem]) -> dict[str, Any]:
    """Annotated numbers, and new defaults for those that the class has inherited."""
    kinds = {"float": float, "int": int, "bool": bool}
    inherited, annotations = cls.parameter_model.model_fields, inspect.get_annotations(cls)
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
