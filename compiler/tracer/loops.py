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
from .flow import BREAK, CONTINUE, ONWARDS, Exit, Exits, going_onwards
from .memory import Array, Heap, List, Lost, Memory, Merge, Scope, Value, buffers_in, same_tuple
from .scalars import Kind, Scalar, kind_of, node_of, number, with_kind
from .source import Untraceable

_keys = itertools.count()


class LoopInfo(NamedTuple):
    """The last fields of a `Loop`: its bound, and where it stands in the source."""

    rounds: int | None
    function: str
    place: str


class _Head:
    """What the names that a loop assigns to, and the heap, hold at the start of any round."""

    def __init__(self, scope: Scope, memory: Memory) -> None:
        self.initial: dict[Node, Node] = {}
        """Each variable's value before the first round."""
        self.following: dict[Node, Node] = {}
        """Each variable's value after a round."""
        self._variables: dict[Scalar, Node] = {}
        self._outer = list(memory.heap)
        """The buffers that were there before the loop."""
        self._allocations = memory.allocations
        self.heap = memory.heap
        self.scope = {name: self._with_variables(name, value) for name, value in scope.items()}

    def _with_variables(self, name: str, value: Value) -> Value:
        """Returns the value with a new variable in the place of each of its scalars."""

        def replaced(scalar: Scalar) -> Scalar:
            return self._variable(node_of(scalar).name or name, scalar, kind_of(scalar))

        return _mapped(value, replaced)

    def _variable(self, name: str, initial: Scalar, kind: Kind) -> Scalar:
        made = variable(name, ("loop", next(_keys)))
        self.initial[made] = number(initial)
        self._variables[with_kind(made, kind)] = made
        return with_kind(made, kind)

    def covers(self, end: Exit) -> bool:
        """Whether the head also stands for the end of a round. If not, it is widened to."""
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
        """Returns what stands for a scalar both before and after a round."""
        old_variable = self._variables.get(before)
        if old_variable is None and before == after:
            return before
        kind = max(kind_of(before), kind_of(after))
        if old_variable is None:
            # It was taken for a constant, and has turned out to change.
            return self._variable(node_of(before).name or "item", before, kind)
        self.following[old_variable] = number(after)
        return self._variable(old_variable.name, self.initial[old_variable], kind)

    def _of_earlier_round(self, origin: int) -> int:
        """Renames an allocation of the last round, since the same line makes a new array now."""
        return -origin if origin > self._allocations else origin

    def lasting(self, values: Iterable[Value], heap: Heap) -> Heap:
        """Returns the heap without the arrays that a round made and dropped."""
        older = [heap[buffer] for buffer in self._outer]
        reached = buffers_in([*values, *older], heap)
        return {buffer: heap[buffer] for buffer in (*self._outer, *reached)}

    def _outline(self, scope: Scope, heap: Heap) -> object:
        """Describes a head, so that two are equal if they differ only in their variables."""

        def describe(value: Value) -> object:
            if isinstance(value, Scalar):
                return kind_of(value) if value in self._variables else value
            if isinstance(value, tuple):
                return tuple(map(describe, value))
            if isinstance(value, Array | List) and value.buffer in heap:
                buffer = value.buffer
                return buffer.origins, buffer in self._outer, describe(heap[buffer])
            if isinstance(value, Lost):
                return Lost
            return id(value)

        named = {name: describe(value) for name, value in scope.items()}
        return named, [describe(heap[buffer]) for buffer in self._outer]


def repeat(
    memory: Memory, scope: Scope, changed: list[str], run: Callable[[Scope], Exits], info: LoopInfo
) -> Exits:
    """Traces a loop, and returns its exits.

    `run` traces one round, and `changed` are the names that a round assigns to.
    """
    untouched = {name: value for name, value in scope.items() if name not in changed}
    heap_before = memory.heap
    allocations = memory.allocations

    # Trace a round again and again, until the head stands for the start of any round.
    head = _Head({name: scope[name] for name in changed if name in scope}, memory)
    while True:
        memory.heap = head.heap
        memory.allocations = allocations
        exits = going_onwards(run(untouched | head.scope), CONTINUE)
        next_round = exits.pop(ONWARDS, Exit(FALSE, head.scope, head.heap))
        if head.covers(next_round):
            break
    if not exits:
        raise Untraceable("the loop never ends")

    # The other exits leave the loop. Of each, keep what the code after the loop can see.
    ends = {}
    for kind, (when, value, heap) in exits.items():
        if kind == BREAK:
            value = {name: value[name] for name in changed if name in value}
            heap = head.lasting(value.values(), heap)
        else:
            heap = head.lasting([value], heap)
        # The only exit of a loop is sure to be taken in the end.
        ends[kind] = Exit(when if len(exits) > 1 else TRUE, value, heap)

    # Their numbers are those of the last round. Collect them, and put the loop's results there.
    in_last_round: list[Node] = []

    def collect(node: Node) -> Node:
        in_last_round.append(node)
        return node

    for end in ends.values():
        _each_result(end, heap_before, collect)
    results = dict(zip(in_last_round, _results(head, ~next_round.when, in_last_round, info)))
    after = {
        kind: _each_result(end, heap_before, results.__getitem__) for kind, end in ends.items()
    }
    if BREAK in after:
        after[BREAK] = after[BREAK]._replace(value=untouched | after[BREAK].value)
    return going_onwards(after, BREAK)


def _mapped(value: Value, function: Callable[[Scalar], Scalar]) -> Value:
    """Applies the function to a value's scalars. Those of arrays and lists are in the heap."""
    if isinstance(value, dict):
        return {name: _mapped(item, function) for name, item in value.items()}
    if isinstance(value, tuple):
        return same_tuple(value, (_mapped(item, function) for item in value))
    return function(value) if isinstance(value, Scalar) else value


def _each_result(end: Exit, heap_before: Heap, function: Callable[[Node], Node]) -> Exit:
    """Returns the exit with the function applied to every number that the loop may have changed."""

    def replaced(value: Scalar) -> Scalar:
        # Where the loop ends by another exit, the value need not be defined, so it counts as 0.
        guarded = apply("where", end.when, number(value), 0)
        return with_kind(function(guarded), kind_of(value))

    heap = dict(end.heap)
    for buffer, items in end.heap.items():
        if items is not heap_before.get(buffer):
            heap[buffer] = _mapped(items, replaced)
    when = as_truth(function(as_number(end.when)))
    return Exit(when, _mapped(end.value, replaced), heap)


def _results(head: _Head, stop: Node, results: list[Node], info: LoopInfo) -> list[Node]:
    """Builds the `Loop`, and returns a node for the final value of each of the `results`."""
    roots = [stop, *results, *head.following.values()]
    nodes = in_order(roots)
    used = set(nodes)
    initial = {node: value for node, value in head.initial.items() if node in used}

    # Whatever depends on the head's variables is computed inside the loop. So is every test,
    # since only numbers can be passed in.
    inside = set(initial)
    for node in nodes:
        if node.is_truth or not inside.isdisjoint(node.arguments):
            inside.add(node)

    # What the loop reads from outside becomes one more variable, which never changes.
    read = list(roots)
    for node in nodes:
        if node in inside:
            read += node.arguments
    initial |= {node: node for node in read if node not in inside and node.value is None}

    variables = {old: variable(old.name or "given", at) for at, old in enumerate(initial)}
    following = [head.following.get(old, old) for old in variables]
    stop, *closed = substitute([stop, *results, *following], variables)
    loop = Loop(
        variables=tuple(variables.values()),
        stop=stop,
        following=tuple(closed[len(results) :]),
        results=tuple(closed[: len(results)]),
        rounds=info.rounds,
        function=info.function,
        place=info.place,
    )
    return [
        _result(loop, index, list(initial.values())) if result in inside else result
        for index, result in enumerate(results)
    ]


def _result(loop: Loop, index: int, initial: list[Node]) -> Node:
    """Returns one result of the loop, as a constant if it depends on the parameters alone."""
    result = loop_result(loop, index, initial)
    needed = loop.needs([index])
    if any(initial[slot].value is None for slot in needed):
        return result
    constants = [value if slot in needed else constant(0) for slot, value in enumerate(initial)]
    evaluation = floats.Evaluation({})
    (value,) = evaluation.of([loop_result(loop, index, constants)])
    return result if evaluation.is_unfinished else constant(float(value))
