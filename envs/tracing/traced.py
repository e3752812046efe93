"""A compiled system's functions, traced from the very kernels that run."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from ...common.inputs import InputError
from ...compiler.symbolic import floats
from ...compiler.symbolic.graph import (
    FALSE,
    LOOP,
    Node,
    as_number,
    as_truth,
    constant,
    in_order,
    only_keeps_nan,
    rebuilt,
    substitute,
    variable,
)
from ...compiler.symbolic.text import formula
from ...compiler.tracer.calls import call
from ...compiler.tracer.expressions import Record
from ...compiler.tracer.memory import Memory
from ...compiler.tracer.scalars import number
from ...compiler.tracer.sequences import leaves
from ...compiler.tracer.source import TraceError, Untraceable, python_function
from ..compiled.batched import Batched
from ..compiled.dispatch import kernels_of, numbers_of
from ..safe_sets.robust import RobustModel, exact_system_of
from ..simulator.system import Simulator
from ..system import Array, System, require_rate


class Function(NamedTuple):
    """A traced function: its input variables, and the nodes of its outputs."""

    inputs: tuple[Node, ...]
    outputs: tuple[Node, ...]
    raises: Node = FALSE
    """The condition under which the source raises an exception, and gives no outputs."""

    def at(self, *values: Node) -> "Function":
        """Returns the function with these nodes in the place of its inputs."""
        roots = [self.raises, *self.outputs]
        raises, *outputs = substitute(roots, dict(zip(self.inputs, values, strict=True)))
        return Function(values, tuple(outputs), raises)

    def with_plain_extremes(self) -> "Function":
        """Returns it with Python's `min` and `max` for NumPy's. They differ only at NaN."""

        def plain(node: Node, arguments: Sequence[Node]) -> Node:
            return arguments[2] if only_keeps_nan(node) else rebuilt(node, arguments)

        return self._replace(outputs=tuple(substitute(self.outputs, {}, plain)))

    @property
    def output(self) -> Node:
        (only,) = self.outputs
        return only

    @property
    def may_not_return(self) -> bool:
        """Whether it can raise an exception, or has a loop without a bound."""
        return self.raises is not FALSE or _has_endless_loop(self.outputs)

    def evaluate(self, rows: Array, rounding: np.random.Generator | None = None) -> Array:
        """Returns the outputs for each row of inputs, with NaN where the source raises.

        With `rounding`, results get random errors in their last bits.
        """
        inputs = dict(zip(self.inputs, np.transpose(rows), strict=True))
        evaluation = floats.Evaluation(inputs, rounding=rounding)
        raises, *outputs = evaluation.of([self.raises, *self.outputs])
        columns = (np.where(raises, np.nan, output) for output in outputs)
        return np.column_stack([np.broadcast_to(column, len(rows)) for column in columns])


def _has_endless_loop(roots: Sequence[Node]) -> bool:
    loops = {node.detail[0] for node in in_order(roots) if node.operation == LOOP}
    return any(
        loop.rounds is None or _has_endless_loop([loop.stop, *loop.results, *loop.following])
        for loop in loops
    )


class Traced:
    """The graphs of a compiled system or robust model. Each function is traced on first use."""

    def __init__(self, system: System, parameters: Mapping[str, Node] = {}) -> None:
        """`parameters` stand in for the system's own numbers."""
        _require_compiled(system)
        require_rate(system.barrier_lambda)
        self.system: Any = system
        record = cast(Batched, system).record
        plant = exact_system_of(system)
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
        self.barrier_before = variable("barrier", "barrier")
        self._functions: dict[str, Function] = {}

    def has(self, role: str) -> bool:
        """Whether the system defines this role itself, and does not take the default."""
        return role in self.system.written_functions

    @functools.cached_property
    def domain(self) -> Function | None:
        """The states that the system says it never leaves, if it has a static method `domain`."""
        if not self.has("domain"):
            return None
        found = self.trace(self.system.written_functions["domain"], self.state)
        if as_number(as_truth(found.output)) is not found.output:
            raise InputError("domain must give True or False, such as state[1] >= 0")
        return found

    def assumptions(self) -> list[str]:
        """Returns what a guarantee that rests on the graph assumes, beside what every one does."""
        # Tracing these tells which parameters they read.
        for role in ("step", "margin", "evasive", "barrier"):
            self.function(role)
        used = {"barrier_lambda", *self._record.read}
        values = (f"{name} = {value}" for name, value in self._values.items() if name in used)
        found = [f"the parameters are {', '.join(values)}"]
        if self.domain:
            found += [f"the first state is in the domain {formula(as_truth(self.domain.output))}"]
        return found

    def function(self, role: str) -> Function:
        """Returns the graph of one of the system's kernels, such as `step`."""
        inputs: tuple[Any, ...] = (self.state,)
        if role == "step":
            inputs += (self.control,)
        elif "constraint" in role:
            inputs += self.control, self.barrier_before
        if role not in self._functions:
            self._functions[role] = self.trace(self._record.kernels[role], *inputs)
        return self._functions[role]

    def place_of(self, role: str) -> str:
        """Returns the file and line at which the role's function is written."""
        written = self.system.written_functions
        return _place(written.get(role, self._record.kernels[role]))

    def trace(self, function: Any, *inputs: Any) -> Function:
        """Returns the graph of any function that takes the parameters first."""
        memory = Memory()
        try:
            found, raises = call(memory, function, [self._record, *inputs], {})
            outputs = tuple(map(number, leaves(memory, found)))
            return Function(tuple(leaves(memory, inputs)), outputs, raises)
        except (Untraceable, TypeError) as error:
            name = python_function(function).__name__
            raise TraceError(f"{_place(function)}: cannot trace {name}: {error}") from error


def _place(function: Any) -> str:
    code = python_function(function).__code__
    return f"{code.co_filename}, line {code.co_firstlineno}"


def _variables(kind: str, names: Sequence[str]) -> tuple[Node, ...]:
    return tuple(variable(name, (kind, index)) for index, name in enumerate(names))


def _require_compiled(system: System) -> None:
    name = type(system).__name__
    if isinstance(system, Batched):
        return
    if isinstance(system, Simulator):
        raise InputError("a simulator has no equations to trace")
    if isinstance(system, RobustModel):
        raise InputError(
            f"the robust model {name} is written on NumPy batches, which cannot be traced"
        )
    raise InputError(
        f"{name} is written on NumPy batches, which cannot be traced. Write it for one state, as a "
        "CompiledSystem"
    )
