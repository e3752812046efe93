"""Control flow as values.

The tracer runs both sides of an `if`, so a block can be left in several ways at once: by going
onwards to the next statement, or by `break`, `continue`, `return` or `raise`. Each such *exit* has
the condition under which it is taken.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..symbolic.graph import FALSE, TRUE, Node
from . import scalars
from .memory import Heap, Memory, Merge, Scope, Value

ONWARDS, BREAK, CONTINUE, RETURN, RAISE = "onwards", "break", "continue", "return", "raise"


class Exit(NamedTuple):
    when: Node
    """The condition under which the block is left in this way."""
    value: Value
    """What is returned, or else the scope."""
    heap: Heap


Exits = dict[str, Exit]
"""A block's exits by their kind. Their conditions exclude each other."""


def leaving(memory: Memory, kind: str, value: Value = None) -> Exits:
    """Returns the exits of a statement that always leaves in this one way."""
    return {kind: Exit(TRUE, value, memory.heap)}


def merged(first: Exit, second: Exit) -> Exit:
    """Returns one exit in place of two that exclude each other."""
    merge = Merge(functools.partial(scalars.choose, first.when), first.heap, second.heap)
    if first.value is second.value:
        value = first.value
    elif isinstance(first.value, dict):
        value = merge.scopes(first.value, second.value)
    else:
        value = merge.values(first.value, second.value)
    return Exit(first.when | second.when, value, merge.heap)


def _joined(first: Exits, second: Exits) -> Exits:
    """Returns the exits of both, with those of the same kind merged."""
    both = {kind: merged(first[kind], second[kind]) for kind in first if kind in second}
    return first | second | both


def _only_if(test: Node, exits: Exits) -> Exits:
    """Adds the test to each exit's condition, and drops those that it rules out."""
    narrowed = {kind: way._replace(when=test & way.when) for kind, way in exits.items()}
    return {kind: way for kind, way in narrowed.items() if way.when is not FALSE}


def then(memory: Memory, exits: Exits, run: Callable[[Scope], Exits]) -> Exits:
    """Goes on with `run` wherever nothing has left the block yet."""
    if ONWARDS not in exits:
        return exits
    others = {kind: way for kind, way in exits.items() if kind != ONWARDS}
    when, scope, memory.heap = exits[ONWARDS]
    return _joined(others, _only_if(when, run(dict(scope))))


def branch(
    memory: Memory, test: Node, if_true: Callable[[], Exits], if_false: Callable[[], Exits]
) -> Exits:
    """Traces an `if`. Both sides start from the same heap, unless the test is a constant."""
    if test.value is not None:
        return if_true() if test.value else if_false()
    before = memory.heap
    first = _only_if(test, if_true())
    memory.heap = before
    return _joined(first, _only_if(~test, if_false()))


def going_onwards(exits: Exits, kind: str) -> Exits:
    """Lets the exit of this kind go onwards, as a `break` does at the end of its loop."""
    if kind not in exits:
        return exits
    others = {other: way for other, way in exits.items() if other != kind}
    return _joined(others, {ONWARDS: exits[kind]})
