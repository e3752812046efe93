"""Calls, of a library's function or of one whose source is traced in its turn."""

import functools
import inspect
from types import FunctionType
from typing import Any

import numba

from ..kernels.fingerprint import declared_signatures, is_library, is_replaced
from ..symbolic.graph import FALSE, Node
from .expressions import Method
from .library import FUNCTIONS
from .memory import Array, Memory, Scope, Value, same_tuple
from .scalars import Kind, kind_of, number, stored_as
from .sequences import leaves
from .source import Untraceable, definition
from .statements import Statements

_DEEPEST = 40
_KINDS = {numba.boolean: Kind.TRUTH, numba.int64: Kind.WHOLE, numba.float64: Kind.FLOAT}


def call(
    memory: Memory, function: Any, arguments: list[Value], keywords: Scope, depth: int = 0
) -> tuple[Value, Node]:
    """What the function returns, and when it raises an exception instead."""
    if isinstance(function, Method) or hasattr(function, "_fields"):
        # A named tuple fills in its defaults as Python's numbers.
        return memory.from_python(function(*arguments, **keywords)), FALSE
    if function in FUNCTIONS:
        return FUNCTIONS[function](memory, *arguments, **keywords), FALSE
    if hasattr(function, "makes_floats"):
        return tuple(map(number, leaves(memory, arguments[0]))), FALSE
    if hasattr(function, "copies_arrays") and isinstance(arguments[0], tuple):
        return arguments[0], FALSE
    if hasattr(function, "first_of_array"):
        if not isinstance(arguments[0], Array):
            return arguments[0], FALSE
        return tuple(map(number, leaves(memory, arguments[0])))[: function.first_of_array], FALSE
    if hasattr(function, "kernel_name"):
        function = arguments[0].kernels[function.kernel_name]
    source = getattr(function, "py_func", function)
    if not isinstance(source, FunctionType) or is_library(source) or is_replaced(source):
        raise Untraceable(f"it does not know {getattr(source, '__name__', 'this function')}")
    if depth > _DEEPEST:
        raise Untraceable(f"{source.__name__} calls itself")

    bound = inspect.signature(source).bind(*arguments, **keywords)
    bound.apply_defaults()
    scope = {name: memory.from_python(value) for name, value in bound.arguments.items()}
    if declared := _declared_signature(function):
        pairs = zip(scope.items(), declared.args)
        scope = {name: _cast(memory, value, kind) for (name, value), kind in pairs}

    checks_bounds = getattr(function, "targetoptions", {"boundscheck": True}).get("boundscheck")
    inner_call = functools.partial(call, memory, depth=depth + 1)
    frame = Statements(source, memory, inner_call, bool(checks_bounds))
    result, raises = frame.run(definition(source), scope)
    return _cast(memory, result, declared.return_type) if declared else result, raises


def _declared_signature(function: Any) -> Any:
    """The types that `numba.njit` was given for a function, if it was given any."""
    if any(kind != numba.float64 for kind in getattr(function, "locals", {}).values()):
        raise Untraceable(f"{function.__name__} declares a variable that is not a float64")
    signatures = declared_signatures(function)
    if len(signatures) > 1:
        raise Untraceable(f"{function.__name__} declares several signatures")
    return signatures[0] if signatures else None


def _cast(memory: Memory, value: Value, kind: Any) -> Value:
    if kind in _KINDS:
        return stored_as(value, _KINDS[kind])
    if isinstance(kind, numba.types.BaseTuple):
        return same_tuple(value, map(functools.partial(_cast, memory), value, kind))
    if isinstance(kind, numba.types.Array) and kind.dtype in _KINDS:
        if all(kind_of(item) is _KINDS[kind.dtype] for item in leaves(memory, value)):
            return value
    elif isinstance(kind, numba.types.NoneType | numba.types.Record):
        return value
    raise Untraceable(f"the declared type {kind} is not read")
