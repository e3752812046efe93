"""Where a graph over the real numbers divides by zero or leaves a function's domain."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .graph import (
    CONSTANT,
    FALSE,
    INTEGER_LIMIT,
    LOOP,
    TRUE,
    UNSPECIFIED,
    Node,
    all_of,
    any_of,
    apply,
    branches_of,
    in_order,
    only_keeps_nan,
)
from .reals import real

_DOMAINS: dict[str, Callable[..., Node]] = {
    "div": lambda _, divisor: ~divisor.equals(0),
    "sqrt": lambda value: value >= 0,
    "log": lambda value: value > 0,
    "asin": lambda value: abs(value) <= 1,
    "acos": lambda value: abs(value) <= 1,
    "pow": lambda base, power: (base > 0) | (base.equals(0) & (power > 0)),
    "whole": lambda value: abs(value) < INTEGER_LIMIT,
}
_MAY_DROP_NAN = LOOP, "pow", "hypot", "whole"


class Condition(NamedTuple):
    node: Node
    reached: Node
    """When the roots depend on the node's value."""
    holds: Node


def conditions(roots: Sequence[Node]) -> list[Condition]:
    """One for each operation that can fail. A loop's `holds` says nothing of its body."""
    reached = dict.fromkeys(roots, TRUE)
    found = []
    for node in reversed(in_order(roots)):
        for argument, guard in branches_of(node):
            if not (node.operation == LOOP and _is_infinite(argument)):
                reached[argument] = reached.get(argument, FALSE) | (reached[node] & guard)
        holds = FALSE if _is_not_a_number(node) or node is UNSPECIFIED else TRUE
        if node.operation in _DOMAINS:
            (holds,) = real(_DOMAINS[node.operation](*node.arguments))
        if node in reached and (holds is not TRUE or node.operation == LOOP):
            found.append(Condition(node, reached[node], holds))
    return found[::-1]


def is_defined(node: Node) -> Node:
    """Given that the bodies of its loops are."""
    return all_of(condition.reached.implies(condition.holds) for condition in conditions([node]))


def is_surely_nan(root: Node) -> Node:
    """A condition under which the running code gives NaN, such as the root of a negative number.

    `root` is as it was traced, since a graph over the real numbers has lost what drops a NaN.
    """
    found: dict[Node, Node] = {}
    for node in in_order([root]):
        inherited = [found[argument] for argument in node.arguments]
        if node.value is not None:
            found[node] = TRUE if node.value != node.value else FALSE
        elif node.is_truth or node.operation in _MAY_DROP_NAN:
            found[node] = FALSE
        elif only_keeps_nan(node):
            found[node] = inherited[1] | inherited[2]
        elif node.operation == "where" and any_of(inherited[1:]) is not FALSE:
            (test,) = real(node.arguments[0])
            found[node] = is_defined(test) & apply("where", test, *inherited[1:])
        elif node.operation in ("min", "max", "copysign"):
            found[node] = inherited[0]
        elif node.operation in ("sqrt", "log", "log2", "log10", "asin", "acos"):
            # The logarithm of 0 is not NaN.
            inside = _DOMAINS["asin" if node.operation in ("asin", "acos") else "sqrt"]
            (value,) = real(*node.arguments)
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
