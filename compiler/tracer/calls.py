"""Traces a call: a library's function is looked up, and any other is traced from its source."""

import functools
import inspect
from types import FunctionType
from typing import Any

import numba
from numba.extending import is_jitted

from ..kernels.fingerprint import declared_signatures, is_library, is_replaced
from ..symbolic.graph import FALSE, Node
from .expressions import Method
from .library import FUNCTIONS
from .memory import Array, Memory, Scope, Value, same_tuple
from .scalars import Kind, kind_of, number, stored_as
from .sequences import leaves
from .source import Untraceable, definition, python_function
from .statements import Statements

_DEEPEST = 40
_KINDS = {numba.boolean: Kind.TRUTH, numba.int64: Kind.WHOLE, numba.float64: Kind.FLOAT}


def call(
    memory: Memory, function: Any, arguments: list[Value], keywords: Scope, depth: int = 0
) -> tuple[Value, Node]:
    """Returns the call's result, and the condition under which it raises an exception instead."""
    is_named_tuple = hasattr(function, "_fields")
    if isinstance(function, Method) or is_named_tuple:
        # A named tuple fills in its defaults as Python's numbers.
        return memory.from_python(function(*arguments, **keywords)), FALSE
    if function in FUNCTIONS:
        return FUNCTIONS[function](memory, *arguments, **keywords), FALSE

    # The helpers in envs/compiled/tuples.py and dispatch.py are Numba overloads, whose source is
    # not what runs. Each carries an attribute that says what it does.
    if hasattr(function, "makes_floats"):
        return _as_floats(memory, arguments[0]), FALSE
    if hasattr(function, "copies_arrays") and isinstance(arguments[0], tuple):
        return arguments[0], FALSE
    if hasattr(function, "first_of_array"):
        if not isinstance(arguments[0], Array):
            return arguments[0], FALSE
        return _as_floats(memory, arguments[0])[: function.first_of_array], FALSE
    if hasattr(function, "kernel_name"):
        function = arguments[0].kernels[function.kernel_name]
    return _call_from_source(memory, function, arguments, keywords, depth)


def _as_floats(memory: Memory, values: Value) -> tuple[Node, ...]:
    return tuple(number(value) for value in leaves(memory, values))


def _call_from_source(
    memory: Memory, function: Any, arguments: list[Value], keywords: Scope, depth: int
) -> tuple[Value, Node]:
    """Binds the arguments as Numba does, and runs the function's statements on them."""
    source = python_function(function)
    if not isinstance(source, FunctionType) or is_library(source) or is_replaced(source):
        raise Untraceable(f"it does not know {getattr(source, '__name__', 'this function')}")
    if depth > _DEEPEST:
        raise Untraceable(f"{source.__name__} calls itself")

    bound = inspect.signature(source).bind(*arguments, **keywords)
    bound.apply_defaults()
    scope = {name: memory.from_python(value) for name, value in bound.arguments.items()}
    declared = _declared_signature(function)
    if declared:
        pairs = zip(scope.items(), declared.args)
        scope = {name: _cast(memory, value, kind) for (name, value), kind in pairs}

    # Python always checks an index. Numba does so only if it has been told to.
    checks_bounds = not is_jitted(function) or bool(function.targetoptions.get("boundscheck"))
    inner_call = functools.partial(call, memory, depth=depth + 1)
    frame = Statements(source, memory, inner_call, checks_bounds)
    result, raises = frame.run(definition(source), scope)
    if declared:
        result = _cast(memory, result, declared.return_type)
    return result, raises


def _declared_signature(function: Any) -> Any:
    """Returns the types that `numba.njit` was given for a function, or None."""
    if any(kind != numba.float64 for kind in getattr(function, "locals", {}).values()):
        raise Untraceable(f"{function.__name__} declares a variable that is not a float64")
    signatures = declared_signatures(function)
    if len(signatures) > 1:
        raise Untraceable(f"{function.__name__} declares several signatures")
    return signatures[0] if signatures else None


def _cast(memory: Memory, value: Value, kind: Any) -> Value:
    """Converts a value to the Numba type that a signature declares for it."""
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
