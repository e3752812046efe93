"""Python's operators, on scalars, arrays, tuples and lists."""

import ast
from collections.abc import Callable

import numpy as np

from ..symbolic.graph import Node, apply
from . import scalars
from .memory import Array, List, Memory, Value
from .scalars import Kind, Scalar, kind_of, number
from .sequences import (
    as_objects,
    each,
    extend,
    from_objects,
    items_of,
    known_key,
    leaves,
    new_list,
    set_item,
)
from .source import Untraceable

_ARITHMETIC: dict[type, Callable[..., Scalar]] = {
    ast.Add: scalars.add,
    ast.Sub: scalars.subtract,
    ast.Mult: scalars.multiply,
    ast.Div: lambda a, b: number(a) / number(b),
    ast.FloorDiv: scalars.floor_divide,
    ast.Mod: scalars.remainder,
    ast.Pow: scalars.power,
    ast.USub: scalars.negate,
    ast.UAdd: lambda value: scalars.with_kind(value, max(kind_of(value), Kind.WHOLE)),
}
_TESTS: dict[type, Callable[..., Node]] = {
    ast.Lt: lambda a, b: number(a) < number(b),
    ast.Gt: lambda a, b: number(a) > number(b),
    ast.LtE: lambda a, b: number(a) <= number(b),
    ast.GtE: lambda a, b: number(a) >= number(b),
    ast.Eq: lambda a, b: number(a).equals(number(b)),
    ast.NotEq: lambda a, b: ~number(a).equals(number(b)),
    ast.Invert: scalars.logical("not"),
    ast.BitAnd: scalars.logical("and"),
    ast.BitOr: scalars.logical("or"),
}


def operate(memory: Memory, operator: type, *values: Value) -> Value:
    """Applies an operator, which is given as its class in `ast`, to the values."""
    if operator is ast.Not:
        return ~scalars.truth(*values)
    if operator is ast.MatMult:
        return dot(memory, *values)
    if operator not in _ARITHMETIC | _TESTS:
        raise Untraceable(f"the operator {operator.__name__} is not read")
    has_array = any(isinstance(value, Array) for value in values)
    if not has_array and any(isinstance(value, tuple | List) for value in values):
        return _joined_or_repeated(memory, operator, *values)
    if has_array and operator in _ARITHMETIC:
        require_numbers(memory, *values)
    return each(memory, (_ARITHMETIC | _TESTS)[operator], *values)


def operate_in_place(memory: Memory, operator: type, target: Value, value: Value) -> Value:
    """Traces `+=` and its like, which change an array or a list, and replace anything else."""
    if isinstance(target, List) and operator is ast.Add:
        extend(memory, target, items_of(memory, value))
        return target
    if isinstance(target, List):
        memory.write(target.buffer, items_of(memory, operate(memory, operator, target, value)))
        return target
    if not isinstance(target, Array):
        return operate(memory, operator, target, value)
    if isinstance(value, Array) and _may_overlap(target, value):
        raise Untraceable("it changes an array by a part of itself. Take a copy of that part")
    if operator in _IN_PLACE and any(kind_of(old) is Kind.FLOAT for old in leaves(memory, target)):
        result = each(memory, _IN_PLACE[operator], target, value)
    else:
        result = operate(memory, operator, target, value)
    set_item(memory, target, ..., result)
    return target


_IN_PLACE: dict[type, Callable[..., Node]] = {
    ast.FloorDiv: lambda a, b: apply("floor", number(a) / number(b)),
    ast.Mod: lambda a, b: apply("mod", number(a), number(b)) + 0,
}
"""Numba has other code for these on an array of floats. There, 1.0 //= 0.1 gives 10 and not 9."""


def _may_overlap(target: Array, source: Array) -> bool:
    """Whether the two may share items in another order.

    Unlike NumPy, Numba would then read items that it has already changed.
    """
    if target.buffer is not source.buffer:
        return bool(target.buffer.origins & source.buffer.origins)
    is_same_view = np.array_equal(target.positions, source.positions)
    return not is_same_view and bool(np.isin(source.positions, target.positions).any())


def _joined_or_repeated(memory: Memory, operator: type, first: Value, second: Value) -> Value:
    if operator is ast.Add:
        items = items_of(memory, first) + items_of(memory, second)
    elif operator is ast.Mult:
        if isinstance(first, Scalar):
            first, second = second, first
        items = items_of(memory, first) * known_key(second)
    else:
        raise Untraceable("tuples and lists can only be joined and repeated")
    return tuple(items) if isinstance(first, tuple) else new_list(memory, items)


def dot(memory: Memory, first: Value, second: Value) -> Value:
    as_floats = np.frompyfunc(number, 1, 1)
    left = as_floats(as_objects(memory, first))
    right = as_floats(as_objects(memory, second))
    return from_objects(memory, np.dot(left, right))


def require_numbers(memory: Memory, *values: Value) -> None:
    """Refuses arithmetic on truth values alone.

    In Numba, the sum or product of two masks is a mask by itself, and a number in a formula.
    """
    kinds = {kind_of(value) for value in leaves(memory, values)}
    if kinds == {Kind.TRUTH}:
        raise Untraceable(
            "it does NumPy's arithmetic on truth values alone. Use | and &, or multiply by 1.0"
        )
