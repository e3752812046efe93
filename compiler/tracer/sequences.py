"""Reading and writing the items of tuples, lists, arrays, ranges and zips."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ..symbolic.graph import FALSE, UNSPECIFIED, Node
from . import scalars
from .memory import Array, Buffer, List, Lost, Memory, Merge, Value, new_array, same_tuple
from .scalars import Kind, Scalar, Whole, kind_of, known_integer, with_kind
from .source import Untraceable

_USED_UP = Lost("it goes through a zip or an enumerate twice")


@dataclasses.dataclass(frozen=True)
class Range:
    """A range whose ends may depend on the state."""

    start: Whole
    stop: Whole
    step: int

    def as_python(self) -> range | None:
        """Returns Python's own range, or None if an end depends on the state."""
        start = known_integer(self.start)
        stop = known_integer(self.stop)
        return None if start is None or stop is None else range(start, stop, self.step)


@dataclasses.dataclass(frozen=True)
class Zip:
    """A zip, which reads each item only when its turn comes, and can be gone through once."""

    parts: tuple[Value, ...]
    buffer: Buffer


def length(memory: Memory, value: Value) -> int:
    match value:
        case tuple():
            return len(value)
        case Array():
            return len(value.positions)
        case List():
            return len(memory.read(value.buffer))
        case Zip():
            return min(length(memory, part) for part in value.parts)
        case Range():
            numbers = value.as_python()
            if numbers is not None:
                return len(numbers)
    raise Untraceable("the number of items must not depend on the state")


def use_up(memory: Memory, value: Value) -> None:
    """Marks a zip as gone through, and refuses one that has been already."""
    if isinstance(value, Zip):
        memory.read(value.buffer)
        memory.write(value.buffer, _USED_UP)
        for part in value.parts:
            use_up(memory, part)


def items_of(memory: Memory, value: Value) -> list[Value]:
    use_up(memory, value)
    return [item(memory, value, at) for at in range(length(memory, value))]


def leaves(memory: Memory, value: Value) -> Iterator[Value]:
    """Yields the single values in nested sequences."""
    if isinstance(value, tuple | List | Array):
        for part in items_of(memory, value):
            yield from leaves(memory, part)
    else:
        yield value


def item(memory: Memory, sequence: Value, key: Any) -> Value:
    """Returns `sequence[key]`, for a key that is made of Python's own integers and slices."""
    match sequence:
        case tuple():
            return sequence[key]
        case Array():
            positions = sequence.positions[key]
            if isinstance(positions, np.ndarray):
                return Array(sequence.buffer, positions)
            return memory.read(sequence.buffer)[positions]
        case List():
            found = memory.read(sequence.buffer)[key]
            return List(memory.allocate(found)) if isinstance(key, slice) else found
        case Zip():
            return tuple(item(memory, part, key) for part in sequence.parts)
        case Range():
            numbers = sequence.as_python()
            if numbers is not None:
                return memory.from_python(numbers[key])
    raise Untraceable("it takes an item of something that has none")


def known_key(index: Value) -> Any:
    """Converts an index to Python's own integers and slices. It must not depend on the state."""
    if index is None:
        return None
    if isinstance(index, slice):
        return slice(known_key(index.start), known_key(index.stop), known_key(index.step))
    if isinstance(index, tuple):
        return tuple(map(known_key, index))
    key = known_integer(index)
    if key is None:
        raise Untraceable("a size, a slice or the index of an assignment depends on the state")
    return key


def subscript(memory: Memory, sequence: Value, index: Value) -> tuple[Value, Node]:
    """Returns `sequence[index]`, and the condition under which the index is out of range."""
    if not isinstance(index, Scalar) or known_integer(index) is not None:
        return item(memory, sequence, known_key(index)), FALSE

    # The index depends on the state, so the result is a chain of choices among all the items. The
    # chain ends in a value that has the shape of an item, and unspecified numbers.
    position = scalars.number(index)
    items = items_of(memory, sequence)
    unspecified = Merge(_unspecified, memory.heap, memory.heap)
    found = unspecified.values(items[0], item(memory, sequence, 0))
    memory.heap = unspecified.heap
    for at in range(-len(items), len(items)):
        found = chosen(memory, position.equals(at), items[at], found)
    return found, (position < -len(items)) | (position >= len(items))


def _unspecified(model: Scalar, _: Scalar) -> Scalar:
    return with_kind(UNSPECIFIED, kind_of(model))


def chosen(memory: Memory, test: Node, first: Value, second: Value) -> Value:
    """Returns `first` where the test holds and else `second`, for values of any shape."""
    merge = Merge(functools.partial(scalars.choose, test), memory.heap, memory.heap)
    value = merge.values(first, second)
    memory.heap = merge.heap
    return value


def set_item(memory: Memory, sequence: Value, key: Any, value: Value) -> None:
    """Traces `sequence[key] = value`."""
    if not isinstance(sequence, List | Array):
        raise Untraceable("only arrays and lists can be changed")
    items = list(memory.read(sequence.buffer))
    if isinstance(sequence, Array):
        positions = np.asarray(sequence.positions[key])
        values = np.broadcast_to(as_objects(memory, value), positions.shape)
        for at, new in zip(positions.flat, values.flat):
            items[at] = _stored_like(items[at], new)
    elif isinstance(key, slice):
        items[key] = [_stored_like(items[0], new) for new in items_of(memory, value)]
    else:
        items[key] = _stored_like(items[key], value)
    memory.write(sequence.buffer, items)


def _stored_like(old: Value, new: Value) -> Value:
    """Converts a new item to the types of the old one, whose place it takes."""
    if isinstance(old, tuple):
        return same_tuple(old, (_stored_like(*pair) for pair in zip(old, new, strict=True)))
    if isinstance(old, Whole) and old.is_narrow:
        raise Untraceable("it stores a number among integers that are not int64")
    return scalars.stored_as(new, kind_of(old)) if isinstance(old, Scalar) else new


def of_one_kind(items: Iterable[Value]) -> list[Value]:
    """Converts the items of a list or an array to the one type that can hold them all."""
    items = list(items)
    if items and all(isinstance(value, tuple) and value for value in items):
        columns = map(of_one_kind, zip(*items, strict=True))
        return [same_tuple(model, row) for model, row in zip(items, zip(*columns))]
    if not all(isinstance(value, Scalar) for value in items):
        return items
    kind = max(map(kind_of, items), default=Kind.FLOAT)
    return [with_kind(value, kind) for value in items]


def new_list(memory: Memory, items: Iterable[Value]) -> List:
    return List(memory.allocate(of_one_kind(items)))


def extend(memory: Memory, target: Value, items: Iterable[Value]) -> None:
    if not isinstance(target, List):
        raise Untraceable("only a list can grow")
    memory.write(target.buffer, of_one_kind([*memory.read(target.buffer), *items]))


def as_objects(memory: Memory, value: Value) -> np.ndarray:
    """Returns the scalars of a value, in a NumPy array of its shape."""
    if isinstance(value, Array):
        items = memory.read(value.buffer)
        found = np.array([items[at] for at in value.positions.flat], object)
        return found.reshape(value.positions.shape)
    if isinstance(value, tuple | List):
        parts = [as_objects(memory, part) for part in items_of(memory, value)]
        return np.stack(parts) if parts else np.empty(0, object)
    if not isinstance(value, Scalar):
        raise Untraceable("it computes with something that is not a number")
    return np.array(value, object)


def from_objects(memory: Memory, objects: np.ndarray | Scalar) -> Value:
    """Converts a NumPy array of scalars back to a traced array."""
    if not isinstance(objects, np.ndarray):
        return objects
    return new_array(memory, of_one_kind(objects.flat), objects.shape)


def each(memory: Memory, function: Callable[..., Scalar], *values: Value) -> Value:
    """Applies the function to scalars, or to the items of arrays, which are broadcast."""
    if all(isinstance(value, Scalar) for value in values):
        return function(*values)
    arrays = (as_objects(memory, value) for value in values)
    return from_objects(memory, np.frompyfunc(function, len(values), 1)(*arrays))
