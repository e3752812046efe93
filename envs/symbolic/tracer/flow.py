"""Control flow as values: the ways out of a block, each with its condition."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

from ..graph import (
    FALSE,
    TRUE,
    Loop,
    Node,
    apply,
    as_number,
    as_truth,
    in_order,
    loop_result,
    substitute,
    variable,
)
from .source import Untraceable
from .values import choose, combined, is_scalar, leaves

ONWARDS, BREAK, CONTINUE, RETURN, RAISE = "onwards", "break", "continue", "return", "raise"
Scope = dict[str, Any]
_traces = itertools.count()


class Exit(NamedTuple):
    when: Node
    value: Any
    """What is returned, or else the scope."""


Exits = dict[str, Exit]


def leaving(kind: str, value: Any = None) -> Exits:
    return {kind: Exit(TRUE, value)}


def _merged(test: Node, first: Any, second: Any) -> Any:
    if not isinstance(first, dict):
        return choose(test, first, second)
    scope = {}
    for name in (name for name in first if name in second):
        # A name that cannot be merged is an error only where it is read again.
        with contextlib.suppress(Untraceable):
            scope[name] = choose(test, first[name], second[name])
    return scope


def joined(first: Exits, second: Exits) -> Exits:
    """Of ways out that exclude each other."""
    exits = dict(first)
    for kind, own in second.items():
        if (earlier := exits.get(kind)) is not None:
            own = Exit(earlier.when | own.when, _merged(earlier.when, earlier.value, own.value))
        exits[kind] = own
    return exits


def _only_if(test: Node, exits: Exits) -> Exits:
    narrowed = {kind: Exit(test & when, value) for kind, (when, value) in exits.items()}
    return {kind: own for kind, own in narrowed.items() if own.when is not FALSE}


def then(exits: Exits, run: Callable[[Scope], Exits]) -> Exits:
    if ONWARDS not in exits:
        return exits
    others = {kind: own for kind, own in exits.items() if kind != ONWARDS}
    return joined(others, _only_if(exits[ONWARDS].when, run(dict(exits[ONWARDS].value))))


def branch(test: Node, first: Callable[[], Exits], second: Callable[[], Exits]) -> Exits:
    if test.value is not None:
        return first() if test.value else second()
    return joined(_only_if(test, first()), _only_if(~test, second()))


def renamed(exits: Exits, old: str, new: str = ONWARDS) -> Exits:
    others = {kind: own for kind, own in exits.items() if kind != old}
    return joined(others, {new: exits[old]}) if old in exits else exits


def repeat(scope: Scope, changed: list[str], run: Callable[[Scope], Exits], *about: Any) -> Exits:
    """`run` is one round, which is traced once with a variable for each number that may change.

    `about` are the last fields of the `Loop`.
    """
    initial: dict[Node, Node] = {}
    trace, carried = next(_traces), [name for name in changed if name in scope]

    def fresh(name: str, value: Any) -> Node:
        made = variable(getattr(value, "name", "") or name, (trace, len(initial)))
        initial[made] = as_number(value)
        return made

    inner = {name: combined(lambda v, n=name: fresh(n, v), scope[name]) for name in carried}
    exits = renamed(run(scope | inner), CONTINUE)
    going = exits.pop(ONWARDS, Exit(FALSE, scope | inner))
    following: dict[Node, Node] = {}
    for name in carried:
        combined(
            lambda v, new: following.update({v: as_number(new)}), inner[name], going.value[name]
        )
    if not exits:
        raise Untraceable("the loop never ends")

    def kept(kind: str, value: Any) -> Any:
        return {name: value[name] for name in changed if name in value} if kind == BREAK else value

    ends = {
        kind: Exit(when if len(exits) > 1 else TRUE, kept(kind, value))
        for kind, (when, value) in exits.items()
    }
    asked: list[Node] = []
    for end in ends.values():
        _each_result(end, asked.append)
    answers = dict(zip(asked, _results(initial, ~going.when, following, asked, about)))
    after = {kind: _each_result(end, answers.__getitem__) for kind, end in ends.items()}
    after = {kind: Exit(as_truth(when), value) for kind, (when, value) in after.items()}
    if BREAK in after:
        untouched = {name: value for name, value in scope.items() if name not in changed}
        after[BREAK] = Exit(after[BREAK].when, untouched | after[BREAK].value)
    return renamed(after, BREAK)


def _each_result(end: Exit, function: Callable[[Node], Any]) -> Exit:
    def of(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: of(own) for name, own in value.items()}
        if not all(map(is_scalar, leaves(value))):
            return value
        return combined(lambda own: function(apply("where", end.when, as_number(own), 0)), value)

    return Exit(function(as_number(end.when)), of(end.value))


def _results(
    initial: dict[Node, Node],
    stop: Node,
    following: dict[Node, Node],
    results: list[Node],
    about: Any,
) -> list[Node]:
    """Closes the loop: what it reads from outside becomes a variable that does not change."""
    roots, inside = [stop, *results, *following.values()], set(initial)
    for node in in_order(roots):
        # Where a test is all that comes from outside, it is the numbers in it that are passed.
        if node.is_truth or not inside.isdisjoint(node.arguments):
            inside.add(node)
    read = [*roots, *(own for node in in_order(roots) if node in inside for own in node.arguments)]
    outer = [node for node in dict.fromkeys(read) if node not in inside and node.value is None]
    initial = initial | {node: node for node in outer}
    own = {old: variable(old.name or "given", at) for at, old in enumerate(initial)}
    stop, *closed = substitute([stop, *results, *(following.get(old, old) for old in own)], own)
    found, following_now = tuple(closed[: len(results)]), tuple(closed[len(results) :])
    loop = Loop(tuple(own.values()), stop, following_now, found, *about)
    return [
        loop_result(loop, index, list(initial.values())) if result in inside else result
        for index, result in enumerate(results)
    ]
