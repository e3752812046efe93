"""Arrays and lists, whose items can change, and which several names can share.

Their items are kept apart from them, in a *heap*. Each path through a function has its own heap,
and where paths meet their heaps are merged like their variables.
"""

import contextlib
import dataclasses
import numbers
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from . import scalars
from .scalars import Scalar
from .source import Untraceable

Value = Any
"""What a traced name holds: a scalar, an `Array`, a `List`, a tuple of values, or an object that
is only passed on, such as a module."""
Scope = dict[str, Value]


@dataclasses.dataclass(frozen=True, eq=False)
class Buffer:
    """The memory of one array or list."""

    origins: frozenset[int]
    """The allocations that it may be. There are several where that depends on the state."""
    fixed_items: tuple[Value, ...] | None = None
    """The items of a global array, which compiled code cannot change."""


@dataclasses.dataclass(frozen=True, eq=False)
class Array:
    buffer: Buffer
    positions: np.ndarray
    """Where each item is in the buffer. Indexing these gives a view, as it does in NumPy."""


@dataclasses.dataclass(frozen=True)
class List:
    buffer: Buffer


@dataclasses.dataclass(frozen=True)
class Lost:
    """Stands for items that are not known. That is an error only where they are read."""

    cause: str


Heap = dict[Buffer, tuple[Value, ...] | Lost]

_MAYBE_CHANGED = Lost(
    "it reads an array or a list that may have been changed under another name. Change a copy"
)
_SIZE_VARIES = Lost("a value's size or kind depends on the state")


class Memory:
    """The heap of the path that is being traced. A change replaces it with a new one."""

    def __init__(self) -> None:
        self.heap: Heap = {}
        self.allocations = 0
        self._globals: dict[int, tuple[np.ndarray, Array]] = {}

    def allocate(self, items: Iterable[Value]) -> Buffer:
        """Puts the items into the heap, in a new buffer."""
        self.allocations += 1
        buffer = Buffer(frozenset({self.allocations}))
        self.heap = self.heap | {buffer: tuple(items)}
        return buffer

    def read(self, buffer: Buffer) -> tuple[Value, ...]:
        items = _items_in(self.heap, buffer)
        if isinstance(items, Lost):
            raise Untraceable(items.cause)
        return items

    def write(self, buffer: Buffer, items: Iterable[Value] | Lost) -> None:
        """Replaces a buffer's items. Those of any buffer that may be the same become `Lost`."""
        if buffer.fixed_items is not None:
            raise Untraceable("it changes a global array")
        aliases = [other for other in self.heap if other.origins & buffer.origins]
        written = items if isinstance(items, Lost) else tuple(items)
        self.heap = self.heap | dict.fromkeys(aliases, _MAYBE_CHANGED) | {buffer: written}

    def from_python(self, value: Any) -> Value:
        """Converts a constant, a default or a global to a traced value."""
        if isinstance(value, numbers.Real | np.bool_):
            return scalars.from_python(value)  # type: ignore[arg-type]
        if isinstance(value, tuple):
            return same_tuple(value, map(self.from_python, value))
        if isinstance(value, list):
            return List(Buffer(frozenset(), tuple(map(self.from_python, value))))
        if not isinstance(value, np.ndarray):
            return value
        if id(value) not in self._globals:
            buffer = Buffer(frozenset(), tuple(map(self.from_python, value.flat)))
            # The array is kept too, so that no other gets its id.
            self._globals[id(value)] = value, Array(buffer, _positions(value.shape))
        return self._globals[id(value)][1]


def same_tuple(model: tuple[Any, ...], items: Iterable[Value]) -> tuple[Value, ...]:
    """Returns the items as a tuple, which is a named one if the model is."""
    return getattr(model, "_make", tuple)(items)


def new_array(memory: Memory, items: Iterable[Scalar], shape: tuple[int, ...]) -> Array:
    return Array(memory.allocate(items), _positions(shape))


def _positions(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(int(np.prod(shape))).reshape(shape)


def _items_in(heap: Heap, buffer: Buffer) -> tuple[Value, ...] | Lost:
    return heap[buffer] if buffer.fixed_items is None else buffer.fixed_items


def buffers_in(values: Iterable[Value], heap: Heap) -> Iterator[Buffer]:
    """Yields every buffer that can be reached from these values."""
    for value in values:
        if isinstance(value, tuple):
            yield from buffers_in(value, heap)
        elif isinstance(getattr(value, "buffer", None), Buffer) and value.buffer in heap:
            yield value.buffer
            items = heap[value.buffer]
            if not isinstance(items, Lost):
                yield from buffers_in(items, heap)


class Merge:
    """Joins what two paths have computed. `pick` joins two scalars.

    Where a name holds one array on the first path and another on the second, it gets a new buffer
    with the origins of both. Writing to any of the three then makes the others `Lost`.
    """

    def __init__(
        self,
        pick: Callable[[Scalar, Scalar], Scalar],
        first: Heap,
        second: Heap,
        rename: Callable[[int], int] = lambda origin: origin,
    ) -> None:
        """`rename` is applied to the origins of the new buffers."""
        self._pick = pick
        self._rename = rename
        self._first = first
        self._second = second
        self.heap = first | second
        if first is second:
            return
        for buffer in first:
            if buffer in second and first[buffer] is not second[buffer]:
                self.heap[buffer] = self._items(first[buffer], second[buffer])

    def scopes(self, first: Scope, second: Scope) -> Scope:
        """Joins two scopes. A name that cannot be joined is left out, and an error only if read."""
        scope = {}
        for name in first:
            if name not in second:
                continue
            if first[name] is second[name]:
                scope[name] = first[name]
            else:
                with contextlib.suppress(Untraceable):
                    scope[name] = self.values(first[name], second[name])
        return scope

    def values(self, first: Value, second: Value) -> Value:
        """Joins two values of the same shape, and refuses any others."""
        if isinstance(first, Scalar) and isinstance(second, Scalar):
            return self._pick(first, second)
        if isinstance(first, tuple) and isinstance(second, tuple) and len(first) == len(second):
            return same_tuple(first, map(self.values, first, second))
        if first is second:
            return first
        if isinstance(first, List) and isinstance(second, List):
            items = _items_in(self._first, first.buffer), _items_in(self._second, second.buffer)
            return List(self._either(first.buffer, second.buffer, self._items(*items)))
        are_arrays = isinstance(first, Array) and isinstance(second, Array)
        if are_arrays and first.positions.shape == second.positions.shape:
            items = _viewed(self._first, first), _viewed(self._second, second)
            buffer = self._either(first.buffer, second.buffer, self._items(*items))
            return Array(buffer, _positions(first.positions.shape))
        raise Untraceable(_SIZE_VARIES.cause)

    def _either(self, first: Buffer, second: Buffer, items: tuple[Value, ...] | Lost) -> Buffer:
        """Allocates a buffer that may be either of the two."""
        buffer = Buffer(frozenset(map(self._rename, first.origins | second.origins)))
        self.heap[buffer] = items
        return buffer

    def _items(
        self, first: tuple[Value, ...] | Lost, second: tuple[Value, ...] | Lost
    ) -> tuple[Value, ...] | Lost:
        for items in (first, second):
            if isinstance(items, Lost):
                return items
        try:
            return self.values(first, second)
        except Untraceable:
            return _SIZE_VARIES


def _viewed(heap: Heap, array: Array) -> tuple[Value, ...] | Lost:
    """Returns the array's own items, which may be only some of those in its buffer."""
    items = _items_in(heap, array.buffer)
    if isinstance(items, Lost):
        return items
    return tuple(items[at] for at in array.positions.flat)
