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
"""For each operation that can fail, the condition on its arguments under which it does not."""
_MAY_DROP_NAN = LOOP, "pow", "hypot", "whole"


class Condition(NamedTuple):
    """The operation `node` is harmless if `holds` is true wherever `reached` is."""

    node: Node
    reached: Node
    """The condition under which the roots depend on the node's value."""
    holds: Node


def conditions(roots: Sequence[Node]) -> list[Condition]:
    """Returns a condition for each operation that can fail, and one for each loop.

    A loop's `holds` says nothing of its body.
    """
    reached = dict.fromkeys(roots, TRUE)
    found = []
    for node in reversed(in_order(roots)):
        for argument, guard in branches_of(node):
            # A loop's running minimum or maximum may start from infinity.
            if not (node.operation == LOOP and _is_infinite(argument)):
                reached[argument] = reached.get(argument, FALSE) | (reached[node] & guard)
        holds = FALSE if _is_not_a_number(node) or node is UNSPECIFIED else TRUE
        if node.operation in _DOMAINS:
            (holds,) = real(_DOMAINS[node.operation](*node.arguments))
        if node in reached and (holds is not TRUE or node.operation == LOOP):
            found.append(Condition(node, reached[node], holds))
    return found[::-1]


def is_defined(node: Node) -> Node:
    """Returns the condition that the node is defined, given that the bodies of its loops are."""
    return all_of(condition.reached.implies(condition.holds) for condition in conditions([node]))


def is_surely_nan(root: Node) -> Node:
    """Returns a condition under which the running code gives NaN, as for √−1.

    `root` is as it was traced, since a graph over the real numbers has lost what drops a NaN.
    """
    found: dict[Node, Node] = {}
    for node in in_order([root]):
        inherited = [found[argument] for argument in node.arguments]
        if node.value is not None:
            found[node] = TRUE if math.isnan(node.value) else FALSE
        elif node.is_truth or node.operation in _MAY_DROP_NAN:
            found[node] = FALSE
        elif only_keeps_nan(node):
            found[node] = inherited[1] | inherited[2]
        elif node.operation == "where" and any_of(inherited[1:]) is not FALSE:
            (test,) = real(node.arguments[0])
            found[node] = is_defined(test) & apply("where", test, *inherited[1:])
        elif node.operation in ("min", "max", "copysign"):
            # These can drop a NaN in their second argument.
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
