"""Where a graph over the real numbers divides by zero or leaves a function's domain."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .graph import CONSTANT, FALSE, LOOP, TRUE, Node, all_of, any_of, apply, branches_of, in_order
from .reals import real

_DOMAINS: dict[str, Callable[..., Node]] = {
    "div": lambda _, divisor: ~divisor.equals(0),
    "sqrt": lambda value: value >= 0,
    "log": lambda value: value > 0,
    "asin": lambda value: abs(value) <= 1,
    "acos": lambda value: abs(value) <= 1,
    "pow": lambda base, power: (base > 0) | (base.equals(0) & (power > 0)),
}


class Condition(NamedTuple):
    node: Node
    reached: Node
    """When the roots depend on the node's value."""
    holds: Node


def conditions(roots: Sequence[Node]) -> list[Condition]:
    """One for each operation that can fail. A loop's `holds` says nothing of its body."""
    reached, found = dict.fromkeys(roots, TRUE), []
    for node in reversed(in_order(roots)):
        for own, guard in branches_of(node):
            if not (node.operation == LOOP and _is_infinite(own)):
                reached[own] = reached.get(own, FALSE) | (reached[node] & guard)
        holds = FALSE if _is_not_a_number(node) else TRUE
        if node.operation in _DOMAINS:
            (holds,) = real(_DOMAINS[node.operation](*node.arguments))
        if node in reached and (holds is not TRUE or node.operation == LOOP):
            found.append(Condition(node, reached[node], holds))
    return found[::-1]


def is_defined(node: Node) -> Node:
    """Given that the bodies of its loops are."""
    return all_of(own.reached.implies(own.holds) for own in conditions([node]))


def is_surely_nan(root: Node) -> Node:
    """A condition under which the running code gives NaN, such as the root of a negative number."""
    found: dict[Node, Node] = {}
    for node in in_order([root]):
        inherited = [found[own] for own in node.arguments]
        if node.operation == CONSTANT:
            found[node] = TRUE if node.value != node.value else FALSE
        elif node.is_truth or node.operation in (LOOP, "pow"):
            found[node] = FALSE
        elif node.operation == "where":
            test = node.arguments[0]
            found[node] = is_defined(test) & apply("where", test, *inherited[1:])
        elif node.operation in ("min", "max"):
            found[node] = inherited[0]
        elif node.operation in ("sqrt", "log", "asin", "acos"):
            # The logarithm of 0 is not NaN.
            inside = _DOMAINS["sqrt" if node.operation == "log" else node.operation]
            (value,) = node.arguments
            found[node] = inherited[0] | (is_defined(value) & ~inside(value))
        else:
            found[node] = any_of(inherited)
    return real(found[root])[0]


def _is_infinite(node: Node) -> bool:
    return node.operation == CONSTANT and node.value in (math.inf, -math.inf)


def _is_not_a_number(node: Node) -> bool:
    return (
        node.operation == CONSTANT
        and isinstance(node.value, float)
        and not math.isfinite(node.value)
    )
