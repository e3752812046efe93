"""What a traced name can hold: a number or a node, or tuples, lists and arrays of them."""

import numbers
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..graph import Node, apply, as_node
from .source import Untraceable

SEQUENCES = tuple, list, np.ndarray


def is_scalar(value: Any) -> bool:
    return isinstance(value, Node | numbers.Real | np.bool_)


def as_array(value: Any) -> Any:
    return np.array(value, dtype=object)


def each(function: Callable[..., Any], *values: Any) -> Any:
    """The function of numbers, or of arrays' elements."""
    if all(map(is_scalar, values)):
        return function(*values)
    if not all(is_scalar(value) or isinstance(value, SEQUENCES) for value in values):
        raise Untraceable("it computes with something that is not a number")
    return np.frompyfunc(function, len(values), 1)(*map(as_array, values))


def leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, SEQUENCES):
        for item in value:
            yield from leaves(item)
    else:
        yield value


def combined(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """The function of the numbers in values of one shape, in that shape."""
    values = first, *others
    if all(map(is_scalar, values)):
        return function(*values)
    if not any(isinstance(value, SEQUENCES) for value in values):
        if all(value is first for value in others):
            return first
    elif all(isinstance(value, SEQUENCES) and len(value) == len(first) for value in values):
        items = [combined(function, *parts) for parts in zip(*values)]
        if isinstance(first, np.ndarray):
            return as_array(items)
        return getattr(first, "_make", type(first))(items)
    raise Untraceable("a value's size or kind depends on the state")


def choose(test: Node, first: Any, second: Any) -> Any:
    if first is second:
        return first
    return combined(lambda a, b: a if a is b else apply("where", test, a, b), first, second)


def whole_number(value: Any) -> int | None:
    """None if it depends on the state."""
    known = as_node(value).value
    return None if known is None else int(known)


def item_at(sequence: Any, index: Any) -> Any:
    if isinstance(index, tuple):
        return sequence[tuple(map(known_index, index))]
    if isinstance(index, slice) or whole_number(index) is not None:
        return sequence[known_index(index)]
    # Past either end there is no value, as in a division by zero.
    found = combined(lambda _: np.nan, sequence[0])
    for at in range(-len(sequence), len(sequence)):
        found = choose(index.equals(at), sequence[at], found)
    return found


def known_index(index: Any) -> Any:
    if isinstance(index, slice):
        return slice(*map(known_index, (index.start, index.stop, index.step)))
    if index is not None and (index := whole_number(index)) is None:
        raise Untraceable("a size, a slice or the index of an assignment depends on the state")
    return index
