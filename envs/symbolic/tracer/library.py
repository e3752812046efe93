"""Python's, `math`'s and NumPy's functions in terms of the graph's operations."""

import ast
import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ...kernels.trig import sin_cos
from ..graph import (
    FALSE,
    ONE,
    OPERATIONS,
    TRUE,
    Node,
    apply,
    as_node,
    as_number,
    as_truth,
    keeping_nan,
)
from .source import Untraceable
from .values import SEQUENCES, as_array, each, known_index, leaves, whole_number

Function = Callable[..., Any]


class Range(NamedTuple):
    """One whose ends may depend on the state."""

    start: Any
    stop: Any
    step: int

    def known(self) -> range | None:
        start, stop = whole_number(self.start), whole_number(self.stop)
        return None if start is None or stop is None else range(start, stop, self.step)


def items_of(value: Any) -> list[Any]:
    found = value.known() if isinstance(value, Range) else value
    if not isinstance(found, (*SEQUENCES, range)):
        raise Untraceable("the number of items must not depend on the state")
    return list(found)


def _range(*ends: Any) -> Range:
    start, stop, step = (0, *ends, 1) if len(ends) == 1 else (*ends, 1)[:3]
    return Range(start, stop, known_index(step))


def _operation(name: str) -> Function:
    return functools.partial(apply, name)


def _keeping_integers(exact: Function, traced: Function) -> Function:
    """Integers stay Python's, so that they can be indices and sizes."""

    def either(*values: Any) -> Any:
        are_whole = all(isinstance(value, int | np.integer) for value in values)
        return exact(*values) if are_whole else traced(*values)

    return either


def _power(base: Any, exponent: Any) -> Node:
    known, base = as_node(exponent).value, as_number(base)
    if known == 0.5:
        return apply("sqrt", base)
    if known is None or known % 1 or abs(known) > 16:
        return apply("pow", base, exponent)
    product = functools.reduce(operator.mul, [base] * abs(int(known)) or [ONE])
    return 1 / product if known < 0 else product


def _floor_quotient(value: Any, divisor: Any) -> Node:
    return apply("floor", as_number(value) / divisor)


def _ceiling(value: Any) -> Node:
    return -apply("floor", -as_number(value))


def _truncated(value: Any) -> Node:
    return apply("where", as_number(value) < 0, _ceiling(value), apply("floor", value))


def _logical(name: str) -> Function:
    def on_truths(*values: Any) -> Node:
        if not all(as_node(value).is_truth for value in values):
            raise Untraceable("it works on the bits of a number")
        return apply(name, *values)

    return on_truths


def _folding(function: Function) -> Function:
    return lambda *values: functools.reduce(function, leaves(values))


def _filled(shape: Any, value: Any) -> Any:
    return np.full([known_index(size) for size in leaves(shape)], as_array(value), object)


def _dot(first: Any, second: Any) -> Any:
    return np.dot(each(as_number, first), each(as_number, second))


def _of_floats(function: Function) -> Function:
    def checked(argument: Any, dtype: Any = float) -> Any:
        if dtype not in (float, np.float64):
            raise Untraceable("only arrays of float64 are read")
        return function(argument)

    return checked


_add, _min, _max = (
    _keeping_integers(own, _operation(own.__name__)) for own in (operator.add, min, max)
)
_minimum, _maximum = (
    _keeping_integers(own, functools.partial(keeping_nan, own.__name__)) for own in (min, max)
)
_abs, _exp = _keeping_integers(abs, _operation("abs")), _operation("exp")
OPERATORS: dict[type, Function] = {
    ast.Add: _add,
    ast.Sub: _keeping_integers(operator.sub, _operation("sub")),
    ast.Mult: _keeping_integers(operator.mul, _operation("mul")),
    ast.Div: _operation("div"),
    ast.FloorDiv: _keeping_integers(operator.floordiv, _floor_quotient),
    ast.Mod: _keeping_integers(operator.mod, lambda a, b: a - b * _floor_quotient(a, b)),
    ast.Pow: _power,
    ast.USub: _keeping_integers(operator.neg, _operation("neg")),
    ast.UAdd: lambda value: value,
    **{ast.Lt: _operation("lt"), ast.Gt: lambda a, b: apply("lt", b, a)},
    **{ast.LtE: _operation("le"), ast.GtE: lambda a, b: apply("le", b, a)},
    **{ast.Eq: _operation("eq"), ast.NotEq: lambda a, b: ~apply("eq", a, b)},
    **{ast.Not: _operation("not"), ast.Invert: _logical("not")},
    **{ast.BitAnd: _logical("and"), ast.BitOr: _logical("or")},
}
_ON_NUMBERS: dict[str, Function] = {
    **{name: _operation(name) for name in OPERATIONS},
    **{f"arc{name}": _operation(f"a{name}") for name in ("sin", "cos", "tan", "tan2")},
    **{"abs": _abs, "fabs": _abs, "rint": _operation("round")},
    **{"minimum": _minimum, "maximum": _maximum},
    **{"pow": _power, "power": _power, "square": lambda x: _power(x, 2)},
    **{"ceil": _ceiling, "trunc": _truncated, "fmod": lambda a, b: a - b * _truncated(a / b)},
    "clip": lambda value, low, high: _min(_max(value, low), high),
    "sign": lambda x: apply("where", as_number(x) > 0, 1, apply("where", as_number(x) < 0, -1, x)),
    "hypot": lambda x, y: apply("sqrt", _power(x, 2) + _power(y, 2)),
    "sinh": lambda x: (_exp(x) - _exp(-x)) / 2,
    "cosh": lambda x: (_exp(x) + _exp(-x)) / 2,
    "expm1": lambda x: _exp(x) - 1,
    "log1p": lambda x: apply("log", as_number(x) + 1),
    "log2": lambda x: apply("log", x) / apply("log", 2),
    "log10": lambda x: apply("log", x) / apply("log", 10),
    **dict.fromkeys(("radians", "deg2rad"), lambda x: as_number(x) * (math.pi / 180)),
    **dict.fromkeys(("degrees", "rad2deg"), lambda x: as_number(x) * (180 / math.pi)),
    "isfinite": lambda x: abs(as_number(x)) < math.inf,
    "isinf": lambda x: abs(as_number(x)).equals(math.inf),
}
FUNCTIONS: dict[Any, Function] = {
    **{
        getattr(module, name): functools.partial(each, function)
        for module in (math, np)
        for name, function in _ON_NUMBERS.items()
        if hasattr(module, name)
    },
    sin_cos: lambda angle: (apply("sin", angle), apply("cos", angle)),
    abs: functools.partial(each, _abs),
    round: lambda value: apply("round", value),
    **{float: as_number, np.float64: as_number, bool: as_truth},
    int: _keeping_integers(int, _truncated),
    **{min: _folding(_min), max: _folding(_max)},
    np.min: lambda values: _folding(_minimum)(values),
    np.max: lambda values: _folding(_maximum)(values),
    np.sum: lambda values: _folding(_add)(values),
    sum: lambda values, start=0: _folding(_add)(start, items_of(values)),
    np.any: lambda values: _folding(Node.__or__)(FALSE, values),
    np.all: lambda values: _folding(Node.__and__)(TRUE, values),
    **{len: lambda values: len(items_of(values)), range: _range},
    **{list: items_of, tuple: lambda values: tuple(items_of(values))},
    zip: lambda *values: list(zip(*map(items_of, values))),
    enumerate: lambda values, start=0: list(enumerate(items_of(values), known_index(start))),
    **dict.fromkeys((np.array, np.asarray, np.copy), _of_floats(as_array)),
    np.zeros: _of_floats(lambda shape: _filled(shape, 0.0)),
    np.ones: _of_floats(lambda shape: _filled(shape, 1.0)),
    np.empty: _of_floats(lambda shape: _filled(shape, math.nan)),
    **{np.full: _filled, np.dot: _dot},
    np.linalg.norm: lambda values: apply("sqrt", _dot(*[list(leaves(values))] * 2)),
}
METHODS = {name: FUNCTIONS[getattr(np, name)] for name in ("sum", "min", "max", "any", "all")}
METHODS |= {"dot": _dot, "copy": lambda values: values.copy()}


def operate(kind: type, *values: Any) -> Any:
    if kind is ast.MatMult:
        return _dot(*values)
    if kind not in OPERATORS:
        raise Untraceable(f"the operator {kind.__name__} is not read")
    if not isinstance(values[0], tuple | list) or isinstance(values[-1], np.ndarray):
        return each(OPERATORS[kind], *values)
    if kind not in (ast.Add, ast.Mult):
        raise Untraceable("tuples and lists can only be joined and repeated")
    return values[0] + values[1] if kind is ast.Add else values[0] * known_index(values[1])
