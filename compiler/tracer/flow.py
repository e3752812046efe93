"""Control flow as values: the ways out of a block, each with its condition."""

import functools
from collections.abc import Callable
from typing import NamedTuple

from ..symbolic.graph import FALSE, TRUE, Node
from . import scalars
from .memory import Heap, Memory, Merge, Scope, Value

ONWARDS, BREAK, CONTINUE, RETURN, RAISE = "onwards", "break", "continue", "return", "raise"


class Exit(NamedTuple):
    when: Node
    value: Value
    """What is returned, or else the scope."""
    heap: Heap


Exits = dict[str, Exit]


def leaving(memory: Memory, kind: str, value: Value = None) -> Exits:
    return {kind: Exit(TRUE, value, memory.heap)}


def merged(first: Exit, second: Exit) -> Exit:
    """One way out in place of two that exclude each other."""
    merge = Merge(functools.partial(scalars.choose, first.when), first.heap, second.heap)
    join = merge.scopes if isinstance(first.value, dict) else merge.values
    is_same = first.value is second.value
    value = first.value if is_same else join(first.value, second.value)
    return Exit(first.when | second.when, value, merge.heap)


def _joined(first: Exits, second: Exits) -> Exits:
    both = {kind: merged(first[kind], second[kind]) for kind in first if kind in second}
    return first | second | both


def _only_if(test: Node, exits: Exits) -> Exits:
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
    if test.value is not None:
        return if_true() if test.value else if_false()
    before = memory.heap
    first = _only_if(test, if_true())
    memory.heap = before
    return _joined(first, _only_if(~test, if_false()))


def renamed(exits: Exits, old: str) -> Exits:
    """With the way out `old` as one that goes onwards."""
    others = {kind: way for kind, way in exits.items() if kind != old}
    return _joined(others, {ONWARDS: exits[old]}) if old in exits else exits
