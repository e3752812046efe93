"""A loop that is not unrolled, as a `Loop` of the graph.

Its body is traced from a *head*, in which a variable stands for each number that changes from
round to round. Which numbers those are, which types they have and which arrays may be the same
shows only in a trace. So the body is traced again until the head covers what a round leads to.
"""

import itertools
from collections.abc import Callable, Iterable
from typing import NamedTuple

from ..symbolic import floats
from ..symbolic.graph import (
    FALSE,
    TRUE,
    Loop,
    Node,
    apply,
    as_number,
    as_truth,
    constant,
    in_order,
    loop_result,
    substitute,
    variable,
)
from .flow import BREAK, CONTINUE, ONWARDS, Exit, Exits, renamed
from .memory import Array, Heap, List, Lost, Memory, Merge, Scope, Value, buffers_in, same_tuple
from .scalars import Kind, Scalar, kind_of, node_of, number, with_kind
from .source import Untraceable

_keys = itertools.count()


class About(NamedTuple):
    """The last fields of a `Loop`."""

    rounds: int | None
    function: str
    place: str


class _Head:
    """What the names that a loop assigns to, and the heap, hold at the start of any round."""

    def __init__(self, scope: Scope, memory: Memory) -> None:
        self.initial: dict[Node, Node] = {}
        self.following: dict[Node, Node] = {}
        self._variables: dict[Scalar, Node] = {}
        self._outer = list(memory.heap)
        self._allocations = memory.allocations
        self.heap = memory.heap
        self.scope = {name: _mapped(value, self._varying(name)) for name, value in scope.items()}

    def _varying(self, name: str) -> Callable[[Scalar], Scalar]:
        return lambda value: self._variable(node_of(value).name or name, value, kind_of(value))

    def _variable(self, name: str, initial: Scalar, kind: Kind) -> Scalar:
        made = variable(name, ("loop", next(_keys)))
        self.initial[made] = number(initial)
        self._variables[with_kind(made, kind)] = made
        return with_kind(made, kind)

    def covers(self, end: Exit) -> bool:
        """Whether it also stands for what a round has led to. If not, it does so from now on."""
        self.following = {}
        merge = Merge(self._pick, self.heap, end.heap, self._of_earlier_round)
        scope = merge.scopes(self.scope, end.value)
        heap = self.lasting(scope.values(), merge.heap)
        if self._outline(scope, heap) == self._outline(self.scope, self.heap):
            return True
        self.scope = scope
        self.heap = heap
        return False

    def _pick(self, before: Scalar, after: Scalar) -> Scalar:
        known = self._variables.get(before)
        if known is None and before == after:
            return before
        kind = max(kind_of(before), kind_of(after))
        if known is None:
            return self._variable(node_of(before).name or "item", before, kind)
        self.following[known] = number(after)
        return self._variable(known.name, self.initial[known], kind)

    def _of_earlier_round(self, origin: int) -> int:
        """An array from the last round is not the one that the same line makes in this round."""
        return -origin if origin > self._allocations else origin

    def lasting(self, values: Iterable[Value], heap: Heap) -> Heap:
        """The heap without the arrays that a round made and dropped."""
        older = [heap[buffer] for buffer in self._outer]
        reached = buffers_in([*values, *older], heap)
        return {buffer: heap[buffer] for buffer in (*self._outer, *reached)}

    def _outline(self, scope: Scope, heap: Heap) -> object:
        """All that matters of a head, apart from which variables it has."""

        def of(value: Value) -> object:
            if isinstance(value, Scalar):
                return kind_of(value) if value in self._variables else value
            if isinstance(value, tuple):
                return tuple(map(of, value))
            if isinstance(value, Array | List) and value.buffer in heap:
                return value.buffer.origins, value.buffer in self._outer, of(heap[value.buffer])
            return Lost if isinstance(value, Lost) else id(value)

        named = {name: of(value) for name, value in scope.items()}
        return named, [of(heap[buffer]) for buffer in self._outer]


def repeat(
    memory: Memory, scope: Scope, changed: list[str], run: Callable[[Scope], Exits], about: About
) -> Exits:
    """`run` traces one round, and `changed` are the names that it assigns to."""
    untouched = {name: value for name, value in scope.items() if name not in changed}
    before, allocations = memory.heap, memory.allocations
    head = _Head({name: scope[name] for name in changed if name in scope}, memory)
    while True:
        memory.heap = head.heap
        memory.allocations = allocations
        exits = renamed(run(untouched | head.scope), CONTINUE)
        going = exits.pop(ONWARDS, Exit(FALSE, head.scope, head.heap))
        if head.covers(going):
            break
    if not exits:
        raise Untraceable("the loop never ends")

    ends = {}
    for kind, (when, value, heap) in exits.items():
        if kind == BREAK:
            value = {name: value[name] for name in changed if name in value}
        kept = head.lasting(value.values() if kind == BREAK else [value], heap)
        ends[kind] = Exit(when if len(exits) > 1 else TRUE, value, kept)
    asked: list[Node] = []
    for end in ends.values():
        _each_result(end, before, lambda result: asked.append(result) or result)  # type: ignore[func-returns-value]
    answers = dict(zip(asked, _results(head, ~going.when, asked, about)))
    after = {kind: _each_result(end, before, answers.__getitem__) for kind, end in ends.items()}
    if BREAK in after:
        after[BREAK] = after[BREAK]._replace(value=untouched | after[BREAK].value)
    return renamed(after, BREAK)


def _mapped(value: Value, function: Callable[[Scalar], Scalar]) -> Value:
    """With the function applied to its scalars. Those of arrays and lists are in the heap."""
    if isinstance(value, dict):
        return {name: _mapped(item, function) for name, item in value.items()}
    if isinstance(value, tuple):
        return same_tuple(value, (_mapped(item, function) for item in value))
    return function(value) if isinstance(value, Scalar) else value


def _each_result(end: Exit, before: Heap, function: Callable[[Node], Node]) -> Exit:
    """The way out, with the function applied to every number that the loop may have changed."""

    def of(value: Scalar) -> Scalar:
        return with_kind(function(apply("where", end.when, number(value), 0)), kind_of(value))

    heap = {
        buffer: items if items is before.get(buffer) else _mapped(items, of)
        for buffer, items in end.heap.items()
    }
    return Exit(as_truth(function(as_number(end.when))), _mapped(end.value, of), heap)


def _results(head: _Head, stop: Node, results: list[Node], about: About) -> list[Node]:
    """Closes the loop: what it reads from outside becomes a variable that does not change."""
    roots = [stop, *results, *head.following.values()]
    nodes = in_order(roots)
    used = set(nodes)
    initial = {node: value for node, value in head.initial.items() if node in used}
    inside = set(initial)
    for node in nodes:
        # Where a test is all that comes from outside, it is the numbers in it that are passed.
        if node.is_truth or not inside.isdisjoint(node.arguments):
            inside.add(node)
    read = [*roots, *(argument for node in nodes if node in inside for argument in node.arguments)]
    initial |= {node: node for node in read if node not in inside and node.value is None}

    variables = {old: variable(old.name or "given", at) for at, old in enumerate(initial)}
    following = [head.following.get(old, old) for old in variables]
    stop, *closed = substitute([stop, *results, *following], variables)
    count = len(results)
    loop = Loop(
        tuple(variables.values()), stop, tuple(closed[count:]), tuple(closed[:count]), *about
    )
    return [
        _result(loop, index, list(initial.values())) if result in inside else result
        for index, result in enumerate(results)
    ]


def _result(loop: Loop, index: int, initial: list[Node]) -> Node:
    """One that depends on the parameters alone is worked out now, as the running code does it."""
    result = loop_result(loop, index, initial)
    needed = loop.needs([index])
    if any(initial[slot].value is None for slot in needed):
        return result
    known = [value if slot in needed else constant(0) for slot, value in enumerate(initial)]
    evaluation = floats.Evaluation({})
    (value,) = evaluation.of([loop_result(loop, index, known)])
    return result if evaluation.is_unfinished else constant(float(value))
