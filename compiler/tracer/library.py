"""Python's, `math`'s and NumPy's functions in terms of the graph's operations.

Each takes the `Memory` first. A call with other arguments than it lists here is refused, so that
none is dropped in silence.
"""

import functools
import math
from collections.abc import Callable, Iterable
from types import ModuleType
from typing import Any

import numpy as np

from ..kernels.trig import sin_cos
from ..symbolic.graph import FALSE, ONE, TRUE, UNSPECIFIED, ZERO, Node, apply, keeping_nan
from . import scalars
from .memory import Array, Memory, Value, new_array
from .operators import dot, require_numbers
from .scalars import Kind, Scalar, from_python, keeping_kind, kind_of, number, to_integer, truth
from .sequences import (
    Range,
    Zip,
    as_objects,
    each,
    extend,
    from_objects,
    items_of,
    known_key,
    leaves,
    length,
    new_list,
)
from .source import Untraceable

Function = Callable[..., Any]


def _operation(name: str) -> Function:
    return functools.partial(apply, name)


def _on_floats(function: Callable[..., Node]) -> Function:
    """Returns the function with its arguments converted to floats first."""
    return lambda *values: function(*map(number, values))


def _sign(value: Node) -> Node:
    return apply("where", value > 0, 1, apply("where", value < 0, -1, value))


def _float_remainder(value: Scalar, divisor: Scalar) -> Node:
    if Kind.FLOAT not in (kind_of(value), kind_of(divisor)):
        raise Untraceable("Numba's fmod of integers is not NumPy's. Use %")
    return apply("fmod", number(value), number(divisor))


def _clip(value: Scalar, low: Scalar, high: Scalar) -> Scalar:
    """Clips a value. Numba gives the result the type of `value`."""
    return scalars.stored_as(_min(_max(value, low), high), kind_of(value))


# Python's `min` and `max` can drop a NaN, and NumPy's `minimum` and `maximum` keep it.
_min = keeping_kind(_operation("min"))
_max = keeping_kind(_operation("max"))
_minimum = keeping_kind(functools.partial(keeping_nan, "min"))
_maximum = keeping_kind(functools.partial(keeping_nan, "max"))
_ROUNDINGS: dict[str, Function] = {
    "floor": _operation("floor"),
    "ceil": scalars.ceiling,
    "trunc": scalars.truncated,
}

_INVERSES = "asin", "acos", "atan"
_SMOOTH = (
    *("sqrt", "exp", "expm1", "log", "log1p", "log2", "log10"),
    *("sin", "cos", "tan", "sinh", "cosh", "tanh", *_INVERSES),
)
_FLOAT_FUNCTIONS: dict[str, tuple[int, Function]] = {
    **{name: (1, _operation(name)) for name in (*_SMOOTH, "isnan")},
    **{f"arc{name[1:]}": (1, _operation(name)) for name in _INVERSES},
    **{name: (2, _operation(name)) for name in ("atan2", "copysign", "hypot")},
    **dict.fromkeys(("radians", "deg2rad"), (1, lambda x: x * (math.pi / 180))),
    **dict.fromkeys(("degrees", "rad2deg"), (1, lambda x: x * (180 / math.pi))),
    "arctan2": (2, _operation("atan2")),
    "fabs": (1, _operation("abs")),
    "isfinite": (1, lambda x: abs(x) < math.inf),
    "isinf": (1, lambda x: abs(x).equals(math.inf)),
}
"""Maps a name in `math` or NumPy to the number of its arguments and to a function of nodes."""

_MATH_FUNCTIONS: dict[str, tuple[int, Function]] = {
    **{name: (count, _on_floats(function)) for name, (count, function) in _FLOAT_FUNCTIONS.items()},
    **{name: (1, functools.partial(to_integer, how)) for name, how in _ROUNDINGS.items()},
    "fmod": (2, _on_floats(_operation("fmod"))),
    "pow": (2, scalars.float_power),
}
_NUMPY_FUNCTIONS: dict[str, tuple[int, Function]] = {
    **_MATH_FUNCTIONS,
    **{name: (1, keeping_kind(how)) for name, how in _ROUNDINGS.items()},
    **dict.fromkeys(("pow", "power"), (2, scalars.power)),
    "abs": (1, scalars.absolute),
    "add": (2, scalars.add),
    "clip": (3, _clip),
    "fmod": (2, _float_remainder),
    "rint": (1, _on_floats(_operation("round"))),
    "round": (1, keeping_kind(_operation("round"))),
    "sign": (1, keeping_kind(_sign)),
    "square": (1, lambda x: scalars.multiply(x, x)),
}


def _elementwise(count: int, function: Function, needs_numbers: bool = False) -> Function:
    """Lifts a function of `count` scalars to arrays.

    With `needs_numbers`, it refuses arguments that are all truth values.
    """

    def call(memory: Memory, *values: Value) -> Value:
        if len(values) != count:
            raise Untraceable(f"this function is read only with {count} of its arguments")
        if needs_numbers:
            require_numbers(memory, *values)
        return each(memory, function, *values)

    return call


def _extreme(function: Function) -> Function:
    """Returns Python's `min` or `max`, which takes several arguments or one sequence."""

    def call(memory: Memory, *values: Value) -> Value:
        items = items_of(memory, values[0]) if len(values) == 1 else values
        return functools.reduce(function, items)

    return call


def _reduction(function: Function, *start: Scalar) -> Function:
    """Returns a NumPy reduction over all the items of an array."""
    return lambda memory, values: functools.reduce(function, [*start, *leaves(memory, values)])


def _total(items: Iterable[Scalar], start: Scalar) -> Scalar:
    return functools.reduce(scalars.add, items, start)


def _norm(memory: Memory, values: Value) -> Node:
    squares = (number(value) * number(value) for value in leaves(memory, values))
    return apply("sqrt", functools.reduce(Node.__add__, squares))


def _abs(memory: Memory, value: Value) -> Value:
    if isinstance(value, Array):
        require_numbers(memory, value)
    return each(memory, scalars.absolute, value)


def _range(memory: Memory, *arguments: Scalar) -> Range:
    integers = [to_integer(scalars.truncated, argument) for argument in arguments]
    if len(integers) == 1:
        integers.insert(0, _WHOLE_ZERO)
    start, stop, *given_step = integers
    step = known_key(*given_step) if given_step else 1
    if step == 0:
        raise Untraceable("the step of a range is 0")
    return Range(start, stop, step)


def _zip(memory: Memory, *parts: Value) -> Zip:
    return Zip(parts, memory.allocate(()))


def _enumerate(memory: Memory, values: Value, start: Scalar | None = None) -> Zip:
    first = 0 if start is None else known_key(start)
    ends = from_python(first), from_python(first + length(memory, values))
    return _zip(memory, _range(memory, *ends), values)


def _require_float64(dtype: Any) -> None:
    if dtype not in (float, np.float64):
        raise Untraceable("the only dtype that is read is float64")


def _array(memory: Memory, values: Value, dtype: Any = None) -> Value:
    if dtype is not None:
        _require_float64(dtype)
        values = each(memory, number, values)
    objects = as_objects(memory, values)
    return from_objects(memory, objects) if objects.ndim else values


def _as_array(memory: Memory, values: Value, dtype: Any = None) -> Value:
    """Traces `np.asarray`, which copies an array only to change its type."""
    copy = _array(memory, values, dtype)
    is_same = list(leaves(memory, copy)) == list(leaves(memory, values))
    return values if isinstance(values, Array) and is_same else copy


def _full(memory: Memory, shape: Value, fill_value: Scalar) -> Array:
    sizes = tuple(map(known_key, leaves(memory, shape)))
    scalars.node_of(fill_value)  # This refuses anything but a single number.
    return new_array(memory, [fill_value] * math.prod(sizes), sizes)


def _filled_with(value: Node) -> Function:
    def call(memory: Memory, shape: Value, dtype: Any = float) -> Array:
        _require_float64(dtype)
        return _full(memory, shape, value)

    return call


def _copy(memory: Memory, values: Value) -> Value:
    if isinstance(values, Array):
        return _array(memory, values)
    return new_list(memory, items_of(memory, values))


def _by_function(
    module: ModuleType, table: dict[str, tuple[int, Function]], needs_numbers: bool
) -> dict[Any, Function]:
    """Keys a table by the module's own functions, and leaves out the names that it lacks."""
    return {
        getattr(module, name): _elementwise(count, function, needs_numbers)
        for name, (count, function) in table.items()
        if hasattr(module, name)
    }


_WHOLE_ZERO = scalars.Whole(ZERO)
_integer = _elementwise(1, functools.partial(to_integer, scalars.truncated))

FUNCTIONS: dict[Any, Function] = {
    **_by_function(math, _MATH_FUNCTIONS, needs_numbers=False),
    **_by_function(np, _NUMPY_FUNCTIONS, needs_numbers=True),
    sin_cos: lambda memory, angle: (apply("sin", number(angle)), apply("cos", number(angle))),
    # Python's own.
    abs: _abs,
    bool: lambda memory, value: truth(value),
    enumerate: _enumerate,
    float: lambda memory, value: number(value),
    int: _integer,
    len: lambda memory, values: from_python(length(memory, values)),
    list: lambda memory, values: new_list(memory, items_of(memory, values)),
    max: _extreme(_max),
    min: _extreme(_min),
    pow: _elementwise(2, scalars.power),
    range: _range,
    round: lambda memory, value: to_integer(_operation("round"), value),
    sum: lambda memory, values, start=_WHOLE_ZERO: _total(items_of(memory, values), start),
    tuple: lambda memory, values: tuple(items_of(memory, values)),
    zip: _zip,
    # NumPy's.
    np.all: _reduction(lambda a, b: truth(a) & truth(b), TRUE),
    np.any: _reduction(lambda a, b: truth(a) | truth(b), FALSE),
    np.array: _array,
    np.asarray: _as_array,
    np.copy: lambda memory, values: _array(memory, values),
    np.dot: dot,
    np.empty: _filled_with(UNSPECIFIED),
    np.float64: _elementwise(1, number),
    np.full: _full,
    np.int64: _integer,
    np.linalg.norm: _norm,
    np.max: _reduction(_maximum),
    np.maximum: _elementwise(2, _maximum),
    np.min: _reduction(_minimum),
    np.minimum: _elementwise(2, _minimum),
    np.ones: _filled_with(ONE),
    np.sum: _reduction(scalars.add, _WHOLE_ZERO),
    np.where: _elementwise(3, lambda test, a, b: scalars.choose(truth(test), a, b)),
    np.zeros: _filled_with(ZERO),
}

METHODS: dict[str, Function] = {
    **{name: FUNCTIONS[getattr(np, name)] for name in ("sum", "min", "max", "any", "all", "dot")},
    "append": lambda memory, target, value: extend(memory, target, [value]),
    "copy": _copy,
}
"""The methods that arrays and lists have."""
