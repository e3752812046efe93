"""A compiled system's functions, traced from the very kernels that run."""

import functools
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ...inputs import InputError
from ..compiled.batched import Batched
from ..compiled.dispatch import kernels_of, numbers_of
from ..compiled.robust import CompiledRobustModel
from ..compiled.system import CompiledSystem, is_for_one_state
from ..robust import RobustModel
from ..simulator.system import Simulator
from ..system import Array, System
from . import floats
from .graph import (
    FALSE,
    Node,
    as_number,
    as_truth,
    constant,
    only_keeps_nan,
    rebuilt,
    substitute,
    variable,
)
from .tracer.expressions import Record
from .tracer.source import TraceError, Untraceable
from .tracer.statements import call
from .tracer.values import leaves


class Function(NamedTuple):
    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]
    raises: Node = FALSE
    """When the source raises an exception, and gives no outputs."""

    def at(self, *values: Node) -> "Function":
        roots = [self.raises, *self.outputs]
        raises, *outputs = substitute(roots, dict(zip(self.inputs, values, strict=True)))
        return Function(values, tuple(outputs), raises)

    def with_plain_extremes(self) -> "Function":
        """With `min` and `max` for NumPy's, which differ only if an argument is NaN."""

        def plain(node: Node, arguments: Sequence[Node]) -> Node:
            return arguments[2] if only_keeps_nan(node) else rebuilt(node, arguments)

        return self._replace(outputs=tuple(substitute(self.outputs, {}, plain)))

    @property
    def output(self) -> Node:
        (only,) = self.outputs
        return only

    def evaluate(self, *tables: Array) -> Array:
        """For each row of the tables, whose columns are the inputs. NaN where it raises."""
        inputs = dict(zip(self.inputs, np.column_stack(tables).T, strict=True))
        raises, *outputs = floats.evaluate([self.raises, *self.outputs], inputs)
        columns = (np.where(raises, np.nan, own) for own in outputs)
        return np.column_stack([np.broadcast_to(own, len(tables[0])) for own in columns])


class Traced:
    """Of a compiled system, or of a compiled robust model. A function is traced when asked for."""

    def __init__(self, system: System, parameters: Mapping[str, Node] = {}) -> None:
        """`parameters` stand in for the system's own numbers."""
        _require_compiled(system)
        self.system: Any = system
        record, plant = cast(Batched, system).record, getattr(system, "system", system)
        self._values = numbers_of(record)
        numbers = {
            name: constant(value, name) if isinstance(value, float) else value
            for name, value in self._values.items()
        }
        self._record = Record({**numbers, **parameters}, kernels_of(record[0]))
        axes = len(system.control_low)
        names = plant.names() + [f"pending_{at}" for at in range(system.state_size)]
        self.state = _variables("state", names[: system.state_size])
        self.control = _variables("control", [f"control_{axis}" for axis in range(axes)])

    def has(self, role: str) -> bool:
        """Whether the system defines it, where it would otherwise get a default."""
        return role in getattr(self.system, "_one_state", self._record.kernels)

    @functools.cached_property
    def domain(self) -> Function | None:
        """The states that the system says it never leaves, if it has a static method `domain`."""
        if not is_for_one_state(inspect.getattr_static(type(self.system), "domain", None)):
            return None
        found = self.trace(type(self.system).domain, self.state)
        if as_number(as_truth(found.output)) is not found.output:
            raise InputError("domain must give True or False, such as state[1] >= 0")
        return found

    def parameters_used(self) -> dict[str, Any]:
        """Those on which safety depends."""
        for role in ("step", "margin", "evasive", "barrier"):
            self.function(role)
        used = {"barrier_lambda", *self._record.read}
        return {name: value for name, value in self._values.items() if name in used}

    def function(self, role: str) -> Function:
        inputs: tuple[Any, ...] = (self.state,)
        if role == "step":
            inputs += (self.control,)
        elif "constraint" in role:
            inputs += self.control, variable("barrier", "barrier")
        return self.trace(self._record.kernels[role], *inputs)

    def trace(self, function: Any, *inputs: Any) -> Function:
        """Of any function that takes the parameters first."""
        try:
            found, raises = call(function, [self._record, *inputs], {})
            return Function(tuple(leaves(inputs)), tuple(map(as_number, leaves(found))), raises)
        except (Untraceable, TypeError) as error:
            code = getattr(function, "py_func", function).__code__
            where = f"{code.co_filename}, line {code.co_firstlineno}"
            raise TraceError(f"{where}: cannot trace {code.co_name}: {error}") from error

    def compare(self, states: Array, roles: Sequence[str]) -> None:
        """Raises an error if the graph and the kernels disagree at one of these states."""
        actions = np.random.default_rng(0).uniform(-1, 1, (len(states), len(self.control)))
        for role in roles:
            inputs = (states, self.system.to_controls(actions)) if role == "step" else (states,)
            ran = getattr(self.system, role)(*inputs).reshape(len(states), -1)
            tolerance = 1e-5 if ran.dtype == np.float32 else 1e-8
            traced = self.function(role).evaluate(*inputs)
            agree = np.isclose(traced, ran, tolerance, tolerance, equal_nan=True).all(axis=1)
            if not agree.all():
                raise TraceError(
                    f"the traced {role} gives {traced[~agree][0].tolist()} at the state "
                    f"{states[~agree][0].tolist()}, and the compiled one {ran[~agree][0].tolist()}"
                )


def _variables(kind: str, names: Sequence[str]) -> tuple[Node, ...]:
    return tuple(variable(name, (kind, index)) for index, name in enumerate(names))


def _require_compiled(system: System) -> None:
    name = type(system).__name__
    if isinstance(system, CompiledRobustModel):
        return
    if isinstance(system, Simulator):
        raise InputError("a simulator has no equations to trace")
    if isinstance(system, RobustModel):
        raise InputError(
            f"the robust model {name} is written on NumPy batches, which cannot be traced"
        )
    if not isinstance(system, CompiledSystem):
        raise InputError(
            f"{name} is written on NumPy batches, which cannot be traced. Write it for one state, "
            "as a CompiledSystem"
        )
    for method in ("step", "margin", "barrier", "constraint", "evasive"):
        if not system.is_usual(method):
            raise InputError(
                f"{name} replaces {method} with a method on batches, which cannot be traced. "
                "Write it as a static method on one state"
            )
